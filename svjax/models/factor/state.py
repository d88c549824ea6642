"""The state of the factor chain. Days run along the last axis."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.sv.state import State
from svjax.numerics.recursions import Scalar


class FactorTuning(NamedTuple):
    updates: Scalar
    burnin_left: Scalar
    unit: Float[Array, " m"]  # each series' typical error in the y that the chain started on


class FactorState(NamedTuple):
    """`series` and `factor` are the states of ordinary SV models, stacked."""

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

    def covariance(self, day: int = -1) -> Float[Array, "m m"]:
        """Of y on one day, given the log-variances."""
        common = self.loadings * jnp.exp(self.factor.h[:, day])[None, :]
        own = jnp.diag(jnp.exp(self.series.h[:, day]))
        return jnp.matmul(common, self.loadings.T, precision="highest") + own
