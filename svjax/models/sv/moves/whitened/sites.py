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
from svjax.models.sv.moves.mixture import Indicators
from svjax.numerics.gamma import (
    gamma_from_score,
    quick_log,
    score_log_constant,
    score_log_kernel,
    student_log_constant,
)
from svjax.numerics.hints import settled
from svjax.numerics.recursions import Path, Scalar


class Sites(NamedTuple):
    """For x, h's distance from the anchor: the log likelihood score * x - precision * x^2 / 2,
    and under leverage the day's normal shock, shock + shock_slope * x."""

    precision: Path
    score: Path
    shock: Path | None
    shock_slope: Path | None


class TrueErrors(NamedTuple):
    """The errors under their true law, with tau integrated out.

    Under leverage that cannot be done, so tau's nearly normal score is held instead.
    """

    square: Path  # the squared error over exp(anchor); zero if the day is unobserved
    size: Path | None  # under leverage, the error over exp(anchor / 2)
    stretch: Path  # exp(sd / 2), for the sd of h
    observed: Bool[Array, " n"]
    linked: Bool[Array, " n"]  # the day is observed and has a tomorrow
    tau_score: Path | None
    fitted_sites: Sites | None = None  # without nu, one set serves all parameters

    def lift(self, nu: Scalar | None) -> Scalar | float:
        """The anchor is for the errors' scale, which their sd exceeds if the tails are heavy."""
        return 0.0 if nu is None else -jnp.log1p(-2 / nu)

    def sites(self, nu: Scalar | None) -> Sites:
        if self.fitted_sites is not None:
            return self.fitted_sites
        below, above = (self._expand(nu, factor) for factor in (self.stretch, 1 / self.stretch))
        return jax.tree.map(lambda a, b: (a + b) / 2, below, above)

    def days(self, nu: Scalar | None, x: Path) -> tuple[Path, Path | None]:
        """Each day's log likelihood, up to a constant that keeps it small; and its shock."""
        factor = jnp.exp(-x / 2)
        square = self.square * factor**2
        if nu is None:
            density = -0.5 * (x + square - self.square)
        else:
            constant = student_log_constant(nu) - self.lift(nu) / 2 + 1.5
            density = constant - x / 2 - (nu + 1) / 2 * quick_log(1 + square / nu)
        if self.tau_score is not None and nu is not None:
            shape = (nu + 1) / 2
            held = score_log_kernel(self.gamma(nu), shape, quick_log) + score_log_constant(shape)
            density += jnp.where(self.linked, held + self.tau_score**2 / 2, 0)
        return jnp.where(self.observed, density, 0), self._shock(nu, factor)

    def gamma(self, nu: Scalar) -> Path:
        """The gamma variate behind tau. A score that has none is given a hopeless one."""
        assert self.tau_score is not None
        return jnp.maximum(gamma_from_score(self.tau_score, (nu + 1) / 2), 1e-30)

    def _shock(self, nu: Scalar | None, factor: Path) -> Path | None:
        if self.size is None or nu is None:
            return None if self.size is None else self.size * factor
        return self.size * factor * jnp.sqrt(2 * self.gamma(nu) / (nu + self.square * factor**2))

    def _expand(self, nu: Scalar | None, factor: Path) -> Sites:
        """The expansion at the x for which exp(-x / 2) is `factor`."""
        square = self.square * factor**2
        damping = 1.0 if nu is None else nu / (nu + square)
        pull = square / 2 if nu is None else (1 + 1 / nu) / 2 * square * damping
        score, shock = jnp.where(self.observed, pull - 0.5, 0), self._shock(nu, factor)
        return Sites(pull * damping, score, shock, None if shock is None else -shock * damping / 2)


class HiddenErrors(NamedTuple):
    """Normal errors that are seen against a normal background of a known variance.

    Their log likelihood is not concave, so the sites take the curvature of Gauss and Newton.
    """

    square: Path  # of y, over its whole variance at the anchor
    share: Path  # the error's part of that variance; zero if the day is unobserved
    rest: Path  # the background's part
    fitted_sites: Sites
    linked: Bool[Array, " n"]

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
        return cls(square, share, rest, Sites(precision, score, None, None), data.observed)

    def lift(self, nu: Scalar | None) -> float:
        return 0.0

    def sites(self, nu: Scalar | None) -> Sites:
        return self.fitted_sites

    def days(self, nu: Scalar | None, x: Path) -> tuple[Path, None]:
        ratio = self.rest + self.share * jnp.exp(jnp.minimum(x, 60))
        return -0.5 * (quick_log(ratio) + self.square * (1 / ratio - 1)), None


class MixtureErrors(NamedTuple):
    """The errors of the approximate sampler. Given the indicators and tau, the sites are exact."""

    exact_sites: Sites
    linked: Bool[Array, " n"]

    @classmethod
    def around(cls, anchor: Path, drawn: Indicators, linked: Bool[Array, " n"]) -> "MixtureErrors":
        score = drawn.precision * (drawn.value - anchor)
        if drawn.shock_slope is None:
            return cls(Sites(drawn.precision, score, None, None), linked)
        shock = drawn.linear_shock(anchor)
        return cls(Sites(drawn.precision, score, shock, -drawn.shock_slope), linked)

    def lift(self, nu: Scalar | None) -> float:
        return 0.0

    def sites(self, nu: Scalar | None) -> Sites:
        return self.exact_sites

    def days(self, nu: Scalar | None, x: Path) -> tuple[Path, Path | None]:
        precision, score, shock, slope = self.exact_sites
        return x * (
            score - precision * x / 2
        ), None if shock is None or slope is None else shock + slope * x
