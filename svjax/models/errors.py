"""The law of a day's error, given its log-variance h. It takes NumPy or JAX arrays.

The error z has mean 0 and variance 1, and follows the skewed t of Hansen (1994):

    z = (sqrt(tau) * v - a) / b

tau is inverse gamma, or one without nu. v is a standard normal stretched by 1 + skew above zero and
by 1 - skew below it. The *shock*, which moves h under leverage, is v standardized.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from svjax.models.measure import MeasureLaw, Standardized, Values
from svjax.numerics.gamma import student_log_constant
from svjax.numerics.namespace import namespace

_NORMAL_CONSTANT = -0.5 * math.log(2 * math.pi)


class Sites(NamedTuple):
    """For a small change x in h: the log likelihood score * x - precision * x^2 / 2, and under
    leverage the day's shock, shock + shock_slope * x."""

    precision: Values
    score: Values
    shock: Values | None = None
    shock_slope: Values | None = None


class Side(NamedTuple):
    """The shock on one side of its mode: a normal density, times exp(log_weight)."""

    log_weight: Values
    mean: Values
    sd: Values


class ErrorLaw(NamedTuple):
    """Make it with `of`. Its parameters may be arrays, such as one value for each particle."""

    nu: Values | None = None
    skew: Values | None = None
    measure: MeasureLaw | None = None
    log_constant: Values = _NORMAL_CONSTANT  # of the density
    a: Values = 0.0
    b: Values = 1.0

    @classmethod
    def of(cls, parameters: Mapping[str, Any]) -> "ErrorLaw":
        nu, skew, measure = parameters.get("nu"), parameters.get("skew"), MeasureLaw.of(parameters)
        constant = _NORMAL_CONSTANT if nu is None else student_log_constant(nu)  # type: Values
        if skew is None:
            return cls(nu, None, measure, constant)
        xp = namespace(nu, skew)
        a = (
            4
            * skew
            * (math.exp(constant) if nu is None else xp.exp(constant) * (nu - 2) / (nu - 1))
        )
        b = xp.sqrt(1 + 3 * skew**2 - a**2)
        return cls(nu, skew, measure, constant + xp.log(b), a, b)

    @property
    def of_shock(self) -> "ErrorLaw":
        return self._replace(measure=None) if self.nu is None else ErrorLaw.of({"skew": self.skew})

    @property
    def needs_sign(self) -> bool:
        """If not, the squared error is all that the density depends on."""
        return self.skew is not None or self.measure is not None

    @property
    def mode(self) -> Values:
        return -self.a / self.b

    @property
    def lift(self) -> Values:
        """The log of the variance over the squared scale, which heavy tails make positive."""
        return 0.0 if self.nu is None else -namespace(self.nu).log1p(-2 / self.nu)

    def folded(self, day: Standardized) -> Values:
        """The square of the symmetric error behind z."""
        if self.skew is None:
            return day.square
        square = self.b**2 * day.square + self.a * (2 * self.b * day.z + self.a)
        return namespace(square).maximum(square, 0) / self.stretch(day.z) ** 2

    def log_density(self, day: Standardized, h: Values, log: Callable | None = None) -> Values:
        """Of the day's y, and of the log of its measure if it has one."""
        square = self.folded(day)
        if self.nu is not None:
            ratio = square / (self.nu - 2)
            square = (self.nu + 1) * (log(1 + ratio) if log else namespace(ratio).log1p(ratio))
        return self._with_measure(self.log_constant - 0.5 * (h + square), day, log)

    def log_density_given(self, tau: Values | None, day: Standardized, h: Values) -> Values:
        """The same given tau, up to terms that depend on neither y nor h."""
        square = self.folded(day) if tau is None else self.folded(day) / tau
        return self._with_measure(-0.5 * (h + square), day, None)

    def sites(
        self, day: Standardized, gamma: Values | None = None, log: Callable | None = None
    ) -> Sites:
        """The shock's part needs z. Under nu it holds the `gamma` variate behind tau."""
        square = fall = bend = self.folded(day)  # minus its slope in h, and its curvature
        if self.skew is not None:
            cross, weight = self.a * self.b * day.z, 1 / self.stretch(day.z) ** 2
            fall, bend = ((self.b**2 * day.square + each) * weight for each in (cross, cross / 2))
        pull, damping = 0.5, 0.0
        if self.nu is not None:
            inverse = 1 / (self.nu - 2 + square)
            pull, damping = (self.nu + 1) / 2 * inverse, fall * inverse
        precision, score = pull * (bend - fall * damping), pull * fall - 0.5
        if self.needs_sign or self.nu is not None:
            precision = namespace(precision).maximum(precision, 0)
        if self.measure is not None and day.gap is not None:
            miss, slope = self.measure.miss(day, log), self.measure.slope_in_h(day)
            precision, score = precision + slope**2, score + miss * slope
        if day.z is None or (gamma is None and self.nu is not None):
            return Sites(precision, score)
        shock, weight = self.held_shock(day, gamma)
        slope = weight * ((day.z - self.mode) * damping - day.z) / 2
        return Sites(precision, score, shock, slope)

    def conditional(self, day: Standardized, variance: Values) -> tuple[Values, Values]:
        """For a normal h, at whose mean `day` is: how far the day moves its mode, and by what
        factor its precision grows."""
        xp, half = namespace(day.square, variance), variance / 2
        # The normal case is Lambert's W, here in Winitzki's approximation.
        size = xp.logaddexp(0, xp.log(half * self.folded(day) + 1e-300) + half)
        pull = size * (1 - xp.log1p(size) / (2 + size))
        shift, growth = pull - half, 1 + pull
        if self.nu is not None:
            shift = xp.minimum(shift, half * self.nu)
        for _ in range(3 * (self.nu is not None or self.skew is not None or day.gap is not None)):
            sites = self.sites(day.raised(xp.maximum(shift, -200)))
            growth = 1 + variance * sites.precision
            shift = shift + xp.clip((variance * sites.score - shift) / growth, -3, 3)
        return shift, growth

    def held_shock(self, day: Standardized, gamma: Values | None) -> tuple[Values, Values]:
        """The shock, and its slope in z given tau.

        Given the error, tau is (nu - 2 + folded) / (2 * gamma), for a gamma of shape (nu + 1) / 2.
        """
        if self.nu is None:
            return day.z, 1.0
        ratio, shock = 2 * gamma / (self.nu - 2 + self.folded(day)), self.of_shock  # type: ignore[operator]
        weight = namespace(ratio).sqrt(ratio) * (self.b / shock.b)
        return shock.mode + (day.z - self.mode) * weight, weight

    def from_shock(self, tau: Values | None) -> tuple[Values, Values]:
        """z is the first of these, plus the second times the shock."""
        if tau is None:
            return 0.0, 1.0
        root = namespace(tau).sqrt(tau)
        if self.skew is None:
            return 0.0, root
        shock = self.of_shock
        return (shock.a * root - self.a) / self.b, shock.b * root / self.b

    def shock(self, z: Values, tau: Values | None) -> Values:
        shift, scale = self.from_shock(tau)
        return (z - shift) / scale

    def sides(self, rho: Values, eta: Values) -> list[Side]:
        """The shock's law given tomorrow's innovation: one normal, or with skew one for each side.

        The weights are over the standard normal density of eta.
        """
        xp, rest = namespace(rho, eta), 1 - rho**2
        if self.skew is None:
            return [Side(0.0, rho * eta, xp.sqrt(rest))]
        shock, found = self.of_shock, []
        gap = eta - rho * shock.mode
        for stretch in (1 - self.skew, 1 + self.skew):
            width = stretch / shock.b
            spread = rest + (rho * width) ** 2
            log_weight = xp.log(stretch) + (eta**2 - gap**2 / spread - xp.log(spread)) / 2
            mean = shock.mode + rho * width**2 * gap / spread
            found.append(Side(log_weight, mean, width * xp.sqrt(rest / spread)))
        return found

    def draw_tau(self, gamma: Callable[[Values], Values]) -> Values | None:
        """`gamma` draws variates of a given shape."""
        return None if self.nu is None else (self.nu / 2 - 1) / gamma(self.nu / 2)

    def draw_shock(self, normal: Values, uniform: Callable[[], Values]) -> Values:
        if self.skew is None:
            return normal
        xp, shock = namespace(normal), self.of_shock
        side = xp.where(2 * uniform() < 1 - self.skew, self.skew - 1, self.skew + 1)
        return (side * xp.abs(normal) - shock.a) / shock.b

    def below(self, z: Values) -> np.ndarray:
        """The distribution function, in NumPy; as are the two that follow."""
        from scipy.special import ndtr, stdtr

        def symmetric(w: Values) -> np.ndarray:
            return ndtr(w) if self.nu is None else stdtr(self.nu, w * np.exp(self.lift / 2))

        if self.skew is None:
            return symmetric(z)
        stretch, v = self.stretch(z), self.b * z + self.a
        tail = stretch * symmetric(-np.abs(v) / stretch)
        return np.where(v < 0, tail, 1 - tail)

    def quantile(self, level: Values) -> np.ndarray:
        from scipy.special import ndtri, stdtrit

        def symmetric(p: Values) -> np.ndarray:
            return ndtri(p) if self.nu is None else stdtrit(self.nu, p) * np.exp(-self.lift / 2)

        if self.skew is None:
            return symmetric(level)
        left = 2 * level < 1 - self.skew
        side = np.where(left, 1 - self.skew, -1 - self.skew)
        return (side * symmetric(np.where(left, level, level - 1) / side) - self.a) / self.b

    def tail(self, z: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distribution function, the density, and the mean of max(z - error, 0)."""
        day = Standardized(z**2, z)
        below, density = self.below(z), np.exp(self.log_density(day, 0.0))
        part = -density / self.b  # of the mean of sqrt(tau) * v that lies below
        if self.nu is not None:
            part *= (self.nu - 2 + self.folded(day)) / (self.nu - 1)
        if self.skew is not None:
            part = part * self.stretch(z) ** 2 + self.a * (z >= self.mode)
        return below, density, (z - self.mode) * below - part / self.b

    def stretch(self, z: Values) -> Values:
        """Of the side of the mode that z is on."""
        return namespace(z, self.skew).where(z < self.mode, 1 - self.skew, 1 + self.skew)  # type: ignore[operator]

    def _with_measure(self, density: Values, day: Standardized, log: Callable | None) -> Values:
        if self.measure is None or day.gap is None:
            return density
        return density + self.measure.log_density(day, log)
