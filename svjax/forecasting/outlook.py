"""A forecast of y as a mixture, with one component for each particle."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.forecasting.particles import Each
from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import ErrorLaw, Standardized

Points = Float[np.ndarray, " k"]
_NEWTON_STEPS = 8


class Outlook(NamedTuple):
    """y is location + scale * error. The error is integrated out, which leaves little Monte Carlo
    error."""

    location: Each
    scale: Each
    law: ErrorLaw = Gaussian()

    def standardized(self, y: np.ndarray | float) -> np.ndarray:
        return (y - self.location) / self.scale

    def log_density(self, y: np.ndarray | float) -> np.ndarray:
        z = self.standardized(y)
        return self.law.log_density(Standardized(z**2, z), 2 * np.log(self.scale))

    def probability_below(self, weight: Each | float, y: np.ndarray | float) -> np.ndarray:
        return np.sum(weight * self.law.below(self.standardized(y)), axis=-1)

    def tail(self, y: float) -> tuple[Each, Each, Each]:
        """Each component's probability below y, its density there, and its mean shortfall of y."""
        below, density, excess = self.law.tail(self.standardized(y))
        return below, density / self.scale, excess * self.scale

    def quantiles(self, weight: Each | float, levels: Points, guess: Points) -> Points:
        """By Newton's method on the probit of the distribution function."""
        from scipy.special import ndtri

        point, best, least = guess, guess, np.full(len(levels), np.inf)
        with np.errstate(all="ignore"):  # a step that goes astray is never the best
            for step in range(_NEWTON_STEPS):
                probit = ndtri(self.probability_below(weight, point[:, None]))
                miss = probit - ndtri(levels)
                better = np.abs(miss) < least
                best, least = np.where(better, point, best), np.where(better, np.abs(miss), least)
                if step + 1 == _NEWTON_STEPS or np.all(least < 1e-3):
                    break
                density = np.sum(weight * np.exp(self.log_density(point[:, None])), axis=1)
                point = point - miss * np.exp(-(probit**2) / 2) / (np.sqrt(2 * np.pi) * density)
        return best
