"""The base of priors and models: frozen dataclasses that are pytrees."""

import copy
import dataclasses
from collections.abc import Collection, Iterable
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

T = TypeVar("T")


class Node:
    """Every field is a pytree child, so values can change, or be vmapped, without a retrace."""

    static_fields: ClassVar[tuple[str, ...]] = ()  # but for these, which decide shapes

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    @classmethod
    def _field_names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]

    def fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._field_names()}

    def unchecked(self, **changes: Any) -> Self:
        """A copy with other fields, for use while tracing."""
        node = copy.copy(self)
        vars(node).update(changes)
        return node

    def _flatten(self) -> tuple[list[Any], tuple]:
        fields = self.fields()
        static = tuple(fields.pop(name) for name in self.static_fields)
        return list(fields.values()), static

    @classmethod
    def _unflatten(cls, static: tuple, children: Iterable[Any]) -> Self:
        # JAX rebuilds pytrees around placeholders, which must skip validation.
        node = object.__new__(cls)
        names = [name for name in cls._field_names() if name not in cls.static_fields]
        vars(node).update(zip([*names, *cls.static_fields], [*children, *static], strict=True))
        return node

    def _store_number(self, name: str, *, above: float = -np.inf) -> None:
        """Validate a field, and make it a float so that `1` and `1.5` trace alike."""
        value = getattr(self, name)
        if isinstance(value, jax.core.Tracer):
            return
        owner = type(self).__name__
        array = np.asarray(value)
        if array.dtype.kind not in "iuf":
            raise TypeError(f"{owner}: {name} must be a number, got {value!r}.")
        if not np.all(np.isfinite(array) & (array > above)):
            bound = "" if above == -np.inf else f" and above {above:g}"
            raise ValueError(f"{owner}: {name} must be finite{bound}, got {value!r}.")
        vars(self)[name] = array.astype(float) if array.ndim else float(array)

    def require_scalars(self, *, but: Collection[str]) -> None:
        """Raise if a prior holds arrays, as a stack of models does outside `vmap`."""
        for name, prior in self.fields().items():
            if name not in but and any(np.ndim(leaf) for leaf in jax.tree.leaves(prior)):
                raise ValueError(
                    f"The prior for {name} holds an array, where one number is needed. "
                    "To try several priors, map over the model with jax.vmap."
                )

    def _plain_fields(self) -> dict[str, Any]:
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in self.fields().items()
        }

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._plain_fields() == other._plain_fields()

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        fields = ", ".join(
            f"{name}={value!r}" for name, value in self._plain_fields().items() if value is not None
        )
        return f"{type(self).__name__}({fields})"


class Uncast(NamedTuple):
    """A user's own values inside a model, which keep their types."""

    values: Any


def cast(tree: T, dtype: DTypeLike, xp: ModuleType = jnp) -> T:
    def convert(leaf: Any) -> Any:
        if not isinstance(leaf, Uncast):
            return xp.asarray(leaf, dtype)
        return leaf if xp is jnp else jax.tree.map(_in_jax_type, leaf)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Uncast))


def _in_jax_type(leaf: Any) -> np.ndarray:
    return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    return jax.tree.map(
        lambda new, old: old if new is old else jnp.where(condition, new, old),
        if_true,
        if_false,
    )
