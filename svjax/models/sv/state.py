"""The state of the SV chain, and the unconstrained coordinates in which proposals are made."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.errors import ErrorLaw
from svjax.models.measure import MEASURE_NAMES
from svjax.models.sv.tuning import Tuning
from svjax.numerics.hints import settled
from svjax.numerics.proposals import Point
from svjax.numerics.recursions import Path, Scalar


class Params(NamedTuple):
    """The parameters. Those that the model lacks are None, as mu is in a random walk."""

    mu: Scalar
    phi: Scalar
    sigma: Scalar
    nu: Scalar | None = None
    rho: Scalar | None = None
    beta: Float[Array, " k"] | None = None

    @property
    def gamma(self) -> Float[Array, " j"] | None:
        """The coefficients of Z. Only a state with Z has them, as a seventh field."""
        return None

    def __getattr__(self, name: str) -> Any:
        """Only a state with skew or a realized measure has those, as further fields."""
        if name not in AllParams._fields:
            raise AttributeError(f"There is no parameter {name!r}.")
        return None

    def present(self) -> dict[str, Array]:
        return {name: value for name, value in self._asdict().items() if value is not None}


class ParamsWithGamma(NamedTuple):
    """A class of its own, so that `Params` still unpacks into six values."""

    mu: Scalar
    phi: Scalar
    sigma: Scalar
    nu: Scalar | None
    rho: Scalar | None
    beta: Float[Array, " k"] | None
    gamma: Float[Array, " j"]

    def __getattr__(self, name: str) -> Any:
        return Params.__getattr__(self, name)  # type: ignore[arg-type]

    def present(self) -> dict[str, Array]:
        return Params.present(self)  # type: ignore[arg-type]


class AllParams(NamedTuple):
    """For a model with skew or a realized measure."""

    mu: Scalar
    phi: Scalar
    sigma: Scalar
    nu: Scalar | None
    rho: Scalar | None
    beta: Float[Array, " k"] | None
    gamma: Float[Array, " j"] | None
    skew: Scalar | None
    realized_bias: Scalar | None
    realized_sign: Scalar | None
    realized_size: Scalar | None
    realized_sd: Scalar | None

    def present(self) -> dict[str, Array]:
        return Params.present(self)  # type: ignore[arg-type]


PARAMS = Params, ParamsWithGamma, AllParams


def make_params(values: Mapping[str, Any]) -> Params:
    """In the first class that holds them. Names that are no parameters are passed over."""
    given = {name for name in AllParams._fields if values.get(name) is not None}
    kind: Any = next(each for each in PARAMS if given <= set(each._fields))
    return kind(*(values.get(name) for name in kind._fields))


def with_gamma(params: Params, gamma: Float[Array, " j"] | None) -> Params:
    return make_params(params._asdict() | {"gamma": gamma})


def law_of(params: Params) -> ErrorLaw:
    law = ErrorLaw.of(params._asdict())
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
