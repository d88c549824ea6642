"""The law of a day's error, given its log-variance."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from svjax.numerics.gamma import student_log_constant
from svjax.numerics.recursions import Scalar


def log_error_density(log_square: Array, h: Array, nu: Scalar | None = None) -> Array:
    """log p(error | h), for errors of variance exp(h): Student-t with `nu`, else normal."""
    square = jnp.exp(log_square - h)
    if nu is None:
        return -0.5 * (h + square + math.log(2 * math.pi))
    return student_log_constant(nu) - 0.5 * (h + (nu + 1) * jnp.log1p(square / (nu - 2)))
