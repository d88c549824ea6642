"""Coordinates in which the posterior of h is nearly standard normal, whatever the parameters.

For any parameters the sites give a Gaussian chain, and so a map from standard normals to a
path. Under the true posterior those normals are nearly independent of the parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.sv.moves.whitened.sites import Errors
from svjax.models.sv.params import Params
from svjax.models.sv.priors import SVPriors
from svjax.numerics.gamma import quick_log
from svjax.numerics.hints import settled
from svjax.numerics.recursions import Parallel, Path, Scalar, delayed
from svjax.numerics.whitening import Chain, Whitening, whiten


class Chart(NamedTuple):
    """h_t = level + lift + shape_t + x_t, where the lift depends on nu. h0 is integrated out.

    A chart depends on y, but never on the current h, so a move may hold it fixed.
    """

    model: SVPriors
    data: Data
    level: Scalar  # of the anchor
    shape: Path  # the anchor, less its level
    errors: Errors

    def origin(self, params: Params) -> Scalar:
        """What mu and h are measured from."""
        return self.level + self.errors.lift(params)

    def distance(self, params: Params, h: Path) -> Path:
        return h - self.origin(params) - self.shape

    def h(self, params: Params, x: Path) -> Path:
        return self.origin(params) + (self.shape + x)

    def whitening(self, params: Params, *, parallel: Parallel) -> Whitening:
        """Of x, for the level mu - origin. It does not depend on mu."""
        sites = self.errors.sites(params)
        first_drift, first_reversion = self.model.first_mean(params.phi, self.origin(params))
        slope = _after_first(params.phi, 0, self.shape)
        drift = delayed(params.phi * self.shape, first_drift)
        if params.rho is not None and sites.shock is not None and sites.shock_slope is not None:
            pull = jnp.where(self.data.linked, params.sigma * params.rho, 0)
            slope, drift = (
                slope + delayed(pull * sites.shock_slope, 0),
                drift + delayed(pull * sites.shock, 0),
            )
        chain = Chain(
            sites.precision,
            sites.score,
            slope=slope,
            drift=drift - self.shape,
            reversion=_after_first(1 - params.phi, first_reversion, self.shape),
            innovation=self._innovation(params),
        )
        return whiten(chain, parallel=parallel)

    def level_law(self, params: Params, whitening: Whitening) -> tuple[Scalar, Scalar]:
        """The mean and sd of mu - origin under the sites, with x integrated out."""
        prior, score, precision = (
            self.model.prior("mu"),
            whitening.level_score,
            whitening.level_precision,
        )
        if not self.model.sampled("mu"):
            return params.mu - self.origin(params), jnp.zeros_like(score)
        spread = 1 + prior.sd**2 * precision
        mean = (prior.mean - self.origin(params) + prior.sd**2 * score) / spread
        return mean, prior.sd / jnp.sqrt(spread)

    def slope(self, params: Params, x: Path) -> Path:
        """Of log p(y, h | parameters), in x."""
        return jax.grad(lambda x: jnp.sum(self._log_kernel(params, x, delayed)))(x)

    def log_excess(self, params: Params, x: Path, normals: Path) -> Path:
        """Each day's part in that density, over the density of the normals behind x.

        It leaves out the log sd of each innovation.
        """
        shift = delayed if params.rho is None else _delayed_apart
        return self._log_kernel(params, x, shift) + normals**2 / 2

    def _log_kernel(self, params: Params, x: Path, shift: Callable[..., Path]) -> Path:
        density, shock = self.errors.days(params, x)
        centred = self.shape + x - (params.mu - self.origin(params))
        expected = params.phi * centred
        if params.rho is not None and shock is not None:
            expected += jnp.where(self.data.linked, params.sigma * params.rho * shock, 0)
        first, _ = self.model.first_mean(params.phi, params.mu)
        surprise = self.data.unpadded(centred - shift(expected, first))
        return density - 0.5 * surprise**2 * self._innovation(params, power=-1)

    def log_volume(self, params: Params, whitening: Whitening) -> Path:
        """What `log_excess` leaves out, together with the log Jacobian of the map."""
        return self.data.unpadded(
            0.5 * quick_log(whitening.sd**2 * self._innovation(params, power=-1))
        )

    def _innovation(self, params: Params, power: int = 1) -> Path:
        """The variance of each day's h given the day before, to a power."""
        plain = params.sigma**2
        tied = plain if params.rho is None else plain * (1 - params.rho) * (1 + params.rho)
        variances = plain, tied, self.model.first_variance(params)
        plain, tied, first = settled([variance**power for variance in variances])
        if params.rho is None:
            return _after_first(plain, first, self.shape)
        return _after_first(
            jnp.where(delayed(self.data.linked, False), tied, plain), first, self.shape
        )


def _after_first(later: Array, first: Scalar | float, like: Path) -> Path:
    return jnp.where(jnp.arange(len(like), dtype=jnp.int32) > 0, later, first)


def _delayed_apart(path: Path, first: Scalar | float) -> Path:
    """XLA does not vectorize a loop that holds both a shift and costly work."""
    return settled(delayed(settled(path), first))
