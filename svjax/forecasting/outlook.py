"""A forecast of y as a mixture, with one component for each particle."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.forecasting.particles import Each
from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import ErrorLaw, Law, Random, Standardized
from svjax.models.laws.own import OwnLaw

Points = Float[np.ndarray, " k"]
_NEWTON_STEPS = 8


class Outlook(NamedTuple):
    """y is location + scale * error. The error is integrated out, which leaves little Monte Carlo
    error."""

    location: Each
    scale: Each
    law: ErrorLaw = Gaussian()

    def draw(self, rng: Generator) -> tuple[Each, Each | float]:
        """y, and its shock."""
        shock = self.law.draw_shock(Random.of(rng, len(self.scale)))
        return self.location + self.scale * shock, shock

    def plus(self, normal: "Outlook") -> Self:
        """Of the sum with an independent normal, which needs normal errors unless it is a point."""
        scale = np.sqrt(self.scale**2 + normal.scale**2)
        return self._replace(location=self.location + normal.location, scale=scale)

    def mirrored(self) -> "Outlook":
        """Of minus y."""
        return Outlook(-self.location, self.scale, self.law.mirrored())

    def standardized(self, y: np.ndarray | float) -> np.ndarray:
        return (y - self.location) / self.scale

    def log_density(self, y: np.ndarray | float) -> np.ndarray:
        z = self.standardized(y)
        return self.law.log_density(Standardized(z**2, z), 2 * np.log(self.scale))

    def probability_below(self, weight: Each | float, y: np.ndarray | float) -> np.ndarray:
        return np.sum(weight * self.law.below(self.standardized(y)), axis=-1)

    def rank(self, weight: Each, y: float, rng: Generator) -> float:
        """Uniform, if y follows the forecast."""
        return float(np.clip(self.probability_below(weight, y), 0, 1))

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


class Drawn(Outlook):
    """Each component is the point at its location. That is all that a user's `draw` gives."""

    def draw(self, rng: Generator) -> tuple[Each, Each | float]:
        return self.location, 0.0

    def rank(self, weight: Each, y: float, rng: Generator) -> float:
        """A tie, as between counts, is broken at random."""
        below, tied = (
            np.sum(weight, where=each) for each in (self.location < y, self.location == y)
        )
        return float(np.clip(below + rng.random() * tied, 0, 1))

    def quantiles(self, weight: Each | float, levels: Points, guess: Points) -> Points:
        return guess


def outlook_given(law: Law, h: Each, rng: Generator) -> Outlook:
    """Of y less its regression. A tau is drawn, which leaves the law of the shock."""
    if isinstance(law, OwnLaw):
        return Drawn(law.draw_y(rng, h), np.zeros_like(h))
    sd, errors = np.exp(np.minimum(h, 600) / 2), law.errors
    shift, scale = errors.from_shock(errors.draw_tau(rng.standard_gamma))
    return Outlook(sd * shift, sd * scale, errors.of_shock)
