"""The jitted functions behind the kernel, for arguments that `steps` has checked."""

from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from svjax.models.data import Data
from svjax.models.kernel.given import Given
from svjax.models.kernel.reports import is_usable, reported, with_reports
from svjax.models.protocol import (
    SETTLING_STEPS,
    Acceptance,
    ChainState,
    Flag,
    KernelModel,
    Options,
    adapted,
)
from svjax.numerics.node import cast
from svjax.numerics.xla.batching import looped_under_vmap
from svjax.numerics.xla.derivatives import without_derivative
from svjax.numerics.xla.hints import shared
from svjax.numerics.xla.meshes import (
    sharded_by_compiler,
    varying_axes,
    varying_like,
    varying_over,
    whole,
)

S = TypeVar("S", bound=ChainState)
Count = int | Array


@jax.jit
def init(given: Given, model: KernelModel, start: dict[str, Array], burnin: Count) -> ChainState:
    # Devices that all hold the same data can only be there to run a chain each.
    axes = varying_axes((given, model, start)) or jax.sharding.get_abstract_mesh().manual_axes
    given, model, start = varying_over((given, cast(model, given.y.dtype), start), axes)

    def first(
        given: Given, model: KernelModel, start: dict[str, Array], burnin: Count
    ) -> ChainState:
        data, spread = given.data(model, "small"), jnp.zeros(2, given.y.dtype)
        state = model.start(data, spread, start, parallel=None)
        return with_reports(with_burnin(state, burnin), data)

    return varying_over(sharded_by_compiler(first, given, model, start, burnin), axes)


adapt = jax.jit(adapted)


def with_burnin(state: ChainState, steps: Count) -> ChainState:
    left = jnp.asarray(steps).astype(state.tuning.updates.dtype)
    return state._replace(tuning=state.tuning._replace(burnin_left=left))


@partial(jax.jit, static_argnames="options")
def transition(
    state: S, key: PRNGKeyArray, series: Given, model: KernelModel, options: Options
) -> tuple[S, Acceptance]:
    return without_derivative(partial(_mapped, options), state, key, series, model)


def _mapped(
    options: Options, state: S, key: PRNGKeyArray, series: Given, model: KernelModel
) -> tuple[S, Acceptance]:
    state, key, series, model = whole((state, key, series, cast(model, series.y.dtype)))
    data = series.data(model, options.zeros)  # here XLA can lift it out of a loop
    arguments = state, key, data, is_usable(data), model
    advance = partial(_advance, options)
    # Shared code is a fifth slower in a loop over a batch.
    alone = None if model.calls_libraries(data, options) else partial(shared, advance)
    return looped_under_vmap(advance, alone)(*varying_like(arguments, arguments))


@partial(jax.jit, static_argnums=0)  # traced once, however it is mapped
def _advance(
    options: Options, state: S, key: PRNGKeyArray, data: Data, usable: Flag, model: KernelModel
) -> tuple[S, Acceptance]:
    def advance(state: S) -> tuple[S, Acceptance]:
        left = state.tuning.burnin_left
        # At most the first half of a burn-in settles.
        settling = state.tuning.updates < jnp.minimum(left, SETTLING_STEPS)
        state, acceptance = model.transition(state, key, data, options, settling)
        return with_burnin(model.adapt(state, data, left > 0), jnp.maximum(left - 1, 0)), acceptance

    return varying_like(reported(advance, model.pinned(state), data, usable), data.y)


@partial(jax.jit, static_argnames=("options", "steps"))
def warmup(
    state: S, key: PRNGKeyArray, series: Given, model: KernelModel, options: Options, steps: int
) -> S:
    def advance(state: S, key: PRNGKeyArray) -> tuple[S, None]:
        return transition(state, key, series, model, options)[0], None

    state = with_burnin(state, jnp.maximum(state.tuning.burnin_left, steps))
    start = varying_like(whole(state), state, key, series, model)
    return lax.scan(advance, start, jax.random.split(key, steps))[0]
