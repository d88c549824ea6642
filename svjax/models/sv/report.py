"""What the last call of `step` did and saw. It travels in the state."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.numerics.recursions import Path, Scalar


class StepInfo(NamedTuple):
    finite: Bool[Array, "*batch"]  # no inf, and no NaN on a day that was observed before
    moved: Bool[Array, "*batch"]  # h did
    tuned: Bool[Array, "*batch"]  # there was a burn-in, and the data still fit what it learnt
    restarted: Bool[Array, "*batch"]  # the posterior ruled the state out


class Report(NamedTuple):
    """Flags are ones and zeros, so that a whole state is of one type."""

    finite: Scalar
    moved: Scalar
    tuned: Scalar
    restarted: Scalar
    missing: Path  # the days without data
    shock: Scalar  # of the last day, which under leverage moves the next h

    @classmethod
    def blank(cls, h: Path, observed: Bool[Array, " n"]) -> "Report":
        zero = jnp.zeros_like(h[..., 0])
        return cls(zero + 1, zero, zero, zero, (~observed).astype(h.dtype), zero)


def info_of(report: Report | None) -> StepInfo:
    if report is None:
        raise ValueError("This state keeps no record of its steps. Make it with svjax.init.")
    return StepInfo(*(flag > 0 for flag in report[:4]))
