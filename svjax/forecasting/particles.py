"""What a filter needs from posterior draws that are carried forward in time."""

from functools import cache
from typing import Protocol, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from svjax.inputs.observations import Row

Each = Float[np.ndarray, " particles"]


class Particles(Protocol):
    """Draws of the parameters, each with the normal law of the coming day's log-variances."""

    @property
    def sd(self) -> Float[np.ndarray, " particles *paths"]:
        """Of those log-variances; zero where the past decides them."""

    @property
    def credence(self) -> float:
        """The chance that the days since the fit had no break which the weights would miss."""

    def take(self, index: Int[np.ndarray, " taken"]) -> Self: ...

    def take_in(
        self, row: Row, rng: Generator, observations: int, foreseen: bool
    ) -> tuple[Self, Float[np.ndarray, " particles *paths"], Each]:
        """The next particles, the day's log-variances, and log weights.

        `observations` is the number of observed days so far. `foreseen` says that the draws
        already have the day's y behind them, though not yet its h.
        """


def log_sum_exp(terms: np.ndarray, axis: int = 0) -> np.ndarray:
    """As SciPy's, at a fraction of its overhead in a loop over days."""
    top = terms.max(axis=axis, keepdims=True)
    return np.log(np.exp(terms - top).sum(axis=axis)) + top.squeeze(axis)


def matched(
    weight: np.ndarray, mean: np.ndarray, sd: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a mixture, whose components run along the first axis."""
    centre = np.sum(weight * mean, axis=0)
    return centre, np.sqrt(np.sum(weight * ((mean - centre) ** 2 + sd**2), axis=0))


@cache
def hermite(count: int) -> tuple[Float[np.ndarray, "count 1"], Float[np.ndarray, "count 1"]]:
    """Nodes for a standard normal, and their log weights over its kernel."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes[:, None], (np.log(weights / weights.sum()) + nodes**2 / 2)[:, None]
