"""The state of the SV chain, and the unconstrained coordinates in which proposals are made."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from svjax.models.laws.law import Law
from svjax.models.parameter import Parameter
from svjax.models.sv.dynamics import TUNED
from svjax.models.sv.params import Params
from svjax.models.sv.priors import OF_LAWS, law_of, parts_with
from svjax.models.sv.report import StepInfo, info_of
from svjax.models.sv.tuning import Tuning
from svjax.numerics.proposals import Point
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.hints import once

_law = jax.jit(law_of)  # a step asks for it dozens of times


def law_at(params: Params) -> Law:
    return _law({name: each for name, each in params._ours().items() if name in OF_LAWS})


class State(NamedTuple):
    """All that a step needs. It is a pytree.

    Attributes:
        params: the `Params`.
        h, h0: the log-variance of each day, and of the day before the first.
        tau: each day's scale factor under t errors; otherwise None.
        tuning: what the sampler keeps for itself. What it has learnt changes only in a burn-in.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> volatility, persistence = np.exp(state.h / 2), state.params.phi
    """

    params: Params
    h: Path
    h0: Scalar
    tau: Path | None
    tuning: Tuning

    @property
    def h_base(self) -> Path:
        """h without the part that Z explains."""
        return self.h if self.tuning.effect is None else self.h - self.tuning.effect

    @property
    def info(self) -> StepInfo:
        """Of the last step: whether its input was `finite`, h `moved`, it ran `tuned`, and it
        `restarted`."""
        return info_of(self.tuning.report)

    def noting(self, **values: Array) -> "State":
        """With these in its report, if it keeps one."""
        if (report := self.tuning.report) is None:
            return self
        new = {
            name: jnp.broadcast_to(value, getattr(report, name).shape).astype(self.h.dtype)
            for name, value in values.items()
        }
        return self._replace(tuning=self.tuning._replace(report=report._replace(**new)))

    @property
    def position(self) -> "State":
        """BlackJAX rebuilds a block from its position, so the position is the whole state."""
        return self


def tuned_names(params: Params) -> list[str]:
    """The parameters along the axes of `State.tuning`."""
    ours = [name for name in (*TUNED, *OF_LAWS) if name in params._ours()]
    return ours + own_tuned_names(params)


def own_tuned_names(params: Params) -> list[str]:
    return [name for name, support in params.own if support]


def blank_tuning(params: Params, h: Path, observations: Scalar) -> Tuning:
    """Among many axes, one that starts far too wide would hold up the others."""
    widths = {k: v for part in parts_with(params._ours()).values() for k, v in part.widths.items()}
    widths |= dict.fromkeys(own_tuned_names(params), 1e-12)  # their units are unknown
    names = tuned_names(params)
    return Tuning.blank(to_point(params, names), h, observations, [widths.get(n, 1) for n in names])


def to_point(params: Params, names: Sequence[str]) -> Point:
    values = jnp.stack([getattr(params, name) for name in names])
    return _by_support(Parameter.free, values, [params.support(name) for name in names])


def from_point(params: Params, names: Sequence[str], point: Point) -> Params:
    """From its first axes."""
    supports = [params.support(name) for name in names]
    values = _by_support(Parameter.bound, point[: len(names)], supports)
    return params._replace(**dict(zip(names, values, strict=True)))


def _by_support(transform: Callable, rows: Array, supports: list[Parameter]) -> Array:
    """All rows of one support at once, since each scalar would be a kernel to compile."""
    found = rows
    for support in dict.fromkeys(supports):
        own = np.reshape([each == support for each in supports], (-1,) + (1,) * (rows.ndim - 1))
        inside = 0.0 if support.high == 1 else max(support.low, 0) + 1
        found = jnp.where(own, transform(support, jnp.where(own, rows, inside)), found)
    return once(found)
