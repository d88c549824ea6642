"""A mixture of multivariate t's, shaped like some draws but with heavier tails."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from svjax.forecasting.cloud import systematic
from svjax.forecasting.particles import log_sum_exp

Points = Float[np.ndarray, "points d"]

_MOST_COMPONENTS, _MOST_DRAWS, _ROUNDS = 6, 4000, 25
_DRAWS_A_PARAMETER = 40


class Mixture(NamedTuple):
    weights: Float[np.ndarray, " k"]
    means: Float[np.ndarray, "k d"]
    roots: Float[np.ndarray, "k d d"]  # lower triangular
    freedom: float

    @classmethod
    def like(cls, draws: Points, rng: Generator) -> "Mixture":
        """By EM for normal components, as many as the draws can determine."""
        draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
        count, size = draws.shape
        whole = np.linalg.cholesky(np.atleast_2d(np.cov(draws, rowvar=False)))
        centre = draws.mean(axis=0)
        z = np.linalg.solve(whole, (draws - centre).T).T
        each = _DRAWS_A_PARAMETER * size * (size + 3) // 2
        parts = min(max(1, count // each), _MOST_COMPONENTS)
        roots = np.tile(np.eye(size), (parts, 1, 1))
        # A t's radius varies more than a normal's, and the more so in many dimensions.
        found = cls(np.ones(parts), z[rng.choice(count, parts, replace=False)], roots, 8 + 4 * size)
        for _ in range(_ROUNDS if parts > 1 else 1):
            terms = found._log_scales - found._squares(z) / 2
            shares = np.exp(terms - log_sum_exp(terms))
            totals = shares.sum(axis=1) + size  # each has a few draws' worth of the whole
            means = shares @ z / totals[:, None]
            gaps = z - means[:, None]
            scatter = (gaps * shares[:, :, None]).mT @ gaps + size * np.eye(size)
            roots = np.linalg.cholesky(scatter / totals[:, None, None])
            found = cls(totals / totals.sum(), means, roots, found.freedom)
        return found._replace(means=centre + found.means @ whole.T, roots=whole @ found.roots)

    def draw(self, count: int, rng: Generator) -> Points:
        part = systematic(self.weights, count, rng)
        z = rng.standard_normal((count, self.means.shape[1], 1))
        radius = np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))
        return self.means[part] + radius * (self.roots[part] @ z)[:, :, 0]

    def log_density(self, points: Points) -> Float[np.ndarray, " points"]:
        size, half = points.shape[1], self.freedom / 2
        constant = math.lgamma(half + size / 2) - math.lgamma(half)
        kernel = -(half + size / 2) * np.log1p(self._squares(points) / self.freedom)
        constant -= size / 2 * math.log(math.pi * self.freedom)
        return constant + log_sum_exp(self._log_scales + kernel)

    @property
    def _log_scales(self) -> Float[np.ndarray, "k 1"]:
        return (np.log(self.weights) - np.linalg.slogdet(self.roots)[1])[:, None]

    def _squares(self, points: Points) -> Float[np.ndarray, "k points"]:
        z = np.linalg.inv(self.roots) @ (points - self.means[:, None]).mT
        return np.sum(z**2, axis=1)
