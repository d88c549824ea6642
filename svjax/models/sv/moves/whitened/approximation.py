"""The Gaussian approximation to the posterior of h, whatever the parameters.

For any parameters the sites give a Gaussian chain, and so a map from standard normals to a
path. Under the true posterior those normals are nearly independent of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from svjax.models.data import Data
from svjax.models.laws.law import Sites
from svjax.models.sv.daily.interface import Expansion
from svjax.models.sv.dynamics import Days
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.priors import SVPriors
from svjax.numerics.chain import Chain, Whitening, whiten
from svjax.numerics.gamma import quick_log
from svjax.numerics.recursions import Parallel, Path, Scalar, delayed, delayed_apart


class Approximation(NamedTuple):
    """h_t = level + lift + shape_t + x_t, where the lift depends on the law. h0 is integrated out.

    It depends on y, but never on the current h, so a move may hold it fixed.
    """

    model: SVPriors
    data: Data
    level: Scalar  # of the expansion point
    shape: Path  # that point, less its level
    expansion: Expansion

    def origin(self, params: Params) -> Scalar:
        """What mu and h are measured from."""
        return self.level + self.expansion.lift(params)

    def distance(self, params: Params, h: Path) -> Path:
        return h - self.origin(params) - self.shape

    def h(self, params: Params, x: Path) -> Path:
        return self.origin(params) + (self.shape + x)

    def days(self, params: Params) -> Days:
        return Days.of(self.expansion.sites(params), self.shape, self.data.linked)

    def chain(self, params: Params) -> Chain:
        """Of x, for the level mu - origin. It does not depend on mu."""
        return self.model.dynamics(params).chain(self.days(params), self.origin(params))

    def whitening(self, params: Params, *, parallel: Parallel) -> Whitening:
        return whiten(self.chain(params), parallel=parallel)

    def level_law(self, params: Params, score: Scalar, precision: Scalar) -> tuple[Scalar, Scalar]:
        """The mean and sd of mu - origin, given the likelihood that the chain has for it."""
        prior = self.model.prior("mu")
        if not self.model.sampled("mu"):
            return params.mu - self.origin(params), jnp.zeros_like(score)
        spread = 1 + prior.sd**2 * precision
        mean = (prior.mean - self.origin(params) + prior.sd**2 * score) / spread
        return mean, prior.sd / jnp.sqrt(spread)

    def force(
        self, params: Params, whitening: Whitening, *, parallel: Parallel
    ) -> Callable[[Path, Path], Path]:
        """From x and its normals: the slope in those of what the sites miss."""
        pull_back = partial(whitening.pull_back, parallel=parallel)
        if self.model.dynamics(params).has_leverage:
            slope = jax.grad(lambda x: jnp.sum(self._log_kernel(params, x, delayed)))
            return lambda x, normals: pull_back(slope(x)) + normals
        precision, score = self.expansion.sites(params)[:2]  # the law of h cancels
        return lambda x, _: pull_back(self.expansion.slopes(params, x) - score + precision * x)

    def log_excess(self, params: Params, x: Path, normals: Path) -> Path:
        """Each day's part in that density, over the density of the normals behind x.

        It leaves out the log sd of each innovation.
        """
        return self._log_kernel(params, x, delayed_apart) + normals**2 / 2

    def _log_kernel(self, params: Params, x: Path, shift: Callable[..., Path]) -> Path:
        density, shock = self.expansion.days(params, x)
        centred = self.shape + x - (params.mu - self.origin(params))
        dynamics, linked = self.model.dynamics(params), self.data.linked
        surprise = self.data.unpadded(dynamics.surprises(centred, shock, linked, shift))
        return density - 0.5 * surprise**2 * dynamics.precisions(linked)

    def log_volume(self, params: Params, whitening: Whitening) -> Path:
        """What `log_excess` leaves out, together with the log Jacobian of the map."""
        precisions = self.model.dynamics(params).precisions(self.data.linked)
        return self.data.unpadded(0.5 * quick_log(whitening.sd**2 * precisions))


def given_indicators(sweep: Sweep) -> Approximation:
    """The mixture's own chain, which is exact given the indicators."""
    drawn = sweep.indicators
    assert drawn is not None
    level, flat = sweep.data.mean(drawn.value), jnp.zeros_like(sweep.data.y)
    sites = Sites(drawn.precision, drawn.precision * (drawn.value - level))
    if drawn.shock_slope is not None:
        sites = sites._replace(shock=drawn.linear_shock(level), shock_slope=-drawn.shock_slope)
    return Approximation(sweep.model, sweep.data, level, flat, _Exact(sites))


@dataclass(frozen=True)
class _Exact(Expansion):
    fitted: Sites

    def days(self, params: Params, x: Path) -> tuple[Path, Path | None]:
        precision, score, shock, slope = self.fitted
        return x * (score - precision * x / 2), None if shock is None else shock + slope * x
