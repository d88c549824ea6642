"""The days before a series starts, left out of a step.

A stationary h has the same law from any day on, and the same backwards. So the moves get a window
that opens just before the first observation, and the earlier days follow by the reversed AR(1).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from svjax.models.data import Data
from svjax.models.sv.state import State
from svjax.numerics.noise import Noise
from svjax.numerics.recursions import Parallel, affine_recursion

T = TypeVar("T")


class Window(NamedTuple):
    """It holds every observed day, and has at least one day before it."""

    start: Int[Array, ""]
    width: int
    days: int  # of the whole series

    @classmethod
    def of(cls, data: Data, width: int) -> "Window":
        first, days = jnp.argmax(data.observed).astype(jnp.int32), len(data.y)
        return cls(jnp.clip(first - 1, 1, days - width), width, days)

    def of_data(self, data: Data) -> Data:
        assert data.length is not None
        inside = self._cut(data._replace(X=None))
        repeats = inside.repeats
        if repeats is not None and repeats.days is not None:  # spare entries may lie before it
            repeats = repeats._replace(days=jnp.maximum(repeats.days - self.start, 0))
        X = None if data.X is None else lax.dynamic_slice_in_dim(data.X, self.start, self.width)
        last, length = data.last - self.start, data.length - self.start
        return inside._replace(X=X, last=last, length=length, repeats=repeats)

    def of_state(self, state: State) -> State:
        return self._cut(state)._replace(h0=state.h_base[self.start - 1])

    def restored(
        self, inside: State, old: State, data: Data, noise: Noise, parallel: Parallel
    ) -> State:
        """The whole state, with h drawn afresh before the window. tau stays as it was there."""

        def put(new: Array, whole: Array) -> Array:
            if new.shape == whole.shape:
                return new
            return lax.dynamic_update_slice_in_dim(whole, new, self.start, -1)

        state = jax.tree.map(put, inside, old)
        mu, phi, sigma = inside.params.mu, inside.params.phi, inside.params.sigma
        count = self.days - self.width + 1  # h0, and each day that may lie before the window
        drawn = jnp.arange(count, dtype=jnp.int32) < self.start
        shift = jnp.where(drawn, sigma * noise.normal(count), inside.h0 - mu)
        slope = jnp.where(drawn, phi, 0)
        base = mu + affine_recursion(slope, shift, 0 * mu, parallel=parallel, reverse=True)
        early = base[1:]
        if (gamma := state.params.gamma) is not None:
            state = state._replace(tuning=state.tuning._replace(effect=data.effect(gamma)))
            early += data.effect(gamma)[: count - 1]
        early = jnp.where(drawn[:-1], early, state.h[: count - 1])
        return state._replace(h=state.h.at[: count - 1].set(early), h0=base[0])

    def _cut(self, tree: T) -> T:
        """Only an axis of days can have their number."""

        def cut(leaf: Array) -> Array:
            if jnp.shape(leaf)[-1:] != (self.days,):
                return leaf
            return lax.dynamic_slice_in_dim(leaf, self.start, self.width, -1)

        return jax.tree.map(cut, tree)
