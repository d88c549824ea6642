"""What the driver and the results need from a model, and the data that they hand to it."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from svjax.numerics.gamma import student_log_constant
from svjax.numerics.recursions import Path, Scalar, delayed

Draw = Mapping[str, Any]  # parameter name -> value, for one draw or an array of them
Acceptance = dict[str, Scalar]

SETTLING_STEPS = 30  # the first steps of a burn-in, in which getting near the posterior is all


class Data(NamedTuple):
    """One series. Unobserved days hold zeros."""

    y: Path
    observed: Bool[Array, " n"]
    X: Float[Array, "n k"] | None
    blur: Path  # its square is added to the squared residual
    log_square: Path  # log(y^2 + blur^2)
    last: Int[Array, ""]  # forecasts start after this day
    length: Int[Array, ""] | None = None  # if set, later days are padding, and no part of the model

    def residual(self, beta: Float[Array, " k"] | None) -> Path:
        if self.X is None or beta is None:
            return self.y
        return self.y - jnp.sum(self.X * beta[None, :], axis=1)

    def residual_log_square(self, beta: Float[Array, " k"] | None) -> Path:
        if beta is None:
            return self.log_square
        return _log_square(jnp.hypot(self.residual(beta), self.blur))

    @property
    def observations(self) -> Scalar:
        return jnp.sum(self.observed.astype(self.y.dtype))

    @property
    def days(self) -> Scalar | int:
        """How many days the model has, observed or not."""
        return len(self.y) if self.length is None else self.length.astype(self.y.dtype)

    @property
    def inner(self) -> Bool[Array, " n"]:
        """The days that have a tomorrow."""
        count = len(self.y) if self.length is None else self.length
        return jnp.arange(len(self.y), dtype=jnp.int32) < count - 1

    def unpadded(self, values: Array) -> Array:
        """With zeros on the padding."""
        if self.length is None:
            return values
        real = jnp.arange(len(self.y), dtype=jnp.int32) < self.length
        return jnp.where(real, values, jnp.zeros_like(values))

    def total(self, values: Path) -> Scalar:
        return jnp.sum(jnp.where(self.observed, values, 0))

    def mean(self, values: Path) -> Scalar:
        """The mean over observed days, or zero if there is none."""
        return self.total(values) / jnp.maximum(self.observations, 1)


def make_data(
    y: Path,
    X: Float[Array, "n k"] | None = None,
    offset: Any = None,
    last: Any = None,
    length: Any = None,
) -> Data:
    """Mask NaN, and decide what an exact zero stands for.

    A zero has unbounded likelihood, so it is read as a return too small to record: half the
    smallest other |y|, and at least 1% of their geometric mean. In a regression, zeros and
    repeated values can leave residuals of zero, and get 1% of the typical change in y. An
    `offset` replaces both rules, and is added to the squared error on every day.
    """
    observed = ~jnp.isnan(y)
    y, paired = jnp.where(observed, y, 0), observed & delayed(observed, False)
    change = jnp.where(paired, y - delayed(y, 0), 0)
    repeated = paired & (change == 0)
    if offset is not None:
        blur = jnp.full_like(y, jnp.sqrt(offset))
    elif X is not None:
        blur = jnp.where((y == 0) | repeated, _geometric_mean(change) / 100, 0)
    else:
        typical = _geometric_mean(y)
        smallest = jnp.min(jnp.where(y != 0, jnp.abs(y), typical))
        blur = jnp.where(y != 0, 0, jnp.maximum(smallest / 2, typical / 100))
    size = jnp.maximum(jnp.abs(y), blur) if offset is None else jnp.hypot(y, blur)
    return Data(
        y=y,
        observed=observed,
        X=None if X is None else jnp.where(observed[:, None], X, 0),
        blur=blur,
        log_square=_log_square(size),
        last=jnp.asarray(len(y) - 1 if last is None else last, jnp.int32),
        length=length,
    )


def _geometric_mean(values: Path) -> Scalar:
    """Of the sizes that are not zero; tiny if there is none."""
    count = jnp.sum(values != 0).astype(values.dtype)
    total = jnp.sum(jnp.log(jnp.where(values != 0, jnp.abs(values), 1)))
    return jnp.where(count > 0, jnp.exp(total / jnp.maximum(count, 1)), 1e-12)


def _log_square(size: Path) -> Path:
    """log(size^2) for size >= 0, kept finite at zero."""
    return 2 * jnp.log(jnp.maximum(size, jnp.finfo(size.dtype).tiny))


def log_error_density(log_square: Array, h: Array, nu: Scalar | None = None) -> Array:
    """log p(error | h), for errors of variance exp(h): Student-t with `nu`, else normal."""
    square = jnp.exp(log_square - h)
    if nu is None:
        return -0.5 * (h + square + math.log(2 * math.pi))
    return student_log_constant(nu) - 0.5 * (h + (nu + 1) * jnp.log1p(square / (nu - 2)))


def describe(sampler: Any) -> str:
    """A sampler's name, or a text for it that is the same in every process."""
    if isinstance(sampler, str):
        return sampler
    return getattr(sampler, "__name__", None) or re.sub(" at 0x[0-9a-f]+", "", repr(sampler))


@dataclass(frozen=True)
class Options:
    """The choices that shape a compiled transition. Models ignore those that they lack."""

    sampler: Any = "auto"
    exact: bool = True
    parallel_time: bool | None = None  # None: the likelihood in blocks, all else in sequence


class Record(NamedTuple):
    """What is kept of one state."""

    parameters: dict[str, Array]
    latent: dict[str, Array]  # h, the log-variance of each day, and whatever else the model has
    next_mean: Scalar  # tomorrow's log-variance is normal with this mean and sd
    next_sd: Scalar


class Model(Protocol):
    """A model of y_t = x_t'beta + exp(h_t / 2) * error_t, with errors of variance one.

    The errors are Student-t if the parameters include `nu`, and normal otherwise.
    """

    def fields(self) -> dict[str, Any]:
        """The priors by name."""

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        """Raise if the options, the number of regressors or the starting values do not suit."""

    def minimum_observations(self, coefficients: int) -> int:
        """How many observed days make the posterior proper."""

    def parameter_names(self) -> list[str]:
        """The parameters other than beta, in the order in which they are shown."""

    def fixed(self) -> dict[str, Any]:
        """The parameters that are not sampled, with their values."""

    def start(self, data: Data, spread: Float[Array, " 2"], values: Draw) -> Any:
        """A first state from the given values; `spread`, within ±1, sets the chains apart."""

    def restart(self, state: Any, data: Data) -> Any:
        """A first state for new data, given the last state of a run on similar data."""

    def transition(
        self, state: Any, key: PRNGKeyArray, data: Data, options: Options, settling: Any
    ) -> tuple[Any, Acceptance]:
        """One Markov step. It leaves the posterior invariant, unless the chain is `settling`."""

    def adapt(self, state: Any, data: Data, wanted: Bool[Array, ""]) -> Any:
        """Tune the proposals on the state if that is `wanted`, as it is during a burn-in."""

    def record(self, state: Any, data: Data) -> Record: ...

    def next_law(self, draw: Draw, h: Any, shock: Any, observed: bool) -> tuple[Any, Any]:
        """Tomorrow's log-variance (mean, sd), given today's and today's normal shock, in NumPy."""

    def derived(self, draw: Draw) -> dict[str, Any]:
        """Functions of the parameters that a summary shows, in NumPy."""

    def cautions(self, draw: Draw, count: int) -> list[str]:
        """What a reader should know of a posterior with these means, from `count` days."""

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        """The marginal prior of a parameter, or of each coefficient; None if improper."""

    def log_likelihood(self, draw: Draw, data: Data) -> Scalar:
        """log p(y | parameters), with anything latent integrated out."""
