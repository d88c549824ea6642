"""A scalar Gaussian Markov chain with a Gaussian likelihood: its posterior, draws and evidence.

A backward information filter (Mayne 1966) sums up the later days' data, and a forward pass gives
each state from the one before. That is the banded Cholesky solve of Rue (2001), written in
variances, so that nothing cancels as the innovations' variance goes to zero. The level is carried
as an unknown regressor (de Jong 1991). Runs of days join as in Särkkä and García-Fernández (2021),
which gives the parallel twin.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from svjax.numerics.blocks import Blocks, entering, folded
from svjax.numerics.node import cast
from svjax.numerics.recursions import (
    Parallel,
    Path,
    Scalar,
    advanced,
    affine_recursion,
    delayed,
    in_form,
    in_rows,
    recursion,
)
from svjax.numerics.xla.hints import stored, tight_scan

_BLOCK = 8  # days, in a twin
_VECTOR = 32  # on a CPU, blocks come in multiples of this; XLA does not vectorize shorter loops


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

    def pinned(self, days: Bool[Array, " n"], x: Path, level: Scalar) -> "Chain":
        """Given x on these days and this level, which cuts the chain into independent blocks."""
        pull = jnp.where(days, self.slope / self.innovation, 0)
        return Chain(
            self.precision + advanced(pull * self.slope, 0),
            self.score + advanced(pull * (x - self.drift - self.reversion * level), 0),
            jnp.where(days, 0, self.slope),
            jnp.where(days, x, self.drift),
            jnp.where(days, 0, self.reversion),
            jnp.where(days, 0, self.innovation),
        )


class Whitening(NamedTuple):
    """The posterior as x_t = gain_t * x_{t-1} + shift_t + response_t * m + sd_t * normal_t."""

    gain: Path
    shift: Path
    response: Path
    sd: Path
    level_score: Scalar  # m has the log likelihood level_score * m - level_precision * m^2 / 2
    level_precision: Scalar

    def path(self, level: Scalar, normals: Path, *, parallel: Parallel) -> Path:
        """A draw of x, for standard normals. Zeros give the mean."""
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
    """The log likelihood of later data: (score + tilt * m) * x - precision * x^2 / 2."""

    precision: Array
    score: Array
    tilt: Array


class Evidence(NamedTuple):
    """The log likelihood with x integrated out: constant + score * m - precision * m^2 / 2."""

    constant: Array
    score: Array
    precision: Array


class _Run(NamedTuple):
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
    def of(cls, day: Chain) -> "_Run":
        zero = jnp.zeros_like(day.score)
        (own, _, _), law = _step_back((Message(zero, zero, zero), zero, zero), day)
        return cls(*own, *law)

    def __call__(self, later: Message) -> Message:
        gain = self.slope * (1 / (1 + self.innovation * later.precision))  # all share one division
        return Message(
            self.precision + gain * self.slope * later.precision,
            self.score + gain * (later.score - later.precision * self.drift),
            self.tilt + gain * (later.tilt - later.precision * self.reversion),
        )

    def then(self, earlier: "_Run") -> "_Run":
        gain = self.slope * (1 / (1 + earlier.innovation * self.precision))
        return _Run(
            *earlier(Message(*self[:3])),
            gain * earlier.slope,
            self.drift + gain * (earlier.drift + earlier.innovation * self.score),
            self.reversion + gain * (earlier.reversion + earlier.innovation * self.tilt),
            self.innovation + gain * self.slope * earlier.innovation,
        )


def whiten(chain: Chain, *, parallel: Parallel) -> Whitening:
    (gain, shift, response, variance), score, precision = in_form(
        parallel, chain, plain=_in_pairs, twin=_in_blocks
    )
    return Whitening(gain, shift, response, jnp.sqrt(variance), score, jnp.maximum(precision, 0))


def messages(chain: Chain, *, parallel: Parallel) -> Message:
    """What each day's own and later data say of its x."""
    return _with_day(_later(_Run.of(chain), parallel), chain)


def evidence(
    days: PyTree, link: Callable[[PyTree], Chain], *, parallel: Parallel, dtype: DTypeLike = "f4"
) -> Evidence:
    """Of the chain that `link` makes of `days`, one by one. Many links can share the days' layout.

    All blocks of days are filtered at once, in `dtype`, since their sums are short. Zeros must
    give a day without data.
    """
    whole = days[0].dtype

    def extend(block: tuple[_Run, Evidence], day: PyTree) -> tuple[_Run, Evidence]:
        return _after_day(block, link(day))

    def summed(blocks: Callable, days: PyTree) -> Evidence:
        runs, within = cast(blocks(extend, cast(days, dtype)), whole)
        between = _integrated(runs, _later(runs, parallel))
        return Evidence(*(jnp.sum(a + b) for a, b in zip(within, between, strict=True)))

    plain, twin = (partial(summed, blocks) for blocks in (_long_blocks, _short_blocks))
    return in_form(parallel, days, plain=plain, twin=twin)


def _in_pairs(chain: Chain) -> tuple[tuple, Scalar, Scalar]:
    """A loop waits for each precision's division. With two days joined, it waits half as often."""

    def pair(carry: tuple[Message, Scalar, Scalar], rows: Chain) -> tuple[tuple, tuple]:
        first, second = (Chain(*day) for day in zip(*rows, strict=True))
        precision = _precision_before(first, second, carry[0].precision)
        carry, later_law = _step_back(carry, second)
        (message, *level), law = _step_back(carry, first)
        laws = jax.tree.map(lambda *both: jnp.stack(both), law, later_law)
        return (message._replace(precision=precision), *level), laws

    zero = jnp.zeros((), chain.score.dtype)
    start = Message(zero, zero, zero), zero, zero
    step, days = (pair, rows) if (rows := in_rows(chain, 2)) else (_step_back, chain)
    (_, score, precision), law = tight_scan(step, start, days, reverse=True)
    return jax.tree.map(jnp.ravel, law), score, precision


def _precision_before(first: Chain, second: Chain, later: Scalar) -> Scalar:
    """That of two steps back, as one ratio. It is scaled by `unit`, so that it cannot overflow."""
    unit = 1 / (1 + second.innovation * second.precision)
    growth = 1 + second.innovation * unit * later
    between = second.slope**2 * unit * (second.precision + later) + first.precision * growth
    return first.slope**2 * between / (growth + first.innovation * between)


@partial(jax.jit, inline=True)  # traced once for each shape
def _in_blocks(chain: Chain) -> tuple[tuple, Scalar, Scalar]:
    zero = jnp.zeros((), chain.score.dtype)
    chain = _for_one_pass(chain)
    last, *earlier = Blocks.of(chain, _BLOCK, reverse=True).columns()
    runs = folded(lambda runs, day: runs.then(_Run.of(day)), _Run.of(last), earlier)
    later = entering(runs, Message(zero, zero, zero), reverse=True)
    blocks = Blocks.of(_for_one_pass(chain), _BLOCK, reverse=True)
    (_, score, precision), law = blocks.scan(_step_back, (later, zero, zero))
    return law, jnp.sum(score), jnp.sum(precision)


def _for_one_pass(chain: Chain) -> Chain:
    """Keep XLA from copying one pass's columns for the next. The other fields are cheap to make."""
    precision, score, drift = stored((chain.precision, chain.score, chain.drift))
    return chain._replace(precision=precision, score=score, drift=drift)


def _step_back(carry: tuple[Message, Scalar, Scalar], day: Chain) -> tuple[tuple, tuple]:
    """One day of the filter. It gives the law of that day's x, given the one before."""
    later, level_score, level_precision = carry
    precision, score, tilt = message = _with_day(later, day)
    growth = 1 + day.innovation * precision
    kept = 1 / growth
    gained = _integrated(day, message)
    earlier = Message(
        day.slope**2 * precision / growth,
        day.slope * kept * (score - precision * day.drift),
        day.slope * kept * (tilt - precision * day.reversion),
    )
    law = day.slope, day.drift + day.innovation * score, day.reversion + day.innovation * tilt
    carry = earlier, level_score + gained.score, level_precision + gained.precision
    return carry, tuple(kept * each for each in (*law, day.innovation))


def _with_day(later: Message, day: Chain) -> Message:
    return Message(later.precision + day.precision, later.score + day.score, later.tilt)


def _integrated(law: Chain | _Run, message: Message) -> Evidence:
    """The message, averaged over the law that x has if the x before it is zero."""
    (precision, score, tilt), (drift, reversion, innovation) = message, law[-3:]
    growth = 1 + innovation * precision
    kept, response, rest = 1 / growth, reversion + innovation * tilt, tilt - precision * reversion
    squares = drift * (2 * score - precision * drift) + innovation * score**2
    return Evidence(
        (kept * squares - jnp.log(growth)) / 2,
        kept * (score * response + drift * rest),
        -kept * (tilt * response + reversion * rest),
    )


def _later(runs: _Run, parallel: Parallel) -> Message:
    """For each run, the message of those after it."""
    none = Message(*[jnp.zeros_like(runs.score[0])] * 3)
    found = recursion(runs, none, parallel=parallel, reverse=True)
    return Message(*(advanced(each, 0) for each in found))


def _long_blocks(extend: Callable, days: PyTree) -> tuple[_Run, Evidence]:
    """About sqrt(n) of them."""
    n = len(days[0])
    count = _VECTOR * math.ceil(math.sqrt(n) / _VECTOR)
    places = jax.tree.map(lambda each: jnp.pad(each, (0, -n % count)).reshape(count, -1).T, days)
    start = _no_days(places[0][0])
    return tight_scan(lambda *both: (extend(*both), None), start, places, reverse=True)[0]


def _short_blocks(extend: Callable, days: PyTree) -> tuple[_Run, Evidence]:
    columns = Blocks.of(days, _BLOCK).columns()
    return folded(extend, _no_days(columns[0][0]), columns[::-1])


def _no_days(like: Array) -> tuple[_Run, Evidence]:
    zero = jnp.zeros_like(like)
    return _Run(zero, zero, zero, zero + 1, zero, zero, zero), Evidence(zero, zero, zero)


def _after_day(block: tuple[_Run, Evidence], day: Chain) -> tuple[_Run, Evidence]:
    """The block with one more day in front."""
    run, so_far = block
    message, zero = _with_day(Message(*run[:3]), day), jnp.zeros_like(day.score)
    longer = _Run(*message, *run[3:]).then(_Run(zero, zero, zero, *day[2:]))
    return longer, jax.tree.map(jnp.add, so_far, _integrated(day, message))
