"""What the moves ask of the data: each day's likelihood of h, and a Gaussian to stand in for it.

That Gaussian is a *site*, as in expectation propagation. It has the slope and curvature that the
true likelihood has on average, one sd either side of an expansion point: the fixed point of a
Gaussian variational fit (Opper and Archambeau 2009). Leverage is linearized in the same way. Sites
only shape proposals, so no posterior depends on them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from svjax.models.data import Data
from svjax.models.laws.law import Sites, Standardized
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.models.sv.tuning import Profile
from svjax.numerics.node import Node
from svjax.numerics.recursions import Parallel, Path, Scalar, affine_recursion

Beta = Float[Array, " k"] | None
LOG_CHI_SQUARED = -1.27, 4.93  # its mean and variance
BLOCK = 32  # days, over which the fit of a learnt profile is tested
_WILD = 8  # in a log square, over those of the days around it
_LEAST_KEPT = 0.2  # of a site's precision


class SigmaCorrection(NamedTuple):
    """How the sites follow sigma, which otherwise stays tied to the normals behind the path.

    If sigma grows by a share, so does a day's variance of h, and its mean by that share of the
    variance times the score. The sites are those of that mean and variance, to first order.
    Their precision is taken to bend in h as it does under normal errors.
    """

    sigma: Scalar  # that the expansion point is for
    limit: Scalar  # of the share

    def __call__(self, sites: Sites, fall: Path, sigma: Scalar) -> Sites:
        """`fall` is minus the slope of the precision in h, times the variance of h."""
        fall *= jnp.clip(sigma / self.sigma - 1, -self.limit, self.limit)
        precision = sites.precision + fall * (0.5 - sites.score)
        precision = jnp.maximum(precision, _LEAST_KEPT * sites.precision)
        return sites._replace(precision=precision, score=sites.score + fall / 2)


class Level(NamedTuple):
    """The level at which a learnt profile of h suits the data, and how well it does."""

    level: Scalar
    imbalance: Path  # about each day's slope there, whose mean is zero if it fits
    variance: Array | float  # of its sum over each block
    overshoots: Array | np.bool_ = np.False_  # a peak that the data lack, which no slope shows
    found: Any = None  # what the search leaves for the expansion there


class Expansion:
    """The days' likelihood of x = h - lift - expansion point."""

    missed: Scalar | float = 0.0  # the variance of what the sites miss, if the law has to say
    fitted: Sites

    def lift(self, params: Params) -> Scalar | float:
        return 0.0

    def sites(self, params: Params) -> Sites:
        return self.fitted

    def possible(self, params: Params, x: Path) -> Bool[Array, " n"] | bool:
        """The days whose density is not zero."""
        return True

    def days(self, params: Params, x: Path) -> tuple[Path, Path | None]:
        """Each day's log likelihood, up to a constant that keeps it small; and its shock."""
        raise NotImplementedError

    def slopes(self, params: Params, x: Path) -> Path:
        """Of those, without leverage. They only shape proposals."""
        return jax.grad(lambda x: jnp.sum(self.days(params, x)[0]))(x)

    def for_tau(self, params: Params, x: Path, tau: Path) -> tuple[Standardized, Path]:
        """If there is a tau: the errors that it is drawn from, and its value before that."""
        raise NotImplementedError


class Origin(NamedTuple):
    """Where an expansion point comes from."""

    params: Params  # that it is for
    fresh: Array | bool = True  # if not, it is the learnt profile at this level
    level: Level | None = None


# From the expansion point and each day's sd of h.
Expand = Callable[[Path, Path, Origin, SigmaCorrection | None], Expansion]


@dataclass(frozen=True, eq=False, repr=False)
class DailyLikelihood(Node):
    is_of_y: ClassVar[bool] = False  # under the model's law, so that its other moves apply
    has_good_sites: ClassVar[bool] = True  # if not, mu is far from normal, and nothing overrelaxes

    def under(self, params: Params) -> Self:
        """For the methods that take no parameters."""
        return self

    def rescaled(self, effect: Path) -> Self:
        """For an h that lacks this part."""
        return self

    def given_tau(self, data: Data, state: State, h: Path) -> tuple[Path, Path | None]:
        """Each day's log likelihood at this h, up to a constant; and under leverage its shock."""
        raise NotImplementedError

    def log_squares(self, data: Data, beta: Beta) -> Path:
        """The log squared errors, or what stands for them."""
        return data.residual_log_square(beta)

    def rough_path(self, data: Data, beta: Beta, parallel: Parallel) -> tuple[Scalar, Path]:
        """A typical log-variance, and a first guess at h, from the data alone."""
        return smoothed_squares(self.log_squares(data, beta), data.observed, parallel)

    def profile(self, state: State) -> Profile:
        """The learnt one, for the parameters that the moves of the path hold."""
        return state.tuning.profile

    def level(self, data: Data, state: State, typical: Params) -> Level:
        """It may depend on the tuning and on beta, but on nothing else in the state."""
        raise NotImplementedError

    def information(self, data: Data, params: Params, h: Path, tuning: Array) -> Path:
        """Each day's, about its h. Only while `tuning` may it depend on the current path."""
        raise NotImplementedError

    def expansions(self, data: Data, state: State) -> Expand:
        raise NotImplementedError


def by_block(values: Path) -> Array:
    return jnp.pad(values, (0, -len(values) % BLOCK)).reshape(-1, BLOCK).sum(axis=1)


def smoothed_squares(log_square: Path, observed: Array, parallel: Parallel) -> tuple[Scalar, Path]:
    """Their level, and the log of their moving average.

    A first path must be smooth. One that follows each day's error has a weight so far above any
    proposal's that the exactness step never leaves it. Only a wild day stands alone, since
    it would lift the average for hundreds of days.
    """
    count = jnp.maximum(jnp.sum(observed.astype(log_square.dtype)), 1)
    log_square = lax.stop_gradient(log_square)
    level = jnp.sum(jnp.where(observed, log_square, 0)) / count - LOG_CHI_SQUARED[0]
    excess = jnp.where(observed, log_square - level, 0)
    around = jnp.max(jnp.stack([jnp.roll(excess, shift) for shift in (-3, -2, 2, 3)]), axis=0)
    wild = excess > jnp.maximum(around, 0) + _WILD
    square = jnp.where(wild, 1, jnp.exp(jnp.clip(excess, -60, 60)))
    return level, level + jnp.where(wild, excess - 2, jnp.log(moving_average(square, 1, parallel)))


def moving_average(values: Path, outside: float, parallel: Parallel) -> Path:
    # A constant would stay out of a batch's axis, and its scans could share no kernel with others.
    decay, end = 0.9 + 0 * values, outside + 0 * values[0]
    before, after = (
        affine_recursion(decay, 0.1 * values, end, parallel=parallel, reverse=reverse)
        for reverse in (False, True)
    )
    return (before + after - 0.1 * values) / 1.9
