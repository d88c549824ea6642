"""The generalized error distribution (Nelson 1991), whose log density is -|z / scale|^shape.

A shape of 2 is the normal law, and one of 1 is Laplace's.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import jax.scipy.special
import numpy as np
from jaxtyping import Array

from svjax.models.laws.law import Law, Log, Random, Standardized, Symmetric, Values
from svjax.models.parameter import POSITIVE, Parameter
from svjax.numerics.namespace import namespace
from svjax.numerics.priors import Fixed, Gamma


@dataclass(frozen=True, eq=False, repr=False)
class GeneralizedError(Symmetric):
    shape: Values
    log_scale: Values
    log_constant: Values
    mean_size: Values
    location_information: Values

    title: ClassVar[str] = "generalized errors"
    parameters: ClassVar[Mapping[str, Parameter]] = {"ged_shape": POSITIVE}
    families: ClassVar[tuple[type, ...]] = Gamma, Fixed
    widths: ClassVar[Mapping[str, float]] = {"ged_shape": 0.3}

    @classmethod
    def on(cls, inner: Law, values: Mapping[str, Values]) -> "GeneralizedError":
        from scipy.special import gammaln

        shape, xp = values["ged_shape"], namespace(values["ged_shape"])
        log_gamma = gammaln if xp is np else jax.scipy.special.gammaln
        first, second, third = (log_gamma(count / shape) for count in (1, 2, 3))
        log_scale = (first - third) / 2
        constant = xp.log(shape / 2) - log_scale - first
        size = xp.exp(log_scale + second - first)
        # Towards a shape of one half, the information about the mean has no bound.
        information = shape**2 * xp.exp(
            log_gamma(xp.maximum(2 - 1 / shape, 0.5)) + third - 2 * first
        )
        return cls(shape, log_scale, constant, size, information)

    @classmethod
    def start(cls, spread: Array, day: Standardized) -> dict[str, Values]:
        return {"ged_shape": 1.6 + 0.3 * spread[0]}

    def __str__(self) -> str:
        return f"GED({self.shape:.2f})"

    @property
    def fisher_information(self) -> Values:
        return self.shape / 4

    def log_kernel(self, square: Values, log: Log = None) -> Values:
        xp = namespace(square, self.shape)
        exponent = self.shape * ((log or xp.log)(square + 1e-30) / 2 - self.log_scale)
        return -xp.exp(xp.minimum(exponent, 80))

    def pull(self, square: Values) -> tuple[Values, Values]:
        square = square + 1e-9  # under a shape of 2, there is a cusp at zero
        return -self.log_kernel(square) * self.shape / (2 * square), (1 - self.shape / 2) / square

    def partial_mean(self, square: Values, density: Values) -> Values:
        from scipy.special import gammaincc

        return self.mean_size / 2 * gammaincc(2 / self.shape, -self.log_kernel(square))

    def below(self, z: Values) -> np.ndarray:
        from scipy.special import gammaincc

        tail = gammaincc(1 / self.shape, -self.log_kernel(z**2)) / 2
        return np.where(z < 0, tail, 1 - tail)

    def quantile(self, level: Values) -> np.ndarray:
        from scipy.special import gammainccinv

        gamma = gammainccinv(1 / self.shape, 2 * np.minimum(level, 1 - level))
        return self._from_gamma(gamma, level - 0.5)

    def draw_shock(self, random: Random) -> Values:
        return self._from_gamma(random.gamma(1 / self.shape), random.normal())

    def _from_gamma(self, gamma: Values, side: Values) -> Values:
        xp = namespace(gamma)
        return xp.copysign(xp.exp(self.log_scale) * gamma ** (1 / self.shape), side)
