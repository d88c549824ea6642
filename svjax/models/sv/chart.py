"""Coordinates in which the posterior of h is nearly standard normal, whatever the parameters.

For any parameters the sites give a Gaussian chain, and so a map from standard normal noise to a
path. Under the true posterior that noise is nearly independent of the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp

from svjax.models.sv.priors import SVPriors
from svjax.models.sv.sites import MixtureErrors, TrueErrors
from svjax.models.sv.state import Params
from svjax.numerics.gamma import quick_log
from svjax.numerics.hints import settled
from svjax.numerics.priors import Fixed
from svjax.numerics.recursions import Path, Scalar, delayed
from svjax.numerics.whitening import Chain, Whitening, whiten


class Chart(NamedTuple):
    """h_t = level + lift + shape_t + x_t, where the lift depends on nu. h0 is integrated out.

    A chart depends on y, but never on the current h, so a move may hold it fixed.
    """

    model: SVPriors
    level: Scalar
    shape: Path
    errors: TrueErrors | MixtureErrors

    def origin(self, params: Params) -> Scalar:
        """What mu and h are measured from."""
        return self.level + self.errors.lift(params.nu)

    def distance(self, params: Params, h: Path) -> Path:
        return h - self.origin(params) - self.shape

    def h(self, params: Params, x: Path) -> Path:
        return self.origin(params) + (self.shape + x)

    def whitening(self, params: Params, *, parallel: bool) -> Whitening:
        """Of x, for the level mu - origin. It does not use `params.mu`."""
        sites, ones = self.errors.sites(params.nu), jnp.ones_like(self.shape)
        slope, drift = params.phi * ones, params.phi * self.shape
        if params.rho is not None and sites.shock is not None and sites.shock_slope is not None:
            pull = jnp.where(self.errors.linked, params.sigma * params.rho, 0)
            slope, drift = slope + pull * sites.shock_slope, drift + pull * sites.shock
        chain = Chain(
            sites.precision,
            sites.score,
            slope=delayed(slope, 0),
            drift=delayed(drift, 0) - self.shape,
            reversion=delayed((1 - params.phi) * ones, 1),
            innovation=self._innovation(params),
        )
        return whiten(chain, parallel=parallel)

    def level_law(self, params: Params, whitening: Whitening) -> tuple[Scalar, Scalar]:
        """The mean and sd of mu - origin under the sites, with x integrated out."""
        prior, score, precision = self.model.mu, whitening.level_score, whitening.level_precision
        if isinstance(prior, Fixed):
            return prior.value - self.origin(params), jnp.zeros_like(score)
        spread = 1 + prior.sd**2 * precision
        mean = (prior.mean - self.origin(params) + prior.sd**2 * score) / spread
        return mean, prior.sd / jnp.sqrt(spread)

    def log_kernel(self, params: Params, x: Path) -> Path:
        """Each day's part in log p(y, h | parameters), less the log sd of its innovation."""
        density, shock = self.errors.days(params.nu, x)
        centred = self.shape + x - (params.mu - self.origin(params))
        expected = params.phi * centred
        if params.rho is not None and shock is not None:
            expected += jnp.where(self.errors.linked, params.sigma * params.rho * shock, 0)
        surprise = centred - delayed(expected, 0)
        return density - 0.5 * surprise**2 * self._innovation(params, power=-1)

    def log_volume(self, params: Params, whitening: Whitening) -> Path:
        """What `log_kernel` leaves out, together with the log Jacobian of the map."""
        return 0.5 * quick_log(whitening.sd**2 * self._innovation(params, power=-1))

    def _innovation(self, params: Params, power: int = 1) -> Path:
        """The variance of each day's h given the day before, to a power."""
        plain = params.sigma**2
        tied = plain if params.rho is None else plain * (1 - params.rho) * (1 + params.rho)
        variances = plain, tied, self.model.first_variance(params)
        plain, tied, first = settled([variance**power for variance in variances])
        if params.rho is None:
            return delayed(jnp.full_like(self.shape, plain), first)
        return delayed(jnp.where(self.errors.linked, tied, plain), first)
