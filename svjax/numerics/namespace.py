"""For formulas that serve both the sampler, in JAX, and the forecasts, in NumPy."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*values: object) -> ModuleType:
    return jnp if any(isinstance(value, jax.Array) for value in values) else np
