"""What happened on the days that repeat a price: no trading, or a move too small to record.

Given that, the data are ordinary, with some days unobserved. So this draw comes before every
sampler, and no other move needs to know of repeats (data augmentation: Tanner and Wong 1987).
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from svjax.models.repeats import Repeats, Spells
from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import draw_gamma
from svjax.numerics.node import cast
from svjax.numerics.noise import uniform_pairs
from svjax.numerics.recursions import (
    Parallel,
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    recursion,
)
from svjax.numerics.xla.batching import in_some_member
from svjax.numerics.xla.hints import in_blocks, once
from svjax.numerics.xla.meshes import varying_like

Each = Float[Array, " m"]
Flags = Bool[Array, " m"]
Completed = tuple[Path, Bool[Array, " n"], Path, Spells]  # y, observed, log_square, counts

_NARROW = 0.02  # in sds; there a difference of two distribution functions would cancel


class Entries(NamedTuple):
    """A list of days in order. The days that it leaves out are not stale."""

    repeated: Flags
    small: Each  # the chance that trading would have left the price as it was
    joined: Flags  # the entry before this one is yesterday, and both are repeats
    followed: Flags  # tomorrow is observed


def complete_repeats(sweep: Sweep) -> Sweep:
    """The sweep with the repeats filled in or masked."""
    data, tuning = sweep.data, sweep.state.tuning
    noise = sweep.noise.apart()  # in any case, so that a series draws the same beside any other
    if (repeats := data.repeats) is None or not sweep.model.draws_repeats:
        return sweep

    def drawn() -> Completed:
        return _complete(sweep, repeats, noise.key())

    def unchanged() -> Completed:
        none = jax.tree.map(jnp.zeros_like, tuning.spells)
        return varying_like((data.y, data.observed, data.log_square, none), data.y)

    has_any = in_some_member(jnp.any(repeats.reach > 0))
    y, observed, log_square, spells = lax.cond(has_any, drawn, unchanged)
    offset_root = jnp.where(data.repeated, 0, data.offset_root)
    return replace(
        sweep,
        data=data._replace(
            y=y, observed=observed, log_square=log_square, offset_root=offset_root, repeats=None
        ),
        state=sweep.state._replace(tuning=tuning._replace(spells=spells)),
    )


def _complete(sweep: Sweep, repeats: Repeats, key: PRNGKeyArray) -> Completed:
    data, take, dtype = sweep.data, repeats.at_entries, sweep.data.y.dtype
    repeated = repeats.reach > 0
    u, small, place = _small_moves(sweep, repeats, key)

    shapes = jnp.array(sweep.state.tuning.spells.beta_shapes(data.observations))
    gammas = draw_gamma(key, shapes.ravel()).reshape(2, 2)
    start, go_on = once(tuple(gammas[:, 0] / gammas.sum(axis=1)))
    joined = repeated & take(delayed(data.repeated, False))
    entries = Entries(repeated, small.astype(dtype), joined, take(advanced(data.observed, False)))
    parallel = sweep.options.parallel_time
    stale = draw_stale(entries, start, go_on, u.astype(dtype), parallel=parallel)

    hidden = jnp.where(repeated & ~stale, repeats.reach * place, 0)
    size = jnp.maximum(jnp.abs(take(data.y) + hidden), 1e-7 * repeats.reach)
    log_square = once(in_blocks(lambda size: 2 * jnp.log(size), jnp.where(repeated, size, 1)))
    counts = count_events(entries, stale)
    hidden = once(repeats.at_days(once(jnp.where(stale, jnp.nan, hidden))))  # one gather for both
    stale = jnp.isnan(hidden)
    hidden = jnp.where(stale, 0, hidden)
    spells = Spells(
        *(each.astype(dtype) for each in (*counts, stale[data.last], hidden[data.last]))
    )
    log_square = jnp.where(data.repeated, once(repeats.at_days(log_square)), data.log_square)
    return varying_like((data.y + hidden, data.observed & ~stale, log_square, spells), data.y)


def _small_moves(sweep: Sweep, repeats: Repeats, key: PRNGKeyArray) -> tuple[Each, Each, Each]:
    """A uniform number; the likelihood of a move within reach, over that of a stale day; and a draw
    of that move, as -1 to 1."""
    state, law, take = sweep.state, sweep.law.errors, repeats.at_entries
    tau = None if state.tau is None else take(state.tau)
    factor = jnp.exp(-take(state.h) / 2)
    shock = law.shock(take(sweep.data.residual(state.params.beta)) * factor, tau)
    half = repeats.reach * factor / law.from_shock(tau)[1]
    shock, half = once((shock, half))
    rho = eta = jnp.zeros_like(shock)
    if (leverage := sweep.leverage()) is not None:
        rho, eta = jnp.where(take(leverage.linked), leverage.rho, 0), take(leverage.eta)
    spans: list[tuple] = [(0.0, 1.0)]  # of each side within the reach: its middle and half width
    if len(sides := law.of_shock.sides(rho, eta)) > 1:
        mode = jnp.clip((law.of_shock.mode - shock) / jnp.where(half > 0, half, 1), -1, 1)
        spans = [((mode - 1) / 2, (1 + mode) / 2), ((mode + 1) / 2, (1 - mode) / 2)]

    def within(centre: Each, half: Each, uniform: Each) -> tuple[Each, Each]:
        return varying_like(_normal_within(centre, half, uniform), centre)

    day, chances, places = take(jnp.arange(len(state.h), dtype=jnp.uint32)), [], []
    u, uniform = once(
        in_blocks(lambda day: uniform_pairs(key, day, jnp.full_like(day, 2**31)), day)
    )
    for side, (middle, width) in zip(sides, spans, strict=True):
        scores = (shock + half * middle - side.mean) / side.sd, half * width / side.sd
        chance, place = once(in_blocks(within, *once(cast(scores, jnp.float32)), uniform))
        chances.append(chance * jnp.exp(jnp.minimum(side.log_weight, 30)))
        places.append(middle + width * place)
    if len(sides) == 1:
        return u, chances[0], places[0]
    side_u, _ = uniform_pairs(key, day, jnp.full_like(day, 2**31 + 1))
    small = chances[0] + chances[1]
    return u, small, jnp.where(side_u * small < chances[0], places[0], places[1])


def _normal_within(centre: Each, half: Each, uniform: Each) -> tuple[Each, Each]:
    """A standard normal's chance to lie within `half` of `centre`; and a draw there, as -1 to 1."""
    low, high = (lax.erf((centre + side * half) / math.sqrt(2)) for side in (-1, 1))
    score = math.sqrt(2) * lax.erf_inv(jnp.clip(low + uniform * (high - low), -1, 1))
    # To second order in a narrow interval's width.
    level = half * math.sqrt(2 / math.pi) * jnp.exp(-(centre**2) / 2)
    flat, narrow = 2 * uniform - 1, half < _NARROW
    chance = jnp.where(narrow, level * (1 + half**2 * (centre**2 - 1) / 6), (high - low) / 2)
    place = jnp.where(narrow, flat - centre * half * (1 - flat**2) / 2, (score - centre) / half)
    possible = chance > 0  # false also where a state far from the data overflows
    return jnp.where(possible, chance, 0), jnp.where(possible, jnp.clip(place, -1, 1), 0)


def draw_stale(
    entries: Entries, start: Scalar, go_on: Scalar, uniform: Each, *, parallel: Parallel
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


class _Weights(NamedTuple):
    """Of a stale day and of one with trading, by the state before: a map of the chance of stale."""

    stale_after_stale: Array
    stale_after_trading: Array
    trading_after_stale: Array
    trading_after_trading: Array

    @property
    def identity(self) -> tuple[float, ...]:
        return 1, 0, 0, 1

    def __call__(self, chance: Array) -> Array:
        stale = self[0] * chance + self[1] * (1 - chance)
        return stale / (stale + self[2] * chance + self[3] * (1 - chance))

    def then(self, later: "_Weights") -> "_Weights":
        product = [later[i] * self[j] + later[i + 1] * self[j + 2] for i in (0, 2) for j in (0, 1)]
        scale = 1 / sum(product)
        return _Weights(*(scale * each for each in product))


def _filtered(entries: Entries, start: Scalar, go_on: Scalar, parallel: Parallel) -> Each:
    """The chance that each entry is stale, given the days up to it."""
    after_stale = jnp.where(entries.joined, go_on, start)
    small = jnp.where(entries.repeated, entries.small, 1)
    weights = _Weights(
        jnp.where(entries.repeated, after_stale, 0),
        jnp.where(entries.repeated, start, 0),
        small * (1 - after_stale),
        small * (1 - start),
    )
    return recursion(weights, jnp.zeros_like(start), parallel=parallel)
