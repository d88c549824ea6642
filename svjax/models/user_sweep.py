"""A user's own sweep, as a model for the driver. It holds its own data, and so is given none."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from svjax.models.data import Data
from svjax.models.factor.state import FactorState
from svjax.models.protocol import Acceptance, Draw, Flag, Model, Options, Record
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.numerics.node import Node
from svjax.numerics.recursions import Parallel

Sweep = Callable[[Any, PRNGKeyArray], tuple[Any, Any]]
EVENTS = "sweeps", "not_finite", "moved", "tuned", "tuning", "restarted"


class Chain(NamedTuple):
    leaves: list[Array]  # of the user's state, with keys as their data
    kept: dict[str, Array]
    counts: dict[str, dict[str, Array]]  # of each svjax state's events, since the burn-in


@dataclass(frozen=True, eq=False)
class Traced:
    """It equals no other, so that a sweep is traced anew with what it closes over by then."""

    sweep: Sweep
    shapes: PyTree  # of the user's state
    kept: dict[str, jax.ShapeDtypeStruct]

    @classmethod
    def of(cls, sweep: Sweep, first: PyTree) -> "Traced":
        """As in `lax.scan`, the state may take a wider type in the first sweep."""
        shapes, names = jax.eval_shape(lambda: first), list[str]()

        def checked(state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, dict[str, Any]]:
            if not (type(result := sweep(state, key)) is tuple and len(result) == 2):
                raise TypeError("sweep must return a pair: the state, and a dict of what to keep.")
            names[:] = kept = _by_name(result[1])  # JAX would sort them
            return result[0], kept

        for _ in range(3):
            before, (shapes, kept) = shapes, jax.eval_shape(checked, shapes, jax.random.key(0))
            _require_same_form(before, shapes)
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, before, shapes)):
                return cls(sweep, shapes, {name: kept[name] for name in names})
        raise TypeError("The types in the state change with each sweep. Cast them back.")

    def packed(self, state: PyTree) -> list[Array]:
        return [
            jax.random.key_data(leaf) if _is_key(like) else jnp.asarray(leaf, like.dtype)
            for leaf, like in zip(*map(jax.tree.leaves, (state, self.shapes)), strict=True)
        ]

    def unpacked(self, leaves: list[Any]) -> PyTree:
        likes, tree = jax.tree.flatten(self.shapes)
        return jax.tree.unflatten(
            tree,
            (
                jax.random.wrap_key_data(leaf, dtype=like.dtype) if _is_key(like) else leaf
                for leaf, like in zip(leaves, likes, strict=True)
            ),
        )

    def chain(self, state: PyTree) -> Chain:
        _require_same_form(self.shapes, jax.eval_shape(lambda: state))
        kept = {name: jnp.zeros(each.shape, each.dtype) for name, each in self.kept.items()}
        counts = {
            place: dict.fromkeys(EVENTS, jnp.zeros(np.shape(own.tuning.updates), jnp.uint32))
            for place, own in states_in(state).items()
        }
        return Chain(self.packed(state), kept, counts)


@dataclass(frozen=True, eq=False, repr=False)
class UserSweep(Node, Model):
    traced: Traced

    static_fields: ClassVar[tuple[str, ...]] = ("traced",)

    def __repr__(self) -> str:
        return "a sweep"

    def footprint(self, series: int, coefficients: int) -> tuple[int, int]:
        kept, state = (jax.tree.leaves(each) for each in (self.traced.kept, self.traced.shapes))
        return sum(each.size for each in kept), max(1, sum(each.size for each in (*kept, *state)))

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> Chain:
        """Only its shapes count: the chains come from the user."""
        return self.traced.chain(
            jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), self.traced.shapes)
        )

    def transition(
        self, state: Chain, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[Chain, Acceptance]:
        old = self.traced.unpacked(state.leaves)
        new, kept = self.traced.sweep(old, key)
        events = {
            place: _events(own, states_in(new)[place]) for place, own in states_in(old).items()
        }
        counts = jax.tree.map(
            lambda count, event: count + event.astype(count.dtype), state.counts, events
        )
        kept = {
            name: jnp.asarray(each, state.kept[name].dtype) for name, each in _by_name(kept).items()
        }
        return Chain(self.traced.packed(new), kept, counts), {}

    def adapt(self, state: Chain, data: Data, wanted: Flag) -> Chain:
        return state._replace(
            counts=jax.tree.map(lambda count: jnp.where(wanted, 0, count), state.counts)
        )

    def record(self, state: Chain, data: Data, parallel: Parallel) -> Record:
        return Record(state.kept, {})


def states_in(tree: PyTree) -> dict[str, State | FactorState]:
    """By their places, such as `state[1]`."""
    found = jax.tree.leaves_with_path(tree, lambda node: isinstance(node, State | FactorState))
    return {
        f"state{jax.tree_util.keystr(path)}": node
        for path, node in found
        if isinstance(node, State | FactorState)
    }


def _events(old: Any, new: Any) -> dict[str, Array]:
    before, after = (
        each.h if isinstance(each, State) else each.f[..., 0, :] for each in (old, new)
    )
    finite, _, tuned, restarted = new.info
    finite &= jnp.isfinite(after).all(axis=-1)
    moved = jnp.any(after != before, axis=-1)
    happened = jnp.ones_like(moved), ~finite, moved, tuned, old.tuning.burnin_left > 0, restarted
    return dict(zip(EVENTS, happened, strict=True))


def _by_name(kept: Any) -> dict[str, Any]:
    """What has parts of its own gives names such as `params.phi`."""
    kept = kept.present() if isinstance(kept, Params) else kept
    if not isinstance(kept, Mapping) or not jax.tree.leaves(kept):
        raise TypeError(
            "sweep must return the state and a dict of what to keep, such as "
            f"{{'phi': state.params.phi}}; got {type(kept).__name__}."
        )
    found = {}
    for name, value in kept.items():
        for path, leaf in jax.tree.leaves_with_path(value):
            part = jax.tree_util.keystr(path, simple=True, separator=".")
            found[f"{name}.{part}" if path else str(name)] = leaf
    if taken := sorted({"chain", "draw"} & set(found)):
        raise ValueError(f"{taken[0]!r} is an axis of the posterior. Keep it under another name.")
    return found


def _require_same_form(old: PyTree, new: PyTree) -> None:
    forms = [
        {jax.tree_util.keystr(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(each)}
        for each in (old, new)
    ]
    if odd := [
        place for place in forms[0] | forms[1] if forms[0].get(place) != forms[1].get(place)
    ]:
        shapes = " and then ".join(str(form.get(odd[0], "absent")) for form in forms)
        raise ValueError(f"The state must keep its form, but state{odd[0]} is {shapes}.")
    if len({jax.tree.structure(old), jax.tree.structure(new)}) > 1:
        raise ValueError("The state must keep its form, but a container in it changes its type.")


def _is_key(like: jax.ShapeDtypeStruct) -> bool:
    return jax.dtypes.issubdtype(like.dtype, jax.dtypes.prng_key)
