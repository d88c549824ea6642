"""The path in short blocks, each proposed from its prior given its ends (Knorr-Held 1999).

It needs no sites, so it moves h where those fail: under a density that jumps, or has two modes.
"""

import jax
import jax.numpy as jnp
from jax import lax

from svjax.models.laws.law import Sites
from svjax.models.sv.dynamics import Days
from svjax.models.sv.moves.path import redraw_start
from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.chain import whiten
from svjax.numerics.node import select
from svjax.numerics.recursions import Path

_ROUNDS, _LONGEST = 6, 64


def draw_bridges(sweep: Sweep) -> Sweep:
    data, dynamics, parallel = sweep.data, sweep.dynamics, sweep.options.parallel_time
    n, flat = len(data.y), jnp.zeros_like(data.y)

    def one_round(now: tuple[Path, Path], noise: tuple) -> tuple[tuple[Path, Path], None]:
        (h, days), ((size, offset, caution), normals, uniforms) = now, noise
        length = (2 * (_LONGEST / 2) ** size).astype(jnp.int32)
        place = jnp.arange(n, dtype=jnp.int32) + (offset * length.astype(h.dtype)).astype(jnp.int32)
        block, pinned = place // length, data.unpadded(place % length == 0)
        chain = dynamics.chain(
            Days.of(Sites(flat, flat), h - dynamics.mu, data.linked), dynamics.mu
        )
        whitening = whiten(chain.pinned(pinned, flat, flat[0]), parallel=parallel)
        current = data.unpadded(jnp.where(pinned, 0, whitening.normals(flat[0], flat)))
        step = jnp.exp(-5 * caution**3)
        normals = jnp.sqrt(1 - step**2) * current + step * normals
        new = h + jnp.where(pinned, 0, whitening.path(flat[0], normals, parallel=parallel))
        new_days = sweep.days(new)[0]
        gains = jax.ops.segment_sum(new_days - days, block, len(uniforms), indices_are_sorted=True)
        return select((jnp.log(uniforms) < gains)[block], (new, new_days), now), None

    noise = sweep.noise
    drawn = noise.uniform(_ROUNDS, 3), noise.normal(_ROUNDS, n), noise.uniform(_ROUNDS, n // 2 + 2)
    h = lax.scan(one_round, (sweep.state.h, sweep.days(sweep.state.h)[0]), drawn)[0][0]
    return redraw_start(sweep.with_state(sweep.state._replace(h=h)))
