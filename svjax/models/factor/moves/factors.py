"""The factors of each day, given all else: a Bayesian regression on the loadings."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from svjax.models.factor.moves.sweep import ErrorMoments, FactorMove, FactorSweep, Paths
from svjax.numerics import small
from svjax.numerics.small import Factored, Packed


class Evidence(NamedTuple):
    """A log density in each day's factors f: score' f - f' precision f / 2."""

    precision: Packed
    score: Paths

    @classmethod
    def of_series(cls, sweep: FactorSweep, target: Paths, weight: Paths) -> "Evidence":
        loadings = sweep.state.loadings
        return cls(small.outer(loadings).T @ weight, loadings.T @ (weight * target))

    def with_prior(self, law: ErrorMoments) -> "Evidence":
        rows, columns = small.pairs(len(self.score))
        zero = jnp.zeros_like(self.score[0])
        prior = [1 / law.variance[i] if i == j else zero for i, j in np.transpose([rows, columns])]
        return Evidence(self.precision + jnp.stack(prior), self.score + law.mean / law.variance)


@dataclass(frozen=True)
class DrawFactors(FactorMove):
    """Draw the factors from their full conditional.

    Example:
        >>> sampler = moves.compose(moves.DrawFactors(), moves.DrawLoadings())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        return draw_factors(sweep, Evidence.of_series(sweep, *sweep.weighted()))


def draw_factors(sweep: FactorSweep, evidence: Evidence) -> FactorSweep:
    precision, score = evidence.with_prior(sweep.factor_law())
    normals = sweep.noise.normal(*score.shape)
    return sweep.with_state(f=Factored.of(precision, len(score)).draw(score, normals))
