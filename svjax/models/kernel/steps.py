"""The pure Gibbs kernel: `init`, `step`, `build_kernel` and `warmup`."""

from collections.abc import Callable
from typing import Any, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from svjax.arguments.checks import whole_number
from svjax.models.factor.model import FactorSV
from svjax.models.factor.state import FactorState
from svjax.models.kernel import traced
from svjax.models.kernel.given import (
    Extras,
    Given,
    Observed,
    Regressors,
    Series,
    check_effects,
    kept,
    matched_measure,
    read_arrays,
    read_series,
)
from svjax.models.kernel.own_law import state_law
from svjax.models.likelihood import Likelihood
from svjax.models.protocol import (
    Acceptance,
    ChainState,
    KernelModel,
    Options,
    Sampler,
)
from svjax.models.repeats import reads_repeats
from svjax.models.sv.model import SV
from svjax.models.sv.own import SVWithLikelihood, without_likelihood
from svjax.models.sv.state import State

S = TypeVar("S", bound=ChainState)


@overload
def init(
    y: Observed,
    model: SV | None = None,
    *,
    X: Regressors | None = None,
    Z: Regressors | None = None,
    realized: Series | None = None,
    burnin: int = 0,
    **start: Series,
) -> State: ...
@overload
def init(
    y: Series, model: FactorSV, *, X: Regressors | None = None, burnin: int = 0, **start: Series
) -> FactorState: ...
@overload
def init(
    y: Observed,
    model: KernelModel,
    *,
    X: Regressors | None = None,
    Z: Regressors | None = None,
    realized: Series | None = None,
    burnin: int = 0,
    **start: Series,
) -> ChainState: ...


def init(
    y: Observed,
    model: KernelModel | None = None,
    *,
    X: Regressors | None = None,
    Z: Regressors | None = None,
    realized: Series | None = None,
    burnin: int = 0,
    **start: Any,
) -> ChainState:
    """A first state for y, in its floating-point type. NaN marks an unobserved day.

    Args:
        y: a series or a `Likelihood`; for a `FactorSV`, (days, series).
        model: an `SV` or a `FactorSV`; by default `SV()`.
        X, Z, realized: as in `step`.
        burnin: so many calls of `step` settle and tune the sampler; discard their draws. Later
            calls are a fixed Markov kernel. With none, so is the first.
        start: starting values, for any parameter, h, h0 or tau; or for the loadings.

    Returns:
        A `State`, or for a `FactorSV` a `FactorState`.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y, burnin=500, phi=0.9)
    """
    burnin = step_count("burnin", burnin)
    extras = Extras(X, Z, realized=realized)
    model = as_model(model, y, extras)
    given = read_arrays(y, model, Options(), extras)
    model.validate(Options(), given.sizes.coefficients, start)
    check_effects(Z, model, start)
    for name, value in start.items():
        shape = model.start_shapes(given.sizes).get(name, ())
        if np.shape(value) != shape and (np.ndim(value) or name not in ("h", "tau")):
            raise ValueError(f"The start of {name} must have shape {shape}, not {np.shape(value)}.")
    start = {name: jnp.asarray(value, given.y.dtype) for name, value in start.items()}
    return traced.init(given, model, start, burnin)


def step(
    state: S,
    key: PRNGKeyArray,
    y: Observed,
    model: KernelModel | None = None,
    *,
    X: Regressors | None = None,
    Z: Regressors | None = None,
    realized: Series | None = None,
    sampler: Sampler = "auto",
    exact: bool = True,
    offset: float | None = None,
    zeros: str = "small",
    parallel_time: bool | None = None,
) -> S:
    """One sweep of the sampler. y or its `Likelihood` may differ at each call; it needs no tuning.

    Args:
        state: from `init`, or from an earlier step.
        key: a JAX key.
        y: a series or a `Likelihood`; for a `FactorSV`, (days, series).
        model: an `SV` or a `FactorSV`; by default `SV()`.
        X, Z: regressors for the mean and for the log-variance, with a row for each day.
        realized: a measure of each day's variance. NaN or zero says nothing.
        sampler: "auto", "collapsed", "asis", "asis-noncentered", "centered", "noncentered", or a
            move built from `svjax.moves`.
        exact: target the true posterior, or if False the mixture approximation.
        offset: add this to every squared error, and take zeros as they are.
        zeros: by default every y stands, and an exact zero is a move too small to record. For
            returns of prices that may repeat, "auto" and "missing" are as in `sample`.
        parallel_time: True replaces all scans over time by their parallel twins, and False none.
            By default an accelerator takes the twins, and a CPU does not.

    Returns:
        The next state.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> state = svjax.step(state, jax.random.key(0), y)
    """
    options = Options(sampler, exact, parallel_time, zeros)
    return transition(state, key, y, model, options, Extras(X, Z, offset, realized))[0]


def build_kernel(
    y: Observed, model: KernelModel | None = None, **options: Any
) -> Callable[[S, PRNGKeyArray], S]:
    """`step` for fixed data.

    Args:
        y: a series or a `Likelihood`; for a `FactorSV`, (days, series).
        model: an `SV` or a `FactorSV`; by default `SV()`.
        options: the keywords of `step`.

    Returns:
        A function `(state, key) -> state`.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> state = svjax.build_kernel(y)(state, jax.random.key(0))
    """
    model, static, extras = read_options(y, model, **options)
    read_arrays(y, model, static, extras)
    y = kept(y)
    return lambda state, key: transition(state, key, y, model, static, extras)[0]


def warmup(
    state: S,
    key: PRNGKeyArray,
    y: Observed,
    model: KernelModel | None = None,
    *,
    steps: int = 500,
    **options: Any,
) -> S:
    """Run sweeps that also tune the proposals: `init(burnin=steps)` and as many steps, in one call.

    Args:
        state, key, y, model: as in `step`.
        steps: how many sweeps to run.
        options: the keywords of `step`.

    Returns:
        The last state, in which the tuning travels.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> state = svjax.warmup(state, jax.random.key(0), y, steps=300)
    """
    steps = step_count("steps", steps)
    model, static, extras = read_options(y, model, **options)
    series, static = read_series(y, model, static, extras)
    return traced.warmup(_checked(state, series, model), key, series, model, static, steps)


def adapt(state: S) -> S:
    """Tune the proposals on the state. Call it after each `step` of your own burn-in only.

    Args:
        state: from `init`, or from an earlier step.

    Returns:
        The state with its new tuning.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> state = svjax.adapt(svjax.step(state, jax.random.key(0), y))
    """
    return traced.adapt(state)


def with_first_burnin(state: ChainState, steps: int) -> ChainState:
    """Give a burn-in to a state that has never had one."""
    tuning = state.tuning
    new = (tuning.updates == 0) & (tuning.burnin_left == 0)
    return traced.with_burnin(state, jnp.where(new, steps, tuning.burnin_left))


def transition(
    state: S,
    key: PRNGKeyArray,
    y: Observed,
    model: KernelModel | None,
    options: Options,
    extras: Extras,
) -> tuple[S, Acceptance]:
    model = as_model(model, y, extras)
    series, options = read_series(y, model, options, extras)
    model.validate(options, series.sizes.coefficients, {})
    return traced.transition(_checked(state, series, model), key, series, model, options)


def read_options(
    y: Observed, model: KernelModel | None, **keywords: Any
) -> tuple[KernelModel, Options, Extras]:
    """The keywords of `step`, checked."""
    extras = Extras(*(keywords.pop(name, None) for name in Extras._fields))
    model, options = as_model(model, y, extras), Options(**keywords)
    model.validate(options, 0, {})
    reads_repeats(options.zeros, options.exact, extras.offset)
    return model, options, extras._replace(realized=matched_measure(extras.realized, y))


def step_count(name: str, value: Any) -> Any:
    """A state counts its steps in the type of y, so the limit is that of float32."""
    if isinstance(value, jax.core.Tracer):
        return value
    if whole_number(name, value, 0) > 2**24:
        raise ValueError(f"{name} must be at most {2**24}, got {value}.")
    return int(value)


def as_model(model: object, y: Observed, extras: Extras) -> KernelModel:
    if model is not None and (isinstance(model, type) or not isinstance(model, KernelModel)):
        raise TypeError(
            f"model must be an SV or a FactorSV, such as svjax.SV(); got {type(model).__name__}."
        )
    found = SV() if model is None else model
    if isinstance(y, Likelihood):
        return SVWithLikelihood.of(found, state_law(y))
    return without_likelihood(found).with_measure(extras.realized is not None)


def _checked(state: S, series: Given, model: KernelModel) -> S:
    if not hasattr(state, "tuning"):
        raise TypeError(
            f"The first argument must be a state from svjax.init, got {type(state).__name__}. "
            "The order is (state, key, y, model)."
        )
    if not isinstance(state, model.state_type):
        raise TypeError("The state is for another kind of model. Give svjax.init the same model.")
    if (shape := model.shape_of(state)) != series.y.shape:
        raise ValueError(
            f"The state holds h of shape {shape[::-1] if series.y.ndim > 1 else shape}, but y has "
            f"shape {series.y.shape[::-1]}. "
            "Make the state with svjax.init(y, model), and map over batches with jax.vmap."
        )
    if name := model.mismatch(state, series.X, series.Z):
        raise ValueError(
            f"The state and this call disagree on whether there is a {name}. "
            "Give svjax.init the same model, X, Z and realized."
        )
    model.validate_effects(series.sizes.effects, {})
    return jax.tree.map(lambda leaf: _with_dtype(leaf, series.y.dtype), state)


def _with_dtype(leaf: ArrayLike, dtype: np.dtype) -> Array:
    if isinstance(leaf, jax.Array) and leaf.dtype == dtype and not leaf.weak_type:
        return leaf
    return jnp.asarray(leaf, dtype)
