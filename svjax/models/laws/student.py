"""Student-t errors: a normal shock, times the root of an inverse gamma tau (Geweke 1993)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import Law, Log, Random, Standardized, Symmetric, Values
from svjax.models.parameter import Parameter
from svjax.numerics.gamma import stirling_error
from svjax.numerics.namespace import namespace
from svjax.numerics.priors import Exponential, Fixed
from svjax.numerics.xla.hints import once


@dataclass(frozen=True, eq=False, repr=False)
class Student(Symmetric):
    nu: Values
    log_constant: Values

    title: ClassVar[str] = "t errors"
    parameters: ClassVar[Mapping[str, Parameter]] = {"nu": Parameter(2)}
    families: ClassVar[tuple[type, ...]] = Exponential, Fixed
    is_plain: ClassVar[bool] = True
    normal_at: ClassVar[Mapping[str, float]] = {"nu": 1e6}
    has_sides: ClassVar[bool] = True
    has_tau: ClassVar[bool] = True

    @classmethod
    def on(cls, inner: Law | None, values: Mapping[str, Values]) -> "Student":
        nu, xp = values["nu"], namespace(values["nu"])
        ratio = (
            nu / 2 * xp.log1p(1 / nu) - 0.5 + stirling_error(nu / 2 + 0.5) - stirling_error(nu / 2)
        )
        constant = ratio - 0.5 * (xp.log1p(-2 / nu) + math.log(2 * math.pi))
        return cls(nu, constant if xp is np else once(constant))

    @classmethod
    def start(cls, spread: Array, day: Standardized) -> dict[str, Values]:
        return {"nu": 10 + 4 * spread[0]}

    def __str__(self) -> str:
        return f"t({self.nu:.1f})"

    @property
    def of_shock(self) -> Gaussian:
        return Gaussian()

    @property
    def lift(self) -> Values:
        return -namespace(self.nu).log1p(-2 / self.nu)

    @property
    def steepest(self) -> Values:
        return self.nu / 2

    @property
    def fisher_information(self) -> Values:
        return 0.5 * self.nu / (self.nu + 3)

    @property
    def mean_size(self) -> Values:
        return 2 * namespace(self.nu).exp(self.log_constant) * (self.nu - 2) / (self.nu - 1)

    def tau_law(self, square: Values = 0.0, count: Values = 0.0) -> tuple[Values, Values]:
        return (self.nu + count) / 2, (self.nu - 2 + square) / 2

    def log_kernel(self, square: Values, log: Log = None) -> Values:
        ratio = square / (self.nu - 2)
        return -0.5 * (self.nu + 1) * (log(1 + ratio) if log else namespace(ratio).log1p(ratio))

    def pull(self, square: Values) -> tuple[Values, Values]:
        inverse = 1 / (self.nu - 2 + square)
        return (self.nu + 1) / 2 * inverse, inverse

    def partial_mean(self, square: Values, density: Values) -> Values:
        return density * (self.nu - 2 + square) / (self.nu - 1)

    def below(self, z: Values) -> np.ndarray:
        from scipy.special import stdtr

        return stdtr(self.nu, z * np.exp(self.lift / 2))

    def quantile(self, level: Values) -> np.ndarray:
        from scipy.special import stdtrit

        return stdtrit(self.nu, level) * np.exp(-self.lift / 2)

    def draw_shock(self, random: Random) -> Values:
        return random.normal()
