"""Which days repeat the price before them, and how small a move they could hide.

These functions take NumPy or JAX arrays, and nothing in them depends on the unit of y.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

READINGS = "auto", "missing", "small"

_BLOCK, _NEIGHBOURS = 16, 3  # a tick is judged from its own block of days, and so many either side
_WILD = 50  # times the mean size of the other values
ROUNDING = 1e-4  # of a typical move; adjusted prices are off by so much where they repeat


class Repeats(NamedTuple):
    """The repeats of one series as a list, in which entries of zero reach are spare."""

    reach: Float[Array, " m"]  # a move within this of the recorded y would not have shown
    days: Int[Array, " m"] | None = None  # None: there is an entry for every day
    entries: Int[Array, " n"] | None = None  # of each day; the last one if the day is no repeat

    def at_entries(self, by_day: Array) -> Array:
        return by_day if self.days is None else _taken(by_day, self.days)

    def at_days(self, by_entry: Array) -> Array:
        return by_entry if self.entries is None else _taken(by_entry, self.entries)

    @property
    def by_day(self) -> Array:
        """Whether each day is a repeat."""
        return self.reach > 0 if self.entries is None else self.entries < self.reach.shape[-1] - 1


def _taken(values: Array, places: Array) -> Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Spells(NamedTuple):
    """Stale days come in spells: a two-state Markov chain, independent of the volatility.

    A spell starts with some chance after a day with trading, and goes on with another. Both have
    uniform priors, so these counts are all that a sampler must remember. A missing day ends a
    spell, and counts as no event.
    """

    started: Any  # stale days after a day that was not
    continued: Any  # stale days after a stale day
    ended: Any  # days with trading after a stale day
    open: Any  # one if the day that forecasts start after is stale
    hidden: Any  # that day's true y less its recorded one

    def beta_shapes(self, observations: Any) -> tuple[tuple[Any, Any], tuple[Any, Any]]:
        """Of the posteriors of the chance to start, and of the chance to go on."""
        calm = observations - self.started - self.continued - self.ended
        return (1 + self.started, 1 + calm * (calm > 0)), (1 + self.continued, 1 + self.ended)


class Moves(NamedTuple):
    repeated: Any  # by day
    size: Any  # of each recorded change; inf on all other days


def reads_repeats(zeros: object, exact: bool, offset: object) -> bool:
    """Whether the data are to decide what a repeat is."""
    if not isinstance(zeros, str) or zeros not in READINGS:
        raise ValueError(f"zeros must be 'auto', 'missing' or 'small'; got {zeros!r}.")
    return zeros == "auto" and exact and offset is None


def find_moves(y: Any, regression: bool, zero: Any = None) -> Moves:
    """`zero` is what a return of zero has become; by default it is read from runs of one value."""
    xp = y.__array_namespace__()
    observed = ~xp.isnan(y)
    y = xp.where(observed, y, 0)
    paired = observed & _delayed(observed)
    change = xp.abs(y - _delayed(y))
    usual = is_usual(y, observed)
    offset = xp.abs(y - _mean(y, usual))
    spread = _mean(offset, usual)
    if zero is None:
        likely = (observed & (y == 0)) | (paired & (change == 0) & (offset < spread))
        nearest = xp.min(xp.where(likely, xp.abs(y), np.inf))
        zero = xp.where(xp.any(likely & (y == nearest)), nearest, -nearest)
        zero = xp.where(xp.any(likely), zero, 0)
    size, known = xp.where(y == 0, 0, xp.abs(y - zero)), observed
    if regression:  # where y may be the price itself
        level = _mean(change, usual & _delayed(usual)) < 0.7 * spread
        size, known = xp.where(level, change, size), xp.where(level, paired, observed)
    moved = known & (size > 0)
    found = xp.any(moved) & xp.any(known & ~moved)
    repeated = found & known & (size < ROUNDING * _mean(size, is_usual(size, moved)))
    return Moves(repeated, xp.where(moved & ~repeated, size, np.inf))


def is_usual(values: Any, where: Any) -> Any:
    """Without the wild values, so that none of them can move a mean. It needs no sort."""
    xp = values.__array_namespace__()
    size = xp.where(where, xp.abs(values), 0)
    bound = _WILD * _mean(size, (size > 0) & (size < xp.max(size)))
    return where & ((size <= bound) | (bound == 0))


def usual_size(values: Float[np.ndarray, " n"]) -> float:
    """The mean size of the usual values; zero if there is none."""
    return float(_mean(np.abs(values), is_usual(values, np.isfinite(values))))


def reach_by_day(moves: Moves) -> Any:
    """For each day, half the second smallest move around it. A tick's size follows the price."""
    xp = moves.size.__array_namespace__()
    first = second = np.inf
    for block in neighbourhood(xp.min(in_blocks_of_days(moves.size, np.inf), axis=1), np.inf):
        first, second = xp.minimum(first, block), xp.minimum(second, xp.maximum(first, block))
    tick = xp.where(second < np.inf, second, xp.where(first < np.inf, first, xp.min(first)))
    return by_day(tick, len(moves.size)) / 2


def reaches(moves: Moves) -> Any:
    return moves.size.__array_namespace__().where(moves.repeated, reach_by_day(moves), 0)


def listed(reach: Float[np.ndarray, "series n"]) -> Repeats:
    """For each series. The lists have one of three lengths, so that few programs serve all."""
    count, repeated = reach.shape[-1], reach > 0
    room = [size for size in (count // 16, count // 4) if size > repeated.sum(axis=-1).max()]
    if not room or reach.ndim > 2:  # a joint model takes them day by day
        return Repeats(reach)  # type: ignore[arg-type]
    days = np.argsort(~repeated, axis=1, kind="stable")[:, : room[0]].astype(np.int32)
    entries = np.where(repeated, repeated.cumsum(axis=1) - 1, room[0] - 1).astype(np.int32)
    return Repeats(np.take_along_axis(reach, days, axis=1), days, entries)  # type: ignore[arg-type]


def in_blocks_of_days(values: Any, filler: Any) -> Any:
    xp = values.__array_namespace__()
    return xp.pad(values, (0, -len(values) % _BLOCK), constant_values=filler).reshape(-1, _BLOCK)


def neighbourhood(blocks: Any, filler: Any) -> list[Any]:
    padded = blocks.__array_namespace__().pad(blocks, _NEIGHBOURS, constant_values=filler)
    return [padded[shift : shift + len(blocks)] for shift in range(2 * _NEIGHBOURS + 1)]


def by_day(blocks: Any, days: int) -> Any:
    return blocks.__array_namespace__().repeat(blocks, _BLOCK)[:days]


def _delayed(values: Any) -> Any:
    return values.__array_namespace__().pad(values[:-1], (1, 0))


def _mean(values: Any, where: Any) -> Any:
    xp = values.__array_namespace__()
    return xp.sum(xp.where(where, values, 0)) / xp.maximum(xp.sum(where, dtype=values.dtype), 1)
