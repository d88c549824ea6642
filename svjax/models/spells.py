"""Spells of days without a price: a two-state Markov chain, independent of the volatility.

A spell starts with some chance after a day with trading, and goes on with another. Both have
uniform priors, so the counts of these events are all that a sampler must remember.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from svjax.numerics.hints import tight_scan
from svjax.numerics.recursions import Scalar, advanced, affine_recursion, delayed

Each = Float[Array, " m"]
Flags = Bool[Array, " m"]


class Spells(NamedTuple):
    """A day without a price is stale. A missing day ends a spell, and counts as no event."""

    started: Any  # stale days after a day that was not
    continued: Any  # stale days after a stale day
    ended: Any  # days with trading after a stale day
    open: Any  # one if the day that forecasts start after is stale
    hidden: Any  # that day's true y less its recorded one

    def beta_shapes(self, observations: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """Of the posteriors of the chance to start, and of the chance to go on."""
        calm = observations - self.started - self.continued - self.ended
        return (1 + self.started, 1 + calm * (calm > 0)), (1 + self.continued, 1 + self.ended)


class Entries(NamedTuple):
    """A list of days in order. The days that it leaves out are not stale."""

    repeated: Flags
    small: Each  # the chance that trading would have left the price as it was
    joined: Flags  # the entry before this one is yesterday, and both are repeats
    followed: Flags  # tomorrow is observed


def draw_stale(
    entries: Entries, start: Scalar, go_on: Scalar, uniform: Each, *, parallel: bool
) -> Flags:
    """By forward filtering and backward sampling (Chib 1996)."""
    chance = _filtered(entries, start, go_on, parallel)

    def given(if_stale: Scalar, if_not: Scalar) -> Flags:
        return uniform * (1 - chance) * if_not < (1 - uniform) * chance * if_stale

    before_trading = jnp.where(entries.followed, given(1 - go_on, 1 - start), uniform < chance)
    before_stale = jnp.where(advanced(entries.joined, False), given(go_on, start), before_trading)
    low, high = (each.astype(chance.dtype) for each in (before_trading, before_stale))
    end = jnp.zeros_like(start)
    return affine_recursion(high - low, low, end, parallel=parallel, reverse=True) > 0.5


def count_events(entries: Entries, stale: Flags) -> tuple[Array, Array, Array]:
    continued = stale & entries.joined & delayed(stale, False)
    ended = stale & entries.followed & ~advanced(continued, False)
    return jnp.sum(stale & ~continued), jnp.sum(continued), jnp.sum(ended)


def _filtered(entries: Entries, start: Scalar, go_on: Scalar, parallel: bool) -> Each:
    """The chance that each entry is stale, given the days up to it."""
    after_stale = jnp.where(entries.joined, go_on, start)
    small = jnp.where(entries.repeated, entries.small, 1)
    # The weights of (stale, trading) today, by the state of yesterday.
    weights = (
        jnp.where(entries.repeated, after_stale, 0),
        jnp.where(entries.repeated, start, 0),
        small * (1 - after_stale),
        small * (1 - start),
    )
    if not parallel:

        def advance(chance: Scalar, day: tuple[Scalar, ...]) -> tuple[Scalar, Scalar]:
            stale = day[0] * chance + day[1] * (1 - chance)
            chance = stale / (stale + day[2] * chance + day[3] * (1 - chance))
            return chance, chance

        return tight_scan(advance, jnp.zeros_like(start), weights)[1]

    def compose(first: tuple[Each, ...], then: tuple[Each, ...]) -> tuple[Each, ...]:
        product = [then[i] * first[j] + then[i + 1] * first[j + 2] for i in (0, 2) for j in (0, 1)]
        return tuple(each / sum(product) for each in product)

    _, stale, _, trading = lax.associative_scan(compose, weights)
    return stale / (stale + trading)
