"""The draw of the log-variances, all without a loop (AWOL; Kastner and Frühwirth-Schnatter 2014).

A long path is accepted in blocks between random knots (Shephard and Pitt 1997).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.numerics.chain import Conditionals, Days, conditionals, pin
from svjax.numerics.node import cast
from svjax.numerics.recursions import Path, Scalar

# Up to this many days, the exactness step accepts most whole paths.
LONG_SERIES = 8192
_BLOCK = 1024


@dataclass(frozen=True)
class DrawPath:
    """Draw h and h0 given the indicators and the parameters.

    An exact sampler accepts the path in blocks of `block` days, whose ends move at random. By
    default it does so only for long series.
    """

    block: int | None = None

    def __post_init__(self) -> None:
        if self.block is not None and (not isinstance(self.block, int) or self.block < 2):
            raise ValueError(f"block must be a whole number of days, 2 or more; got {self.block}.")

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep = sweep.with_indicators()
        block = self.block or (_BLOCK if len(sweep.state.h) > LONG_SERIES else None)
        if block and sweep.options.exact:
            return redraw_start(_draw_in_blocks(sweep, block))
        return redraw_start(sweep.corrected(propose_path(sweep, sweep.state.params), "path"))


def chain_inputs(sweep: Sweep, level: Scalar) -> tuple[Path, ...]:
    """What the chain of h - level takes from the indicators, whatever the parameters."""
    drawn, leverage = sweep.indicators, sweep.leverage()
    assert drawn is not None
    inputs = (drawn.value - level, drawn.precision)
    if leverage is None or drawn.shock_slope is None:
        return inputs
    linked = leverage.linked.astype(drawn.value.dtype)
    return (*inputs, drawn.linear_shock(level), drawn.shock_slope, linked)


def chain_of(params: Params) -> Callable[[tuple[Path, ...]], Days]:
    """The map from `chain_inputs` to the chain under these parameters."""
    rho = 0 if params.rho is None else params.rho
    constants = params.phi, params.sigma**2, params.sigma * rho, 1 - params.phi

    def days(inputs: tuple[Path, ...]) -> Days:
        value, precision, *leverage = inputs
        phi, variance, pull, reversion = cast(constants, value.dtype)
        if not leverage:
            return Days(value, precision, phi, variance, reversion=reversion)
        shock, slope, linked = leverage
        innovation = variance - pull**2 * linked
        return Days(value, precision, phi - pull * slope, innovation, pull * shock, reversion)

    return days


def propose_path(sweep: Sweep, params: Params, memory: Scalar | None = None) -> State:
    """The state with these parameters, and h drawn given them and the indicators.

    `memory` is the correlation between the normals behind the new path and the current one.
    """
    state = sweep.state
    normals = sweep.noise.normal(len(state.h))
    if memory is not None:
        fresh = normals

        def remembering() -> Path:
            current = _law(sweep, state.params).normals(state.h - state.params.mu)
            return jnp.sqrt(1 - memory**2) * fresh + memory * sweep.data.unpadded(current)

        normals = lax.cond(memory != 0, remembering, lambda: fresh)
    x = _law(sweep, params).path(normals, parallel=sweep.options.parallel_time)
    return state._replace(params=params, h=params.mu + x)


def redraw_start(sweep: Sweep) -> Sweep:
    """Draw h0 given h_1. The path is drawn with h0 integrated out, so this must follow."""
    state = sweep.state
    mu, phi, sigma = state.params.mu, state.params.phi, state.params.sigma
    mean, variance = sweep.model.start_law(state.params)
    share = variance / sweep.model.first_variance(state.params)
    surprise = state.h[0] - mu - phi * (mean - mu)
    h0 = mean + phi * share * surprise + sigma * jnp.sqrt(share) * sweep.noise.normal()
    return replace(sweep, state=state._replace(h0=h0))


def _law(sweep: Sweep, params: Params, pinned: Bool[Array, " n"] | None = None) -> Conditionals:
    days = chain_of(params)(chain_inputs(sweep, params.mu))
    days = days if pinned is None else pin(days, pinned, sweep.state.h - params.mu)
    first_variance = sweep.model.first_variance(params)
    parallel = sweep.options.parallel_time
    mean, _ = sweep.model.first_mean(params.phi, params.mu)
    inner = sweep.data.inner
    return conditionals(days, first_variance, parallel=parallel, inner=inner, first_mean=mean)


def _draw_in_blocks(sweep: Sweep, block: int) -> Sweep:
    state, old_weight = sweep.state, sweep.log_weight
    assert old_weight is not None
    params, n = state.params, len(state.h)
    shift = jnp.minimum((sweep.noise.uniform() * block).astype(jnp.int32), block - 1)
    pinned = sweep.data.unpadded((jnp.arange(n, dtype=jnp.int32) + shift) % block == 0)
    x = _law(sweep, params, pinned).path(
        sweep.noise.normal(n), parallel=sweep.options.parallel_time
    )
    h = jnp.where(pinned, state.h, params.mu + x)

    # A block starts with its pinned day, whose weight involves the next day under leverage.
    weight = sweep.weigh(state._replace(h=h))
    padded = jnp.zeros((n // block + 2) * block, weight.dtype)
    change = lax.dynamic_update_slice(padded, weight - old_weight, (shift,)).reshape(-1, block)
    accepted = sweep.passes(change.sum(axis=1))
    accepted = lax.dynamic_slice(jnp.repeat(accepted, block), (shift,), (n,))
    return replace(
        sweep,
        state=state._replace(h=jnp.where(accepted, h, state.h)),
        log_weight=jnp.where(accepted, weight, old_weight),
    ).reporting(path=sweep.share_of_days(accepted))
