"""The law of the log-variances: an AR(1) or a random walk, with or without leverage.

    h_{t+1} = mu + phi * (h_t - mu) + sigma * eta_{t+1}

Under leverage, eta_{t+1} has the correlation rho with day t's shock (Yu 2005). A day is *linked* if
it has a shock and a tomorrow. What concerns one day takes NumPy arrays too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.models.laws.law import Sites, Values
from svjax.models.parameter import CORRELATION, POSITIVE, REAL
from svjax.models.protocol import Draw
from svjax.numerics.chain import Chain
from svjax.numerics.namespace import namespace
from svjax.numerics.node import cast
from svjax.numerics.priors import Normal
from svjax.numerics.recursions import Path, advanced, delayed

Linked = Bool[Array, " n"]
PARAMETERS = {"mu": REAL, "phi": CORRELATION, "sigma": POSITIVE, "rho": CORRELATION}
TUNED = ["sigma", "phi", "rho"]  # mu needs no proposal: it has a normal law under the sites


class Days(NamedTuple):
    """What a chain takes from the sites. One day's entries give that day's link."""

    precision: Array
    score: Array
    shape: Array  # of the path that the sites are fitted at
    later: Array  # than the first
    tied: Array  # yesterday was linked
    last_shape: Array  # these three are yesterday's
    last_shock: Array | None
    last_shock_slope: Array | None

    @classmethod
    def of(cls, sites: Sites, shape: Path, linked: Linked) -> "Days":
        shock, slope = jax.tree.map(lambda each: delayed(jnp.where(linked, each, 0), 0), sites[2:])
        flags = _later(linked), delayed(linked, False)
        return cls(*sites[:2], shape, *flags, delayed(shape, 0), shock, slope)


class Dynamics(NamedTuple):
    mu: Values  # in a random walk, any level to measure h from
    phi: Values
    sigma: Values
    rho: Values = None
    h0: Any = None  # as in `SV`

    @classmethod
    def of(cls, values: Draw, h0: Any = None) -> "Dynamics":
        return cls(values.get("mu", 0.0), values["phi"], values["sigma"], values.get("rho"), h0)

    @staticmethod
    def start(spread: Array, level: Values, h: Path, inner: Linked) -> dict[str, Values]:
        """For a first guess at h, on the days that have a tomorrow."""
        steps = jnp.where(inner, advanced(h, 0) - h, 0)
        rough = jnp.sqrt(jnp.sum(steps**2) / jnp.maximum(jnp.sum(inner, dtype=h.dtype), 1))
        # sigma is on the high side: a path too stiff to follow the outliers is often rejected.
        sigma = jnp.maximum(0.4 * jnp.exp(0.4 * spread[1]), rough)
        phi = (0.93 + 0.04 * spread[0]) / jnp.maximum(rough, 1)
        return {"mu": level, "phi": phi, "sigma": sigma, "rho": 0.2 * spread[1]}

    @property
    def has_leverage(self) -> bool:
        return self.rho is not None

    @property
    def has_own_start(self) -> bool:
        """Whether h0 has a prior that depends on no parameter."""
        return isinstance(self.h0, Normal)

    def centred(self) -> "Dynamics":
        """Of h less its mean."""
        h0 = self.h0.unchecked(mean=0 * self.phi) if self.has_own_start else self.h0
        return self._replace(mu=0 * self.phi, h0=h0)

    def correlation(self, linked: Values) -> Values:
        """Of each day's shock with tomorrow's innovation."""
        if self.rho is None:
            return namespace(linked, self.phi).zeros_like(linked, dtype=self.phi.dtype)
        return namespace(linked, self.rho).where(linked, self.rho, 0)

    def tomorrow(self, h: Values, shock: Values, linked: Values) -> tuple[Values, Values]:
        """The mean and sd of the next h."""
        mean = self.mu + self.phi * (h - self.mu)
        if self.rho is None:
            return mean, self.sigma
        rho, xp = self.correlation(linked), namespace(h, self.rho)
        push = xp.where(linked, self.sigma * rho * shock, 0)
        return mean + push, self.sigma * xp.sqrt(1 - rho**2)

    def innovation(self, h: Values, following: Values) -> Values:
        """The eta that takes h to the following one."""
        return (following - self.mu - self.phi * (h - self.mu)) / self.sigma

    def innovations(self, h0: Values, h: Path) -> Path:
        return self.innovation(delayed(h, h0), h)

    def next_innovations(self, h: Path, linked: Linked) -> Path:
        """Tomorrow's on each linked day, and zero on the others."""
        return jnp.where(linked, self.innovation(h, advanced(h, 0)), 0)

    @property
    def start_law(self) -> tuple[Values, Values]:
        """The mean and variance of h0."""
        if self.has_own_start:
            return self.h0.mean, self.h0.sd**2
        return self.mu, self.sigma**2 / self.start_tie

    @property
    def start_tie(self) -> Values:
        """The precision with which h0 measures mu, times sigma^2."""
        if self.has_own_start:
            return 0.0
        return (1 - self.phi) * (1 + self.phi) if self.h0 is None else 1 / self.h0

    @property
    def first_variance(self) -> Values:
        """Of h_1, with h0 integrated out."""
        return self.sigma**2 + self.phi**2 * self.start_law[1]

    def start_given(self, first: Values) -> tuple[Values, Values]:
        """The mean and sd of h0, given h_1."""
        mean, variance = self.start_law
        share, surprise = variance / self.first_variance, self.sigma * self.innovation(mean, first)
        return mean + self.phi * share * surprise, self.sigma * jnp.sqrt(share)

    def chain(self, days: Days, origin: Values = 0.0) -> Chain:
        """Of x = h - origin - shape, with h0 integrated out and mu - origin as the level."""
        dtype = days.score.dtype
        first_drift, first_reversion = cast(self._first_mean(origin), dtype)
        phi, reversion = cast((self.phi, 1 - self.phi), dtype)
        slope = jnp.where(days.later, phi, 0)
        drift = jnp.where(days.later, phi * days.last_shape, first_drift) - days.shape
        if self.rho is not None:
            pull = cast(self.sigma * self.rho, dtype)
            slope, drift = slope + pull * days.last_shock_slope, drift + pull * days.last_shock
        reversion = jnp.where(days.later, reversion, first_reversion)
        variances = _by_day(days.later, days.tied, *cast(self._variances, dtype))
        return Chain(days.precision, days.score, slope, drift, reversion, variances)

    def surprises(
        self, centred: Path, shock: Path | None, linked: Linked, shift: Callable = delayed
    ) -> Path:
        """Each day's h less its mean given the day before, for h - mu. h0 is integrated out."""
        expected = self.phi * centred
        if self.rho is not None:
            expected += jnp.where(linked, self.sigma * self.rho * shock, 0)
        return centred - shift(expected, self._first_mean(self.mu)[0])

    def precisions(self, linked: Linked) -> Path:
        """Of those."""
        inverses = (None if each is None else 1 / each for each in self._variances)
        return _by_day(_later(linked), delayed(linked, False), *inverses)

    @property
    def _variances(self) -> tuple[Values, Values, Values]:
        """Of the first day's surprise, of a later one, and of one after a linked day."""
        plain = self.sigma**2
        tied = None if self.rho is None else plain * (1 - self.rho) * (1 + self.rho)
        return self.first_variance, plain, tied

    def _first_mean(self, origin: Values) -> tuple[Values, Values]:
        """(a, b) such that h_1 - origin has the mean a + b * (mu - origin), over all h0."""
        if self.has_own_start:
            return self.phi * (self.h0.mean - origin), 1 - self.phi
        return 0.0, 1.0


def _later(like: Array) -> Array:
    return jnp.arange(len(like), dtype=jnp.int32) > 0


def _by_day(later: Array, tied: Array, first: Values, plain: Values, if_tied: Values) -> Array:
    return jnp.where(later, plain if if_tied is None else jnp.where(tied, if_tied, plain), first)
