"""A day of a user's data as its y and a row of further numbers, which is how a fit holds it."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from svjax.numerics.namespace import namespace


@dataclass(frozen=True)
class Layout:
    tree: Any
    shapes: tuple[tuple[int, ...], ...]  # of each array, for one day
    kinds: tuple[str, ...]  # as NumPy names those of their types
    first: int = 0  # the array whose first number is y

    @classmethod
    def of(cls, data: PyTree, first: int = 0) -> "Layout":
        leaves, tree = jax.tree.flatten(data)
        kinds = tuple(np.dtype(jnp.result_type(leaf)).kind for leaf in leaves)
        return cls(tree, tuple(np.shape(leaf)[1:] for leaf in leaves), kinds, first)

    @property
    def width(self) -> int:
        """Of the row of further numbers."""
        return sum(map(math.prod, self.shapes)) - 1

    def split(self, data: PyTree) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n k"]]:
        leaves = jax.tree.leaves(data)
        table = np.hstack([np.reshape(leaves[i], (len(leaves[i]), -1)) for i in self._order])
        return table[:, 0].astype(float), table[:, 1:].astype(float)

    def joined(self, y: Any, rest: Any) -> PyTree:
        """Without the rest, it is NaN."""
        xp, found, start = namespace(y, rest), {}, -1
        y = xp.asarray(y)
        rest = xp.full(self.width, np.nan, y.dtype) if rest is None else rest
        for index in self._order:
            shape, kind = self.shapes[index], self.kinds[index]
            part = rest[..., max(start, 0) : start + math.prod(shape)]
            if start < 0:
                batch = np.broadcast_shapes(y.shape, part.shape[:-1])
                own = xp.broadcast_to(y, batch)[..., None]
                part = xp.concatenate([own, xp.broadcast_to(part, (*batch, part.shape[-1]))], -1)
            part, start = part.reshape((*part.shape[:-1], *shape)), start + math.prod(shape)
            if kind in "iub":
                if xp is np and (part % 1 > 0).any():
                    raise ValueError("The Likelihood's data were whole numbers, and these are not.")
                part = xp.nan_to_num(part).astype(bool if kind == "b" else int)
            found[index] = part
        return self.tree.unflatten([found[index] for index in sorted(found)])

    def y_of(self, drawn: PyTree) -> Array:
        """Of what `draw` gave: a number, or a whole day."""
        leaves, tree = jax.tree.flatten(drawn)
        shapes = tuple(map(np.shape, leaves))
        if shapes == ((),):
            return jnp.asarray(leaves[0])
        if (tree, shapes) != (self.tree, self.shapes):
            raise ValueError(
                f"draw must give one day's y, or data like one day's; it gave the shapes {shapes}."
            )
        return jnp.ravel(leaves[self.first])[0]

    @property
    def _order(self) -> list[int]:
        return sorted(range(len(self.shapes)), key=lambda index: index != self.first)
