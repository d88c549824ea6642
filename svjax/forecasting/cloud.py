"""Weighted particles that take in one day after another without a refit.

Sequential importance sampling with systematic resampling (Kitagawa 1996), in separate islands.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from svjax.forecasting.particles import Each, Particles, log_sum_exp
from svjax.inputs.observations import Row

P = TypeVar("P", bound=Particles)

_ISLANDS = 8


class Score(NamedTuple):
    log_mean: float
    influence: Float[np.ndarray, " islands"]  # of each island on it
    effective_draws: float


class Cloud(Generic[P]):
    """Particles in islands that never mix, so that their spread gives a Monte Carlo error."""

    def __init__(self, particles: P, copies: int, observations: int = 0) -> None:
        """`observations` is the number of observed days behind the particles."""
        self._observations = observations
        self.islands = min(_ISLANDS, len(particles.sd))
        self.draws = len(particles.sd) // self.islands * self.islands
        self.ancestors = np.repeat(np.arange(self.draws), copies)
        self.particles = particles.take(self.ancestors)
        self.log_weight = np.full(len(self.ancestors), -np.log(len(self.ancestors)))

    @property
    def weight(self) -> Each:
        return np.exp(self.log_weight)

    def health(self) -> float:
        """The effective share of the original parameter draws that still carry weight, times the
        chance of no break that the weights would miss."""
        effective = 1 / np.sum(np.bincount(self.ancestors, self.weight) ** 2)
        return self.particles.credence * effective / self.draws

    def score(self, log_density: Each) -> Score:
        terms = self.log_weight + log_density
        total = float(log_sum_exp(terms))
        share = np.exp(terms - total)
        influence = (share - self.weight).reshape(self.islands, -1).sum(axis=1)
        return Score(total, influence, 1 / np.sum(np.bincount(self.ancestors, share) ** 2))

    def observe(self, row: Row, rng: Generator, *, foreseen: bool = False) -> Each:
        """Take in a day. Returns its h under the new weights."""
        self._resample(rng)
        self.particles, h, log_weight = self.particles.take_in(
            row, rng, self._observations, foreseen
        )
        self._observations += not (foreseen or np.isnan(row.y).all())
        log_weight = self.log_weight + log_weight
        self.log_weight = log_weight - log_sum_exp(log_weight)
        return h

    def _resample(self, rng: Generator) -> None:
        """Within each island, once the weights there have become uneven."""
        log_weight = self.log_weight.reshape(self.islands, -1)
        size, totals = log_weight.shape[1], log_sum_exp(log_weight, axis=1)
        weight = np.exp(log_weight - totals[:, None])
        if np.sum(weight**2) < 2 * self.islands / size:
            return
        index = np.concatenate([i * size + systematic(w, size, rng) for i, w in enumerate(weight)])
        self.particles, self.ancestors = self.particles.take(index), self.ancestors[index]
        self.log_weight = np.repeat(totals - np.log(size), size)


def systematic(weight: Each, count: int, rng: Generator) -> Int[np.ndarray, " count"]:
    index = np.searchsorted(np.cumsum(weight), (np.arange(count) + rng.random()) / count)
    return np.minimum(index, len(weight) - 1)
