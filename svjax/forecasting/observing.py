"""Particles take in a day: observed, missing, or a repeat as `Spells` describes it."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.random import Generator

from svjax.forecasting.particles import Each, Particles
from svjax.inputs.observations import Row


def take_in(
    particles: Particles, row: Row, rng: Generator, observations: int, foreseen: bool
) -> tuple[Particles, Each, Any]:
    """The next particles, the day's h, and log weights."""
    particles = particles.given(row.z)
    if np.isnan(row.y):
        h, _ = particles.draw_scale(rng)
        return _counted(particles.after(h, 0.0, observed=False), False, observed=False), h, 0.0
    error = row.y - particles.location(row.x)
    if row.reach:
        return _observe_repeat(
            particles, error, row.reach, _stale_chance(particles, observations), rng
        )
    error = np.copysign(np.hypot(error, row.offset**0.5), error) if row.offset else error
    following, h, log_weight = particles.observe(error, rng)
    if foreseen:  # the day is in the weights and the counts already
        return (
            _counted(following, False, observed=False),
            h,
            log_weight - particles.log_density(error),
        )
    if particles.spells.started.any():
        log_weight += np.log1p(-_stale_chance(particles, observations))
        following = _counted(following, False)
    return following, h, log_weight


def _stale_chance(particles: Particles, observations: int) -> Each:
    """That the coming day has no price, after so many observed days."""
    start, go_on = (yes / (yes + no) for yes, no in particles.spells.beta_shapes(observations))
    return np.where(particles.spells.open > 0, go_on, start)


def _counted(particles: Particles, stale: Any, *, observed: bool = True) -> Particles:
    """With one more day in the counts."""
    spells, was = particles.spells, particles.spells.open > 0
    stale = np.broadcast_to(stale, was.shape)
    spells = spells._replace(
        started=spells.started + (stale & ~was),
        continued=spells.continued + (stale & was),
        ended=spells.ended + (~stale & was & observed),
        open=stale.astype(float),
    )
    return replace(particles, spells=spells)


def _observe_repeat(
    particles: Particles, error: Each, reach: float, chance: Each, rng: Generator
) -> tuple[Particles, Each, Each]:
    """The next particles, the day's h, and log weights. `chance` is that of a stale day."""
    from scipy.special import erf, erfinv

    h, scale = particles.draw_scale(rng)
    ends = [(error + side * reach) / scale for side in (-1, 1)]
    low, high = (erf(end / np.sqrt(2)) for end in ends)
    weight = chance + (1 - chance) * (high - low) / 2
    lot, place = rng.random((2, len(h)))
    stale = lot * weight < chance
    shock = np.clip(np.sqrt(2) * erfinv(low + place * (high - low)), *ends)
    return _counted(particles.after(h, shock, observed=~stale), stale), h, np.log(weight)
