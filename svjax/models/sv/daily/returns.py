"""The likelihood of y under the model's own law."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.laws.law import Sites, Standardized, Symmetric
from svjax.models.sv.daily.interface import (
    BLOCK,
    LOG_CHI_SQUARED,
    DailyLikelihood,
    Expand,
    Expansion,
    Level,
    SigmaCorrection,
    by_block,
)
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.params import Params
from svjax.models.sv.priors import parts_with
from svjax.models.sv.state import State, law_at
from svjax.numerics.gamma import (
    gamma_from_score,
    quick_exp,
    quick_log,
    score_from_gamma,
    score_log_constant,
    score_log_kernel,
)
from svjax.numerics.recursions import Path, Scalar

_USUAL_LOSS = 1.4  # a day's mean of minus its log density


def likelihood_of(data: Data) -> DailyLikelihood:
    return data.likelihood or Returns()


@dataclass(frozen=True, eq=False, repr=False)
class Returns(DailyLikelihood):
    is_of_y: ClassVar[bool] = True

    def given_tau(self, data: Data, state: State, h: Path) -> tuple[Path, Path | None]:
        day, law = standardized(data, state.params, h), law_at(state.params)
        shock = law.errors.shock(day.z, state.tau) if _has_leverage(state.params) else None
        return jnp.where(data.observed, law.log_density_given(state.tau, day, h), 0), shock

    def level(self, data: Data, state: State, typical: Params) -> Level:
        tails, (excess, level) = _tails(typical), first_level(data, state)
        square = jnp.where(data.observed, quick_exp(jnp.minimum(excess - level, 40)), 0)
        # At the right level, the days' pulls on h average one half.
        scale, unit = jnp.ones_like(level), jnp.exp(-tails.lift)
        for _ in range(max(1, tails.newton_steps)):
            standard = square * (unit / scale)
            twice_pull = 2 * tails.pull(standard)[0] * standard
            mean = jnp.where(data.observations > 0, data.mean(twice_pull), 1)
            scale *= mean ** (0.5 / tails.fisher_information)
        imbalance = jnp.where(data.observed, twice_pull / mean - 1, 0)
        found = Level(level + jnp.log(scale), imbalance, 2 * BLOCK)
        if state.tuning.report is None:  # then y never changes
            return found
        return found._replace(overshoots=_overshoots(state.tuning.profile.mean, imbalance, data))

    def information(self, data: Data, params: Params, h: Path, tuning: Array) -> Path:
        rho = Dynamics.of(params.present()).correlation(data.linked)
        own = law_at(params).information(data.measured) + rho**2 / (4 * (1 - rho**2))
        return jnp.where(data.observed, own, 0)

    def expansions(self, data: Data, state: State) -> Expand:
        params = state.params
        if (score := tau_score(state, standardized(data, params, state.h))) is not None:
            score = jnp.where(data.linked, score, 0)

        def around(
            point: Path, sd: Path, _: object, correction: SigmaCorrection | None
        ) -> Expansion:
            day, stretch = standardized(data, params, point), quick_exp(sd / 2)
            found = Errors(day, sd, stretch, data.observed, data.linked, score, correction)
            has_parameters = parts_with(params.present())
            return found if has_parameters else replace(found, for_all=found.at_the_point(params))

        return around


@dataclass(frozen=True)
class Errors(Expansion):
    """With tau integrated out; or under leverage, with its score held."""

    day: Standardized  # at the expansion point; its square is zero if the day is unobserved
    sd: Path  # of h
    stretch: Path  # exp(sd / 2)
    observed: Bool[Array, " n"]
    linked: Bool[Array, " n"]
    tau_score: Path | None
    correction: SigmaCorrection | None = None
    for_all: tuple[Sites, Path] | None = None  # if the law has no parameter

    def lift(self, params: Params) -> Scalar | float:
        """The point is for the errors' scale, which their sd exceeds if the tails are heavy."""
        return _tails(params).lift

    def sites(self, params: Params) -> Sites:
        sites, fall = self.for_all or self.at_the_point(params)
        return sites if self.correction is None else self.correction(sites, fall, params.sigma)

    def at_the_point(self, params: Params) -> tuple[Sites, Path]:
        law, ends = law_at(params), [(-self.sd, self.stretch), (self.sd, 1 / self.stretch)]
        low, high = (
            law.sites(self._at(params, *end), self._gamma(params), quick_log) for end in ends
        )
        precision, score, *shock = jax.tree.map(lambda a, b: (a + b) / 2, low, high)
        fall = (low.precision - high.precision) * self.sd / 2
        precision, score, fall = (jnp.where(self.observed, x, 0) for x in (precision, score, fall))
        return Sites(precision, score, *shock), fall

    def days(self, params: Params, x: Path) -> tuple[Path, Path | None]:
        law, day, gamma = law_at(params), self._at(params, x), self._gamma(params)
        density = law.log_density(day, x + self.lift(params), quick_log) + _USUAL_LOSS
        if gamma is not None and self.tau_score is not None:
            shape = law.errors.tails.tau_shape
            held = score_log_kernel(gamma, shape, quick_log) + score_log_constant(shape)
            density += jnp.where(self.linked, held + self.tau_score**2 / 2, 0)
        shock = law.errors.held_shock(day, gamma)[0] if _has_leverage(params) else None
        return jnp.where(self.observed, density, 0), shock

    def slopes(self, params: Params, x: Path) -> Path:
        sites = law_at(params).sites(self._at(params, x), None, quick_log)
        return jnp.where(self.observed, sites.score, 0)

    def for_tau(self, params: Params, x: Path, tau: Path) -> tuple[Standardized, Path]:
        day, law = self._at(params, x), law_at(params).errors
        if (gamma := self._gamma(params)) is None:
            return day, tau
        return day, law.tails.tau_law(jnp.where(self.observed, law.folded(day), 0), 1.0)[1] / gamma

    def _at(self, params: Params, x: Path, factor: Path | None = None) -> Standardized:
        """`factor` is exp(-x / 2)."""
        factor, lift = quick_exp(-x / 2) if factor is None else factor, self.lift(params)
        return self.day.raised(x + lift, factor * jnp.exp(-lift / 2))

    def _gamma(self, params: Params) -> Path | None:
        """The gamma variate behind tau, if it is held. A score without one gets a hopeless one."""
        if self.tau_score is None:
            return None
        shape = _tails(params).tau_shape
        return jnp.maximum(gamma_from_score(self.tau_score, shape), 1e-30)


def standardized(data: Data, params: Params, h: Path) -> Standardized:
    signed = _has_leverage(params) or any(
        p.needs_sign for p in parts_with(params.present()).values()
    )
    return data.standardized(params.beta, h, signed=signed)


def tau_score(state: State, day: Standardized) -> Path | None:
    """Under leverage tau does not integrate out, so a move holds this nearly normal score instead.

    It is close to independent of the parameters, and the move mixes almost as well.
    """
    if state.tau is None or not _has_leverage(state.params):
        return None
    shape, rate = law_at(state.params).errors.tau_given(day)
    return score_from_gamma(rate / state.tau, shape)


def first_level(data: Data, state: State) -> tuple[Path, Scalar]:
    """The log squared errors over the learnt profile, and the level that their mean gives."""
    profile = state.tuning.profile
    excess = data.residual_log_square(state.params.beta) - profile.mean
    excess += jnp.minimum(profile.variance, 4) / 2
    return excess, data.mean(excess) - LOG_CHI_SQUARED[0]


def _overshoots(profile: Path, imbalance: Path, data: Data) -> Bool[Array, ""]:
    """Whether some stretch of days is far likelier with the profile's peaks cut down."""
    cut = jnp.clip(0.4 * (profile - data.mean(profile)), 0, 1.5)
    fall = 4 * cut / (2 + cut)  # about 2 * log(1 + cut), which would cost a tenth of a step
    gain = by_block(jnp.where(data.observed, fall - (1 + imbalance) * cut * (2 + cut), 0)) / 2
    return jnp.max(gain) > math.log(2 * len(gain))


def _tails(params: Params) -> Symmetric:
    return law_at(params).errors.tails


def _has_leverage(params: Params) -> bool:
    return Dynamics.of(params.present()).has_leverage
