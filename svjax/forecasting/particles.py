"""What a filter needs from posterior draws that are carried forward in time."""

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
