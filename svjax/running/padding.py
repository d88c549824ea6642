"""Series padded to a short ladder of lengths, so that one program serves many.

Padding days are no part of the model: no draw on a real day depends on what they hold. So they are
added on the way into a program and cut off on the way out, and nothing stores them.
"""

from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from svjax.running.job import Job

T = TypeVar("T")
Shaped = np.ndarray | jax.ShapeDtypeStruct

_RUNGS = 10  # for each doubling, so that padding adds at most a tenth


def padded_length(days: int) -> int:
    """The least k * 2^j that holds the days, for k from 10 to 19."""
    unit = 2 ** max(0, (days // _RUNGS).bit_length() - 1)
    return -(-days // unit) * unit


def length_for(job: Job) -> int:
    """Of the series in the job's programs."""
    days = job.y.shape[-1]
    length = padded_length(days) if job.padded else days
    if job.padded and job.footprint[1] > 1 and length % 64 == 0:
        length += 8  # rows a power of two apart would fight for the same cache lines
    return days if length in job.y.shape[1:-1] else length  # an axis of series would pass for days


def pad(array: np.ndarray, length: int, axis: int = -1, **how: Any) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, length - array.shape[axis])
    return np.pad(array, widths, **how)


def pad_like(tree: T, shapes: PyTree) -> T:
    """Lengthen each leaf's last axis to that of its shape."""

    def fit(leaf: np.ndarray, shape: jax.ShapeDtypeStruct) -> np.ndarray:
        return leaf if leaf.shape == shape.shape else pad(leaf, shape.shape[-1], mode="edge")

    return jax.tree.map(fit, tree, shapes)


def trim(tree: T, length: int, days: int) -> T:
    """Cut a batch's padding off. Only an axis of days can have the padded length."""

    def cut(leaf: Shaped) -> Shaped:
        if leaf.ndim < 2 or leaf.shape[-1] != length:
            return leaf
        if isinstance(leaf, np.ndarray):
            return leaf[..., :days]
        return jax.ShapeDtypeStruct((*leaf.shape[:-1], days), leaf.dtype)

    return jax.tree.map(cut, tree)
