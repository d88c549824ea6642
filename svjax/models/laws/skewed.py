"""Skewed errors: a symmetric law, stretched by 1 + skew above zero and by 1 - skew below it, and
then standardized. For a t that is the skewed t of Hansen (1994).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array

from svjax.models.laws.law import ErrorLaw, Random, Side, Standardized, Symmetric, Values
from svjax.models.parameter import CORRELATION, Parameter
from svjax.numerics.namespace import namespace
from svjax.numerics.priors import Beta, Fixed


@dataclass(frozen=True, eq=False, repr=False)
class Skewed(ErrorLaw):
    inner: Symmetric
    skew: Values
    a: Values
    b: Values
    log_constant: Values = 0.0

    title: ClassVar[str] = "skew"
    parameters: ClassVar[Mapping[str, Parameter]] = {"skew": CORRELATION}
    families: ClassVar[tuple[type, ...]] = Beta, Fixed
    layer: ClassVar[int] = 1
    widths: ClassVar[Mapping[str, float]] = {"skew": 0.2, "nu": 2, "sigma": 0.7}
    has_sides: ClassVar[bool] = True
    needs_sign: ClassVar[bool] = True

    @classmethod
    def on(cls, inner: Symmetric, values: Mapping[str, Values]) -> "Skewed":
        skew = values["skew"]
        a = 2 * skew * inner.mean_size
        b = namespace(a).sqrt(1 + 3 * skew**2 - a**2)
        return cls(inner, skew, a, b, inner.log_constant + namespace(b).log(b))

    @classmethod
    def start(cls, spread: Array, day: Standardized) -> dict[str, Values]:
        return {"skew": 0.1 * spread[0]}

    def __str__(self) -> str:
        return f"skewed {self.inner}"

    @property
    def tails(self) -> Symmetric:
        return self.inner

    @property
    def of_shock(self) -> "Skewed":
        return self.on(self.inner.of_shock, {"skew": self.skew}) if self.inner.has_tau else self

    def mirrored(self) -> "Skewed":
        return self.on(self.inner, {"skew": -self.skew})

    def stretch(self, z: Values) -> Values:
        return namespace(z, self.skew).where(z < self.mode, 1 - self.skew, 1 + self.skew)

    def folded(self, day: Standardized) -> Values:
        square = self.b**2 * day.square + self.a * (2 * self.b * day.z + self.a)
        return namespace(square).maximum(square, 0) / self.stretch(day.z) ** 2

    def folded_slopes(self, day: Standardized) -> tuple[Values, Values]:
        own, cross = self.b**2 * day.square, self.a * self.b * day.z
        weight = 1 / self.stretch(day.z) ** 2
        return (own + cross) * weight, (own + cross / 2) * weight

    def below(self, z: Values) -> np.ndarray:
        stretch, v = self.stretch(z), self.b * z + self.a
        tail = stretch * self.inner.below(-np.abs(v) / stretch)
        return np.where(v < 0, tail, 1 - tail)

    def quantile(self, level: Values) -> np.ndarray:
        left = 2 * level < 1 - self.skew
        side = np.where(left, 1 - self.skew, -1 - self.skew)
        v = side * self.inner.quantile(np.where(left, level, level - 1) / side)
        return (v - self.a) / self.b

    def draw_shock(self, random: Random) -> Values:
        size, shock = abs(self.inner.draw_shock(random)), self.of_shock
        left = 2 * random.uniform() < 1 - self.skew
        return (
            namespace(size).where(left, self.skew - 1, self.skew + 1) * size - shock.a
        ) / shock.b

    def from_shock(self, tau: Values) -> tuple[Values, Values]:
        if tau is None:
            return 0.0, 1.0
        root, shock = namespace(tau).sqrt(tau), self.of_shock
        return (shock.a * root - self.a) / self.b, shock.b * root / self.b

    def sides(self, rho: Values, eta: Values) -> list[Side]:
        xp, rest, gap, found = namespace(rho, eta), 1 - rho**2, eta - rho * self.mode, []
        for stretch in (1 - self.skew, 1 + self.skew):
            width = stretch / self.b
            spread = rest + (rho * width) ** 2
            log_weight = xp.log(stretch) + (eta**2 - gap**2 / spread - xp.log(spread)) / 2
            mean = self.mode + rho * width**2 * gap / spread
            found.append(Side(log_weight, mean, width * xp.sqrt(rest / spread)))
        return found

    def log_innovation_ratio(self, rho: Array, eta: Array) -> Values:
        if not self.inner.has_sides:
            return super().log_innovation_ratio(rho, eta)
        sides = zip(self.sides(rho, eta), (1, -1), strict=True)
        return jnp.logaddexp(
            *(s.log_weight + norm.logcdf(sign * (self.mode - s.mean) / s.sd) for s, sign in sides)
        )
