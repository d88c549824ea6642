"""The state of the SV chain, and the unconstrained coordinates in which proposals are made."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.errors import ErrorLaw
from svjax.models.measure import MEASURE_NAMES
from svjax.models.sv.params import Params
from svjax.models.sv.tuning import Tuning
from svjax.numerics.hints import settled
from svjax.numerics.proposals import Point
from svjax.numerics.recursions import Path, Scalar


def law_of(params: Params) -> ErrorLaw:
    law = ErrorLaw.of(params.present())
    if law.skew is None and law.nu is not None:  # its other fields are constants
        nu, log_constant = settled((law.nu, law.log_constant))
        return law._replace(nu=nu, log_constant=log_constant)
    return law if law.skew is None else settled(law)


class State(NamedTuple):
    """All that a step needs. What `tuning` has learnt changes only in a burn-in."""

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
    def position(self) -> "State":
        """BlackJAX rebuilds a block from its position, so the position is the whole state."""
        return self


class Coordinate(NamedTuple):
    free: Callable[[Array], Array]
    bound: Callable[[Array], Array]
    log_jacobian: Callable[[Array], Array]  # of `bound`, as a function of the parameter


_CORRELATION = Coordinate(
    lambda x: jnp.arctanh(jnp.where(x == 1, 0, x)),  # a random walk's phi must not spoil the tuning
    jnp.tanh,
    lambda x: jnp.log((1 - x) * (1 + x)),
)
_SCALE = Coordinate(jnp.log, jnp.exp, jnp.log)
COORDINATES = {
    "sigma": _SCALE,
    "phi": _CORRELATION,
    "rho": _CORRELATION,
    "nu": Coordinate(lambda x: jnp.log(x - 2), lambda x: jnp.exp(x) + 2, lambda x: jnp.log(x - 2)),
    "skew": _CORRELATION,
    **dict.fromkeys(MEASURE_NAMES, Coordinate(jnp.positive, jnp.positive, jnp.zeros_like)),
    "realized_sd": _SCALE,
}
_WIDTHS_WITH_SKEW = {"skew": 0.2, "nu": 2, "sigma": 0.7}
_WIDTHS_WITH_A_MEASURE = {"sigma": 0.4, "phi": 0.5, "rho": 0.5, "nu": 2}
_WIDTHS_WITH_A_MEASURE |= dict.fromkeys(MEASURE_NAMES, 0.12)


def tuned_names(params: Params) -> list[str]:
    """The parameters along the axes of `State.tuning`."""
    return [name for name in COORDINATES if getattr(params, name) is not None]


def blank_tuning(params: Params, h: Path, observations: Scalar) -> Tuning:
    """Among many axes, one that starts far too wide would hold up the others."""
    widths = {} if params.skew is None else _WIDTHS_WITH_SKEW
    widths = widths if params.realized_sd is None else widths | _WIDTHS_WITH_A_MEASURE
    names = tuned_names(params)
    return Tuning.blank(to_point(params, names), h, observations, [widths.get(n, 1) for n in names])


def to_point(params: Params, names: Sequence[str]) -> Point:
    return jnp.stack([COORDINATES[name].free(getattr(params, name)) for name in names])


def from_point(params: Params, names: Sequence[str], point: Point) -> Params:
    values = {name: COORDINATES[name].bound(point[i]) for i, name in enumerate(names)}
    return params._replace(**values)
