"""A realized measure m of a day's variance, beside its y. For the day's error z,

    log m = bias + h + sign * z / sqrt(1 + z^2) + size * log(1 + z^2) + sd * u

with u standard normal. That is the realized SV of Takahashi, Omori and Watanabe (2009), with
two terms after the idea of Hansen, Huang and Shek (2012).
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.laws.law import ErrorLaw, Law, Log, Sites, Standardized, Values
from svjax.models.parameter import POSITIVE, REAL, Parameter
from svjax.numerics.namespace import namespace
from svjax.numerics.priors import Realized

NOT_NEGATIVE = "It must be a variance, and not its log. Mark a day without one with NaN or zero."
COEFFICIENTS, SD = ["realized_bias", "realized_sign", "realized_size"], "realized_sd"


@dataclass(frozen=True, eq=False, repr=False)
class Measured(Law):
    inner: ErrorLaw
    bias: Values
    sign: Values
    size: Values
    sd: Values

    title: ClassVar[str] = "a realized measure"
    parameters: ClassVar[Mapping[str, Parameter]] = dict.fromkeys(COEFFICIENTS, REAL) | {
        SD: POSITIVE
    }
    families: ClassVar[tuple[type, ...]] = (Realized,)
    layer: ClassVar[int] = 2
    widths: ClassVar[Mapping[str, float]] = {
        "sigma": 0.4,
        "phi": 0.5,
        "rho": 0.5,
        "nu": 2,
    } | dict.fromkeys(parameters, 0.12)
    has_sides: ClassVar[bool] = True
    needs_sign: ClassVar[bool] = True

    @classmethod
    def on(cls, inner: ErrorLaw, values: Mapping[str, Values]) -> "Measured":
        return cls(inner, *(values[name] for name in cls.parameters))

    @classmethod
    def priors(cls, given: Realized) -> dict[str, Any]:
        return dict(zip(cls.parameters, given.fields().values(), strict=True))

    @classmethod
    def start(cls, spread: Array, day: Standardized) -> dict[str, Values]:
        count = jnp.maximum(jnp.sum(day.measured, dtype=day.gap.dtype), 1)
        bias = jnp.sum(jnp.where(day.measured, day.gap, 0)) / count
        return dict(zip(cls.parameters, (bias, 0, 0, 0.7 + 0.1 * spread[1]), strict=True))

    @classmethod
    def completed(cls, given: Mapping[str, Values]) -> Mapping[str, Values]:
        if SD not in given:
            raise ValueError(f"A realized measure needs {SD}. Pass that too.")
        return dict.fromkeys(COEFFICIENTS, 0) | dict(given)

    @property
    def errors(self) -> ErrorLaw:
        return self.inner

    @property
    def resolution(self) -> Values:
        return self.sd

    def log_density(self, day: Standardized, h: Values, log: Log = None) -> Values:
        return self.inner.log_density(day, h, log) + self._log_density_of_measure(day, log)

    def log_density_given(self, tau: Values, day: Standardized, h: Values) -> Values:
        return self.inner.log_density_given(tau, day, h) + self._log_density_of_measure(day)

    def sites(self, day: Standardized, gamma: Values = None, log: Log = None) -> Sites:
        """The measure's part has the curvature of Gauss and Newton."""
        precision, score, *shock = sites = self.inner.sites(day, gamma, log)
        if day.gap is None:
            return sites
        slope = self._weight(day) - day.z / 2 * self._slope_in_z(day)
        return Sites(precision + slope**2, score + self.miss(day, log) * slope, *shock)

    def information(self, measured: Values) -> Values:
        slope_squared = (1 - 0.34 * self.size) ** 2 + 0.07 * self.size**2  # its mean for a normal z
        return self.inner.information(measured) + jnp.where(measured, slope_squared / self.sd**2, 0)

    def further_terms(self, day: Standardized) -> list[tuple[Values, Values]]:
        return [(-self.miss(day), self._slope_in_z(day))]

    def draw_gap(self, z: Values, normal: Callable[[], Values]) -> Values:
        return self._mean(Standardized(z**2, z)) + self.sd * normal()

    def miss(self, day: Standardized, log: Log = None) -> Values:
        """The day's u. It is zero on a day without a measure, as are the slopes."""
        return self._weight(day) * (day.gap - self._mean(day, log))

    def _mean(self, day: Standardized, log: Log = None) -> Values:
        sign, size = regressors(day, log)
        return self.bias + self.sign * sign + self.size * size

    def _log_density_of_measure(self, day: Standardized, log: Log = None) -> Values:
        if day.gap is None:
            return 0.0
        xp = namespace(day.gap, self.sd)
        constant = xp.where(day.measured, xp.log(self.sd) + 0.5 * math.log(2 * math.pi), 0)
        return -0.5 * self.miss(day, log) ** 2 - constant

    def _slope_in_z(self, day: Standardized) -> Values:
        """Of the mean, in units of sd."""
        inverse = 1 / (1 + day.square)
        root = namespace(inverse).sqrt(inverse)
        return self._weight(day) * inverse * (self.sign * root + 2 * self.size * day.z)

    def _weight(self, day: Standardized) -> Values:
        return namespace(day.gap, self.sd).where(day.measured, 1 / self.sd, 0)


def regressors(day: Standardized, log: Log = None) -> tuple[Values, Values]:
    """What `sign` and `size` multiply."""
    xp = namespace(day.square)
    return day.z / xp.sqrt(1 + day.square), (log or xp.log)(1 + day.square)
