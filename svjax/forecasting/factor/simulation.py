"""Simulated panels with common factors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models.sv.dynamics import PARAMETERS
from svjax.models.sv.priors import LAWS, is_one
from svjax.numerics.priors import Fixed

_NAMES = [*PARAMETERS, "h0"]
_NAMES += [name for part in LAWS.values() if part.is_plain for name in part.parameters]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class FactorSimulation:
    """y = f L' + e, with days down the rows. `h` is that of e. It is a pytree.

    Example:
        >>> svjax.simulate(0, 300, loadings=[[0.01], [0.02]]).y.shape
        (300, 2)
    """

    y: Float[Array, "n m"]
    h: Float[Array, "n m"]
    f: Float[Array, "n k"]
    factor_h: Float[Array, "n k"]
    loadings: Float[Array, "m k"]

    def covariance(self, day: int = -1) -> Float[Array, "m m"]:
        common = self.loadings * jnp.exp(self.factor_h[day])[None, :]
        return jnp.matmul(common, self.loadings.T, precision="highest") + jnp.diag(
            jnp.exp(self.h[day])
        )

    def __repr__(self) -> str:
        return (
            f"FactorSimulation(y of shape {np.shape(self.y)}, loadings of shape "
            f"{np.shape(self.loadings)})"
        )


def simulate_panel(
    simulate: Callable,
    key: PRNGKeyArray,
    n: int,
    loadings: Any,
    series: Mapping[str, Any],
    factor: Any,
) -> FactorSimulation:
    """`simulate` draws one series. A parameter is one value, or one for each series or factor."""
    loadings = jnp.asarray(loadings, float)
    if loadings.ndim != 2:
        raise ValueError(f"loadings must have shape (series, factors); got {loadings.shape}.")
    if not isinstance(factor, Mapping) or not set(factor) <= set(_NAMES):
        raise ValueError(f"factor must be a dict of values for some of {', '.join(_NAMES)}.")

    def block(key: PRNGKeyArray, count: int, values: Mapping[str, Any]) -> tuple[Array, Array]:
        if wrong := [
            name for name, value in values.items() if np.shape(value) not in ((), (count,))
        ]:
            raise ValueError(f"{wrong[0]} must be one value, or {count} of them.")
        drawn = [
            simulate(own, n, **{name: v[i] if np.ndim(v) else v for name, v in values.items()})
            for i, own in enumerate(jax.random.split(key, count))
        ]
        return jnp.stack([each.y for each in drawn], 1), jnp.stack([each.h for each in drawn], 1)

    walks = is_one(factor.get("phi", 0))
    keys, level = jax.random.split(key), {"h0": Fixed(0)} if walks else {"mu": 0.0}
    errors, h = block(keys[0], len(loadings), series)
    f, factor_h = block(keys[1], loadings.shape[1], level | dict(factor))
    return FactorSimulation(
        errors + jnp.matmul(f, loadings.T, precision="highest"), h, f, factor_h, loadings
    )
