"""Normal errors: the law that a model has without any other part."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from jaxtyping import Array

from svjax.models.laws.law import Log, Random, Side, Symmetric, Values
from svjax.numerics.namespace import namespace


@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(Symmetric):
    is_plain: ClassVar[bool] = True
    has_sides: ClassVar[bool] = True
    newton_steps: ClassVar[int] = 0
    log_constant = -0.5 * math.log(2 * math.pi)
    mean_size = math.sqrt(2 / math.pi)
    fisher_information = 0.5

    def __str__(self) -> str:
        return "normal"

    def log_kernel(self, square: Values, log: Log = None) -> Values:
        return -0.5 * square

    def pull(self, square: Values) -> tuple[Values, Values]:
        return 0.5, 0.0

    def partial_mean(self, square: Values, density: Values) -> Values:
        return density

    def below(self, z: Values) -> np.ndarray:
        from scipy.special import ndtr

        return ndtr(z)

    def quantile(self, level: Values) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(level)

    def draw_shock(self, random: Random) -> Values:
        return random.normal()

    def sides(self, rho: Values, eta: Values) -> list[Side]:
        return [Side(0.0, rho * eta, namespace(rho, eta).sqrt(1 - rho**2))]

    def log_innovation_ratio(self, rho: Array, eta: Array) -> Values:
        return 0.0
