"""Where the days' likelihoods of h lie, by a search that needs only their values and slopes."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.meshes import varying_like

Days = Callable[[Path], Path]  # each day's log likelihood at its h

# Where the search first looks; it is finest near zero.
_LEVELS = 6 * np.sinh(0.4 * np.arange(-8, 9))
_MOST_TRIES = 2000  # for a day whose support lies between those
_REFINEMENTS, VAGUE_SD = 6, 30
_PEAK_SD, _PEAK_STEPS = 3, 16 * 0.5 ** np.arange(1, 13)
_WILD, _NEAR = 10, 4  # in log likelihood, below a day's own best


class Peaks(NamedTuple):
    """What each day alone says of h, under a loose prior around the level that most days like."""

    level: Scalar
    place: Path
    height: Path  # the log likelihood there; minus infinity if none was found

    @classmethod
    def of(cls, with_slopes: Callable[[Path], tuple[Path, Path]], like: Path) -> "Peaks":
        def days(h: Path) -> Path:
            return with_slopes(h)[0]

        anchor, top = anchors(days, like)

        def tempered(h: Path) -> Path:
            """No one day decides the level."""
            gap = jnp.nan_to_num(top - days(h), nan=0, posinf=1e30)
            return -jnp.where(gap > 0, _WILD * jnp.log1p(gap / _WILD), gap)

        level = best_level(tempered, like)

        def penalty(h: Path) -> Path:
            return ((h - level) / _PEAK_SD) ** 2 / 2

        def climb(best: tuple[Path, Path, Path], step: Scalar) -> tuple[tuple, None]:
            place, height, slope = best
            new = place + jnp.where(slope > (place - level) / _PEAK_SD**2, step, -step)
            found = with_slopes(new)
            gains = found[0] - penalty(new) > height - penalty(place)
            return select(gains, (new, *found), best), None

        start = jnp.where(days(level + 0 * like) >= top - penalty(anchor), level, anchor)
        steps = jnp.asarray(_PEAK_STEPS, like.dtype)
        place, height, _ = lax.scan(climb, (start, *with_slopes(start)), steps)[0]
        return cls(level, place, height)

    def within_reach(self, days: Days, h: Path) -> Path:
        """h, with each day that it does not suit drawn towards its peak. NaN if one has none."""

        def halve(ends: tuple[Path, Path], share: Scalar) -> tuple[tuple[Path, Path], None]:
            good, bad = ends
            tried = good + share * (bad - good)
            suits = days(tried) > self.height - _NEAR
            return (jnp.where(suits, tried, good), jnp.where(suits, bad, tried)), None

        shares = jnp.asarray([1] + [0.5] * 5, h.dtype)
        found = lax.scan(halve, (self.place, h), shares)[0][0]
        return jnp.where(jnp.isfinite(self.height).all(), found, jnp.nan)


def anchors(days: Days, like: Path) -> tuple[Path, Path]:
    """For each day, the best of a few values of h, and its log likelihood there."""

    def attempt(search: tuple[Array, Path, Path]) -> tuple:
        tries, *best = search
        spread = 3.2 * (2 * (tries.astype(like.dtype) * 0.618034 % 1) - 1)
        listed = jnp.asarray(_LEVELS, like.dtype)[jnp.minimum(tries, len(_LEVELS) - 1)]
        h = jnp.where(tries < len(_LEVELS), listed, 6 * jnp.sinh(spread)) + jnp.zeros_like(like)
        found = days(h)
        gains = found - (h / VAGUE_SD) ** 2 > best[1] - (best[0] / VAGUE_SD) ** 2
        return tries + 1, *select(gains & jnp.isfinite(found), [h, found], best)

    def goes_on(search: tuple[Array, Path, Path]) -> Array:
        lacking = jnp.isinf(search[2]).any() & (search[0] < _MOST_TRIES)
        return lacking | (search[0] < len(_LEVELS))

    start = varying_like((jnp.int32(0), 0 * like, 0 * like - jnp.inf), days(like))
    return lax.while_loop(goes_on, attempt, start)[1:]


def best_level(days: Days, like: Path) -> Scalar:
    """About the constant h that the days like best; NaN if none has a finite likelihood."""
    levels = jnp.asarray(_LEVELS, like.dtype)
    steps = np.outer(0.5 ** np.arange(1, _REFINEMENTS + 1), [1, -1]).ravel()
    tries = jnp.append(levels, jnp.asarray(steps, like.dtype))

    def attempt(best: tuple[Scalar, Scalar], turn: tuple) -> tuple[tuple[Scalar, Scalar], None]:
        value, refining = turn
        level = jnp.where(refining, best[0] + value * (2.5 + 0.5 * jnp.abs(best[0])), value)
        total = jnp.sum(days(level + jnp.zeros_like(like))) - (level / VAGUE_SD) ** 2 / 2
        better = jnp.isfinite(total) & (total > best[1])
        return (jnp.where(better, level, best[0]), jnp.where(better, total, best[1])), None

    zero = jnp.zeros_like(like[0])
    turns = tries, jnp.arange(len(tries)) >= len(levels)
    (level, total), _ = lax.scan(attempt, (zero, zero - jnp.inf), turns)
    return jnp.where(jnp.isfinite(total), level, jnp.nan)
