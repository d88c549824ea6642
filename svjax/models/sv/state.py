"""The state of the SV chain, and the unconstrained coordinates in which proposals are made."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from svjax.models.data import Data
from svjax.models.sv.tuning import Tuning
from svjax.numerics.proposals import Point
from svjax.numerics.recursions import Parallel, Path, Scalar, affine_recursion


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

    def present(self) -> dict[str, Array]:
        return Params.present(self)  # type: ignore[arg-type]


def with_gamma(params: Params, gamma: Float[Array, " j"] | None) -> Params:
    return params if gamma is None else ParamsWithGamma(*params, gamma)  # type: ignore[return-value]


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
COORDINATES = {
    "sigma": Coordinate(jnp.log, jnp.exp, jnp.log),
    "phi": _CORRELATION,
    "rho": _CORRELATION,
    "nu": Coordinate(lambda x: jnp.log(x - 2), lambda x: jnp.exp(x) + 2, lambda x: jnp.log(x - 2)),
}


def tuned_names(params: Params) -> list[str]:
    """The parameters along the axes of `State.tuning`."""
    return [name for name in COORDINATES if getattr(params, name) is not None]


def to_point(params: Params, names: Sequence[str]) -> Point:
    return jnp.stack([COORDINATES[name].free(getattr(params, name)) for name in names])


def from_point(params: Params, names: Sequence[str], point: Point) -> Params:
    values = {name: COORDINATES[name].bound(point[i]) for i, name in enumerate(names)}
    return params._replace(**values)


def rough_path(
    data: Data, beta: Float[Array, " k"] | None, *, parallel: Parallel
) -> tuple[Scalar, Path]:
    """A typical log-variance, and the log of a moving average of the squared errors.

    The path must be smooth. One that follows each day's error has a weight so far above any
    proposal's that the exactness step never leaves it.
    """
    log_square = lax.stop_gradient(data.residual_log_square(beta))
    level = data.mean(log_square) + 1.27  # minus the mean of a log chi-squared
    square = jnp.where(data.observed, jnp.exp(jnp.clip(log_square - level, -60, 60)), 1)
    # A constant would stay out of a batch's axis, and its scans could share no kernel with others.
    decay, one = 0.9 + 0 * square, 1 + 0 * level
    before, after = (
        affine_recursion(decay, 0.1 * square, one, parallel=parallel, reverse=reverse)
        for reverse in (False, True)
    )
    return level, level + jnp.log((before + after - 0.1 * square) / 1.9)
