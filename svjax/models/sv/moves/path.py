"""The draw of the log-variances, all without a loop (AWOL; Kastner and Frühwirth-Schnatter 2014).

A long path is accepted in blocks between random knots (Shephard and Pitt 1997).
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import lax

from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.approximation import given_indicators
from svjax.models.sv.params import Params
from svjax.models.sv.state import State
from svjax.numerics.chain import whiten
from svjax.numerics.recursions import Path, Scalar

# Up to this many days, the exactness step accepts most whole paths.
LONG_SERIES = 8192
_BLOCK = 1024


@dataclass(frozen=True)
class DrawPath:
    """Draw h and h0 given the indicators and the parameters.

    Args:
        block: an exact sampler accepts the path in blocks of so many days, whose ends move at
            random. By default it does so only for long series.

    Example:
        >>> sampler = moves.compose(moves.DrawPath(block=200), moves.Centered())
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


def propose_path(sweep: Sweep, params: Params, memory: Scalar | None = None) -> State:
    """The state with these parameters, and h drawn given them and the indicators.

    `memory` is the correlation between the normals behind the new path and the current one.
    """
    state, gaussian, parallel = sweep.state, given_indicators(sweep), sweep.options.parallel_time
    normals = fresh = sweep.noise.normal(len(state.h))

    def remembering() -> Path:
        whitening = gaussian.whitening(state.params, parallel=parallel)
        current = whitening.normals(state.params.mu - gaussian.level, state.h - gaussian.level)
        return jnp.sqrt(1 - memory**2) * fresh + memory * sweep.data.unpadded(current)  # type: ignore[operator]

    if memory is not None:
        normals = lax.cond(memory != 0, remembering, lambda: fresh)
    whitening = gaussian.whitening(params, parallel=parallel)
    x = whitening.path(params.mu - gaussian.level, normals, parallel=parallel)
    return state._replace(params=params, h=gaussian.level + x)


def redraw_start(sweep: Sweep) -> Sweep:
    """Draw h0 given h_1. The path is drawn with h0 integrated out, so this must follow."""
    mean, sd = sweep.dynamics.start_given(sweep.state.h[0])
    return replace(sweep, state=sweep.state._replace(h0=mean + sd * sweep.noise.normal()))


def _draw_in_blocks(sweep: Sweep, block: int) -> Sweep:
    state, old_weight = sweep.state, sweep.log_weight
    assert old_weight is not None
    params, n = state.params, len(state.h)
    shift = jnp.minimum((sweep.noise.uniform() * block).astype(jnp.int32), block - 1)
    pinned = sweep.data.unpadded((jnp.arange(n, dtype=jnp.int32) + shift) % block == 0)
    gaussian, parallel = given_indicators(sweep), sweep.options.parallel_time
    level = params.mu - gaussian.level
    chain = gaussian.chain(params).pinned(pinned, state.h - gaussian.level, level)
    x = whiten(chain, parallel=parallel).path(level, sweep.noise.normal(n), parallel=parallel)
    h = jnp.where(pinned, state.h, gaussian.level + x)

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
