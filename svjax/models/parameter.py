"""A scalar parameter: its support, and the unconstrained coordinate that follows from that."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


class Parameter(NamedTuple):
    """It is free, above `low`, or from -1 to 1. A prior on the positive numbers is for x - low."""

    low: float = -math.inf
    high: float = math.inf

    def free(self, x: Array) -> Array:
        if self.high == 1:  # a random walk's phi must not spoil the tuning
            return jnp.arctanh(jnp.where(x == 1, 0, x))
        return x if self.low == -math.inf else jnp.log(self.excess(x))

    def bound(self, free: Array) -> Array:
        if self.high == 1:
            return jnp.tanh(free)
        return free if self.low == -math.inf else jnp.exp(free) + self.low

    def log_jacobian(self, x: Array) -> Array:
        """Of `bound`, as a function of the parameter."""
        if self.high == 1:
            return jnp.log((1 - x) * (1 + x))
        return jnp.zeros_like(x) if self.low == -math.inf else self.free(x)

    def excess(self, x: Array) -> Array:
        """What its prior is for."""
        return x - self.low if self.low > 0 else x


REAL, POSITIVE, CORRELATION = Parameter(), Parameter(0), Parameter(-1, 1)
