"""The map from standard normals to the posterior of a Gaussian chain, and its transpose.

A backward information filter (Mayne 1966) sums up the later days' evidence; a forward pass then
gives each day's state from the one before. Where the evidence is weak, the normals are the chain's
own innovations, so nothing cancels as their variance goes to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp

from svjax.numerics.hints import tight_scan
from svjax.numerics.recursions import (
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    variance_recursion,
)


class Chain(NamedTuple):
    """For a level m, and with x_0 = 0:

    x_t ~ N(slope_t * x_{t-1} + drift_t + reversion_t * m, innovation_t)
    log likelihood_t = score_t * x_t - precision_t * x_t^2 / 2
    """

    precision: Path
    score: Path
    slope: Path
    drift: Path
    reversion: Path
    innovation: Path


class Whitening(NamedTuple):
    """The posterior as x_t = gain_t * x_{t-1} + shift_t + response_t * m + sd_t * normal_t."""

    gain: Path
    shift: Path
    response: Path
    sd: Path
    level_score: Scalar  # m has the log likelihood level_score * m - level_precision * m^2 / 2
    level_precision: Scalar

    def path(self, level: Scalar, normals: Path, *, parallel: bool) -> Path:
        shift = self.shift + self.response * level + self.sd * normals
        return affine_recursion(self.gain, shift, jnp.zeros_like(level), parallel=parallel)

    def normals(self, level: Scalar, x: Path) -> Path:
        """The normals that give this path."""
        return (x - self.gain * delayed(x, 0) - self.shift - self.response * level) / self.sd

    def pull_back(self, gradient: Path, *, parallel: bool) -> Path:
        """The gradient in the normals, of a function with this gradient in the path."""
        gain, end = advanced(self.gain, 0), jnp.zeros((), gradient.dtype)
        return self.sd * affine_recursion(gain, gradient, end, parallel=parallel, reverse=True)

    def variance(self, *, parallel: bool) -> Path:
        """Of each x_t, given the level."""
        start = jnp.zeros((), self.sd.dtype)
        return affine_recursion(self.gain**2, self.sd**2, start, parallel=parallel)


class _Message(NamedTuple):
    """The log likelihood of x from some day on: (score + tilt * m) * x - precision * x^2 / 2."""

    precision: Path
    score: Path  # at the level zero
    tilt: Path  # what a unit of the level adds to the score


def whiten(chain: Chain, *, parallel: bool) -> Whitening:
    if parallel:
        message = _all_messages(chain)
        kept = 1 / (1 + chain.innovation * message.precision)
        score, precision = map(jnp.sum, _level_evidence(chain, message, kept))
        gain, shift, response, variance = _conditional(chain, message, kept)
    else:
        zero = jnp.zeros((), chain.score.dtype)
        start = _Message(zero, zero, zero), zero, zero
        (_, score, precision), (gain, shift, response, variance) = tight_scan(
            _step_back, start, chain, reverse=True
        )
    return Whitening(gain, shift, response, jnp.sqrt(variance), score, jnp.maximum(precision, 0))


def _step_back(carry: tuple[_Message, Scalar, Scalar], day: Chain) -> tuple[tuple, tuple]:
    later, level_score, level_precision = carry
    message = _Message(later.precision + day.precision, later.score + day.score, later.tilt)
    growth = 1 + day.innovation * message.precision
    kept = 1 / growth
    score, precision = _level_evidence(day, message, kept)
    earlier = _Message(
        day.slope**2 * message.precision / growth,
        day.slope * kept * (message.score - message.precision * day.drift),
        day.slope * kept * (message.tilt - message.precision * day.reversion),
    )
    carry = earlier, level_score + score, level_precision + precision
    return carry, _conditional(day, message, kept)


def _all_messages(chain: Chain) -> _Message:
    """The parallel twin of `_step_back`."""
    slope, drift, reversion, innovation = (advanced(field, 0) for field in chain[2:])
    zero = jnp.zeros((), slope.dtype)
    # The recursion gives each value before its step, so the first day needs one more.
    spread, gain, own = (
        jnp.append(each[::-1], zero) for each in (innovation, slope, chain.precision)
    )
    later = variance_recursion(spread, gain, own, zero, parallel=True)[::-1]
    precision, later = later[:-1], later[1:]
    gain = slope / (1 + innovation * later)
    score, tilt = (
        affine_recursion(gain, shift, zero, parallel=True, reverse=True)
        for shift in (chain.score - gain * later * drift, -gain * later * reversion)
    )
    return _Message(precision, score, tilt)


def _conditional(day: Chain, message: _Message, kept: Path) -> tuple[Path, Path, Path, Path]:
    return (
        kept * day.slope,
        kept * (day.drift + day.innovation * message.score),
        kept * (day.reversion + day.innovation * message.tilt),
        kept * day.innovation,
    )


def _level_evidence(day: Chain, message: _Message, kept: Path) -> tuple[Path, Path]:
    precision, score, tilt = message
    response = day.reversion + day.innovation * tilt
    rest = tilt - precision * day.reversion
    return (
        kept * (score * response + day.drift * rest),
        -kept * (tilt * response + day.reversion * rest),
    )
