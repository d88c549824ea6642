"""The map from standard normals to the posterior of a Gaussian chain, and its transpose.

A backward information filter (Mayne 1966) sums up the later days' evidence; a forward pass then
gives each day's state from the one before. Where the evidence is weak, the normals are the chain's
own innovations, so nothing cancels as their variance goes to zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from svjax.numerics.blocks import Blocks, entering, folded
from svjax.numerics.hints import stored, tight_scan
from svjax.numerics.recursions import (
    Parallel,
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    in_form,
)

_BLOCK = 8  # days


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

    def path(self, level: Scalar, normals: Path, *, parallel: Parallel) -> Path:
        shift = self.shift + self.response * level + self.sd * normals
        return affine_recursion(self.gain, shift, jnp.zeros_like(level), parallel=parallel)

    def normals(self, level: Scalar, x: Path) -> Path:
        """The normals that give this path."""
        return (x - self.gain * delayed(x, 0) - self.shift - self.response * level) / self.sd

    def pull_back(self, gradient: Path, *, parallel: Parallel) -> Path:
        """The gradient in the normals, of a function with this gradient in the path."""
        gain, end = advanced(self.gain, 0), jnp.zeros((), gradient.dtype)
        return self.sd * affine_recursion(gain, gradient, end, parallel=parallel, reverse=True)

    def variance(self, *, parallel: Parallel) -> Path:
        """Of each x_t, given the level."""
        start = jnp.zeros((), self.sd.dtype)
        return affine_recursion(self.gain**2, self.sd**2, start, parallel=parallel)


class Message(NamedTuple):
    """The log likelihood of x from some day on: (score + tilt * m) * x - precision * x^2 / 2."""

    precision: Path
    score: Path  # at the level zero
    tilt: Path  # what a unit of the level adds to the score


class Link(NamedTuple):
    """Some days in a row, as a map from the message after them to the one before them."""

    precision: Array  # these three are the message of the days themselves
    score: Array
    tilt: Array
    slope: Array  # and these the law of their last x, given them and the x before them
    drift: Array
    reversion: Array
    innovation: Array

    @property
    def identity(self) -> tuple[float, ...]:
        return 0, 0, 0, 1, 0, 0, 0

    @classmethod
    def of(cls, day: Chain) -> "Link":
        zero = jnp.zeros_like(day.score)
        (own, _, _), law = _step_back((Message(zero, zero, zero), zero, zero), day)
        return cls(*own, *law)

    def __call__(self, later: Message) -> Message:
        gain = self.slope / (1 + self.innovation * later.precision)
        return Message(
            self.precision + gain * self.slope * later.precision,
            self.score + gain * (later.score - later.precision * self.drift),
            self.tilt + gain * (later.tilt - later.precision * self.reversion),
        )

    def then(self, earlier: "Link") -> "Link":
        gain = self.slope / (1 + earlier.innovation * self.precision)
        return Link(
            *earlier(Message(self.precision, self.score, self.tilt)),
            gain * earlier.slope,
            self.drift + gain * (earlier.drift + earlier.innovation * self.score),
            self.reversion + gain * (earlier.reversion + earlier.innovation * self.tilt),
            self.innovation + gain * self.slope * earlier.innovation,
        )


def whiten(chain: Chain, *, parallel: Parallel) -> Whitening:
    (gain, shift, response, variance), score, precision = in_form(
        parallel, chain, plain=_day_by_day, twin=_in_blocks
    )
    return Whitening(gain, shift, response, jnp.sqrt(variance), score, jnp.maximum(precision, 0))


def _day_by_day(chain: Chain) -> tuple[tuple, Scalar, Scalar]:
    zero = jnp.zeros((), chain.score.dtype)
    start = Message(zero, zero, zero), zero, zero
    (_, score, precision), law = tight_scan(_step_back, start, chain, reverse=True)
    return law, score, precision


@partial(jax.jit, inline=True)  # traced once for each shape
def _in_blocks(chain: Chain) -> tuple[tuple, Scalar, Scalar]:
    zero = jnp.zeros((), chain.score.dtype)
    chain = _for_one_pass(chain)
    last, *earlier = Blocks.of(chain, _BLOCK, reverse=True).columns()
    links = folded(lambda links, day: links.then(Link.of(day)), Link.of(last), earlier)
    later = entering(links, Message(zero, zero, zero), reverse=True)
    blocks = Blocks.of(_for_one_pass(chain), _BLOCK, reverse=True)
    (_, score, precision), law = blocks.scan(_step_back, (later, zero, zero))
    return law, jnp.sum(score), jnp.sum(precision)


def _for_one_pass(chain: Chain) -> Chain:
    """Keep XLA from copying one pass's columns for the next. The other fields are cheap to make."""
    precision, score, drift = stored((chain.precision, chain.score, chain.drift))
    return chain._replace(precision=precision, score=score, drift=drift)


def _step_back(carry: tuple[Message, Scalar, Scalar], day: Chain) -> tuple[tuple, tuple]:
    later, level_score, level_precision = carry
    message = Message(later.precision + day.precision, later.score + day.score, later.tilt)
    growth = 1 + day.innovation * message.precision
    kept = 1 / growth
    score, precision = _level_evidence(day, message, kept)
    earlier = Message(
        day.slope**2 * message.precision / growth,
        day.slope * kept * (message.score - message.precision * day.drift),
        day.slope * kept * (message.tilt - message.precision * day.reversion),
    )
    carry = earlier, level_score + score, level_precision + precision
    return carry, _conditional(day, message, kept)


def _conditional(day: Chain, message: Message, kept: Path) -> tuple[Path, Path, Path, Path]:
    return (
        kept * day.slope,
        kept * (day.drift + day.innovation * message.score),
        kept * (day.reversion + day.innovation * message.tilt),
        kept * day.innovation,
    )


def _level_evidence(day: Chain, message: Message, kept: Path) -> tuple[Path, Path]:
    precision, score, tilt = message
    response = day.reversion + day.innovation * tilt
    rest = tilt - precision * day.reversion
    return (
        kept * (score * response + day.drift * rest),
        -kept * (tilt * response + day.reversion * rest),
    )
