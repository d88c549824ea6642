"""The state of the factor chain. Days run along the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float

from svjax.models.sv.report import StepInfo
from svjax.models.sv.state import State
from svjax.numerics import small
from svjax.numerics.recursions import Scalar
from svjax.numerics.small import Factored


class FactorTuning(NamedTuple):
    updates: Scalar
    burnin_left: Scalar
    unit: Float[Array, " m"]  # each series' typical error in the y that the chain started on
    hidden: Float[Array, " m"]  # `how_hidden`, when it was last tuned


class FactorState(NamedTuple):
    """All that a step of a `FactorSV` needs. It is a pytree.

    Attributes:
        loadings, f, beta: by series and factor; by factor and day; by series and regressor.
        series, factor: the states of ordinary SV models, stacked.
        shrinkage: the sd of each column's loadings, in the series' units.

    Example:
        >>> y = svjax.simulate(0, 300, loadings=[[0.01], [0.02]]).y
        >>> svjax.init(y, svjax.FactorSV(1)).covariance().shape
        (2, 2)
    """

    loadings: Float[Array, "m k"]
    f: Float[Array, "k n"]
    series: State
    factor: State
    beta: Float[Array, "m c"] | None
    shrinkage: Float[Array, " k"] | None  # the sd of each column's loadings, in the series' units
    tuning: FactorTuning

    @property
    def position(self) -> "FactorState":
        return self

    @property
    def info(self) -> StepInfo:
        """As for a `State`. It has `moved` if all paths have, and is `tuned` if most are."""
        finite, moved, tuned, restarted = (
            jnp.concatenate(pair, axis=-1)
            for pair in zip(self.series.info, self.factor.info, strict=True)
        )
        return StepInfo(finite.all(-1), moved.all(-1), tuned.mean(-1) > 0.5, restarted.any(-1))

    def covariance(self, day: int = -1) -> Float[Array, "m m"]:
        """Of y on one day, given the log-variances."""
        common = self.loadings * jnp.exp(self.factor.h[:, day])[None, :]
        own = jnp.diag(jnp.exp(self.series.h[:, day]))
        return jnp.matmul(common, self.loadings.T, precision="highest") + own


def how_hidden(state: FactorState, real: Bool[Array, " n"]) -> Float[Array, " m"]:
    """The log odds of each series' share in what is known of the factors, on a typical day.

    The shares add up to less than the number of factors. Near one, the series' own error is
    hidden: given the factors, its volatility can hardly move.
    """
    own, common = (
        jnp.exp(jnp.sum(block.h, axis=1, where=real[None, :]) / jnp.maximum(real.sum(), 1))
        for block in (state.series, state.factor)
    )
    own, common = 1 / (own + (1e-3 * state.tuning.unit) ** 2), 1 / common
    size, (rows, columns) = len(common), small.pairs(len(common))
    precision = jnp.sum(own[:, None] * small.outer(state.loadings), axis=0)
    factored = Factored.of(precision + jnp.where(rows == columns, common[rows], 0), size)
    share = own * factored.form(*[factored.forward(state.loadings.T)] * 2)
    return logit(jnp.clip(share, 1e-4, 1 - 1e-4))
