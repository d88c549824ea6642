"""The density of a path near an anchor, and the Gaussian chain that stands in for it.

A site is a Gaussian in place of one day's likelihood. It has the slope and curvature that the
true one has on average, one standard deviation either side of the anchor: the fixed point of a
Gaussian variational fit (Opper and Archambeau 2009). Leverage is linearized in the same way.
Sites only shape proposals, so no posterior depends on them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.laws.law import Sites, Standardized
from svjax.models.likelihood import OwnLaw
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.moves.mixture import Indicators
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.state import law_at
from svjax.numerics.gamma import gamma_from_score, quick_log, score_log_constant, score_log_kernel
from svjax.numerics.hints import settled
from svjax.numerics.recursions import Path, Scalar

_ODD_WEIGHT, _EVEN_WEIGHT = 50, 500
_USUAL_LOSS = 1.4  # a day's mean of minus its log density
_LEAST_KEPT = 0.2  # of a site's precision


class Sway(NamedTuple):
    """How the sites follow sigma, which otherwise stays tied to the normals behind the path.

    If sigma grows by a share, so does a day's variance of h, and its mean by that share of the
    variance times the score. The sites are those of that mean and variance, to first order.
    Their precision is taken to bend in h as it does under normal errors.
    """

    sigma: Scalar  # that the anchor is for
    limit: Scalar  # of the share

    def __call__(self, sites: Sites, fall: Path, sigma: Scalar) -> Sites:
        """`fall` is minus the slope of the precision in h, times the variance of h."""
        fall *= jnp.clip(sigma / self.sigma - 1, -self.limit, self.limit)
        precision = sites.precision + fall * (0.5 - sites.score)
        precision = jnp.maximum(precision, _LEAST_KEPT * sites.precision)
        return sites._replace(precision=precision, score=sites.score + fall / 2)


class TrueErrors(NamedTuple):
    """The errors under their `ErrorLaw`, with tau integrated out.

    Under leverage that cannot be done, so tau's nearly normal score is held instead.
    """

    day: Standardized  # at the anchor; its square is zero if the day is unobserved
    sd: Path  # of h
    stretch: Path  # exp(sd / 2)
    observed: Bool[Array, " n"]
    linked: Bool[Array, " n"]
    tau_score: Path | None
    sway: Sway | None = None
    fitted: tuple[Sites, Path] | None = None  # if the law has no parameter, one set serves for all

    @classmethod
    def around(
        cls, anchor: Path, sd: Path, sweep: Sweep, tau_score: Path | None, sway: Sway | None
    ) -> "TrueErrors":
        data, params = sweep.data, sweep.state.params
        day, stretch = settled((sweep.standardized(anchor), jnp.exp(sd / 2)))
        found = cls(day, sd, stretch, data.observed, data.linked, tau_score, sway)
        fixed = not sweep.model.parts
        return found._replace(fitted=found._at_anchor(params)) if fixed else found

    def lift(self, params: Params) -> Scalar | float:
        """The anchor is for the errors' scale, which their sd exceeds if the tails are heavy."""
        tails = law_at(params).errors.tails
        return settled(tails.lift) if tails.has_tau else tails.lift

    def at(self, params: Params, x: Path, factor: Path | None = None) -> Standardized:
        """`factor` is exp(-x / 2)."""
        factor = jnp.exp(-x / 2) if factor is None else factor
        if not isinstance(lift := self.lift(params), float):
            factor *= settled(jnp.exp(-lift / 2))
        return self.day.raised(x + lift, factor)

    def sites(self, params: Params) -> Sites:
        sites, fall = self.fitted or self._at_anchor(params)
        return sites if self.sway is None else self.sway(sites, fall, params.sigma)

    def _at_anchor(self, params: Params) -> tuple[Sites, Path]:
        law, ends = law_at(params), [(-self.sd, self.stretch), (self.sd, 1 / self.stretch)]
        low, high = (
            law.sites(self.at(params, *end), self.gamma(params), quick_log) for end in ends
        )
        precision, score, *shock = jax.tree.map(lambda a, b: (a + b) / 2, low, high)
        fall = (low.precision - high.precision) * self.sd / 2
        precision, score, fall = (jnp.where(self.observed, x, 0) for x in (precision, score, fall))
        return Sites(precision, score, *shock), fall

    def days(self, params: Params, x: Path) -> tuple[Path, Path | None]:
        """Each day's log likelihood, up to a constant that keeps it small; and its shock."""
        law, day, gamma = law_at(params), self.at(params, x), self.gamma(params)
        density = law.log_density(day, x + self.lift(params), quick_log)
        density += _USUAL_LOSS
        if gamma is not None and self.tau_score is not None:
            shape = law.errors.tails.tau_shape
            held = score_log_kernel(gamma, shape, quick_log) + settled(score_log_constant(shape))
            density += jnp.where(self.linked, held + self.tau_score**2 / 2, 0)
        shock = (
            law.errors.held_shock(day, gamma)[0]
            if Dynamics.of(params.present()).has_leverage
            else None
        )
        return jnp.where(self.observed, density, 0), shock

    def gamma(self, params: Params) -> Path | None:
        """The gamma variate behind tau, if it is held. A score without one gets a hopeless one."""
        if self.tau_score is None:
            return None
        shape = law_at(params).errors.tails.tau_shape
        return jnp.maximum(gamma_from_score(self.tau_score, shape), 1e-30)


class OwnDays(NamedTuple):
    """The days under a user's `Likelihood`. Where it is not concave, a site is a mere slope."""

    law: OwnLaw
    anchor: Path
    at_anchor: Path  # each day's log likelihood
    fitted_sites: Sites
    missed: Path  # about the variance of what each site misses

    @classmethod
    def around(cls, anchor: Path, sd: Path, law: OwnLaw) -> "OwnDays":
        sd = jnp.maximum(sd, 1e-3)
        (low, below), (high, above) = (law.days_and_slopes(anchor + x) for x in (-sd, sd))
        precision, score = jnp.maximum((below - above) / (2 * sd), 0), (below + above) / 2
        at_anchor = law.days(anchor)
        odd, even = (high - low) / 2 - sd * score, (high + low + precision * sd**2) / 2 - at_anchor
        parts = at_anchor, precision, score, _ODD_WEIGHT * odd**2 + _EVEN_WEIGHT * even**2
        at_anchor, *sites, missed = settled([jnp.where(jnp.isfinite(p), p, 0) for p in parts])
        return cls(law, anchor, at_anchor, Sites(*sites), missed)

    def lift(self, params: Params) -> float:
        return 0.0

    def sites(self, params: Params) -> Sites:
        return self.fitted_sites

    def days(self, params: Params, x: Path) -> tuple[Path, None]:
        return self.law.days(self.anchor + x) - self.at_anchor, None


class HiddenErrors(NamedTuple):
    """Normal errors that are seen against a normal background of a known variance.

    Their log likelihood is not concave, so the sites take the curvature of Gauss and Newton.
    """

    square: Path  # of y, over its whole variance at the anchor
    share: Path  # the error's part of that variance; zero if the day is unobserved
    rest: Path  # the background's part
    fitted_sites: Sites

    @classmethod
    def around(cls, anchor: Path, sd: Path, data: Data) -> "HiddenErrors":
        assert data.background is not None
        own = jnp.where(data.observed, jnp.exp(anchor), 0)
        weight = 1 / (own + data.background)
        square, share, rest = settled((data.y**2 * weight, own * weight, data.background * weight))

        def expand(growth: Path) -> tuple[Path, Path]:
            shrink = 1 / (rest + share * growth)
            part, score = share * growth * shrink, square * shrink
            return part**2 * score, part * (score - 1)

        below, above = expand(jnp.exp(-sd)), expand(jnp.exp(sd))
        precision, score = settled([(a + b) / 4 for a, b in zip(below, above, strict=True)])
        return cls(square, share, rest, Sites(precision, score))

    def lift(self, params: Params) -> float:
        return 0.0

    def sites(self, params: Params) -> Sites:
        return self.fitted_sites

    def days(self, params: Params, x: Path) -> tuple[Path, None]:
        ratio = self.rest + self.share * jnp.exp(jnp.minimum(x, 60))
        return -0.5 * (quick_log(ratio) + self.square * (1 / ratio - 1)), None


class MixtureErrors(NamedTuple):
    """The errors of the approximate sampler. Given the indicators and tau, the sites are exact."""

    exact_sites: Sites

    @classmethod
    def around(cls, anchor: Path, drawn: Indicators) -> "MixtureErrors":
        score = drawn.precision * (drawn.value - anchor)
        if drawn.shock_slope is None:
            return cls(Sites(drawn.precision, score))
        shock = drawn.linear_shock(anchor)
        return cls(Sites(drawn.precision, score, shock, -drawn.shock_slope))

    def lift(self, params: Params) -> float:
        return 0.0

    def sites(self, params: Params) -> Sites:
        return self.exact_sites

    def days(self, params: Params, x: Path) -> tuple[Path, Path | None]:
        precision, score, shock, slope = self.exact_sites
        return x * (
            score - precision * x / 2
        ), None if shock is None or slope is None else shock + slope * x


Errors = TrueErrors | OwnDays | HiddenErrors | MixtureErrors
