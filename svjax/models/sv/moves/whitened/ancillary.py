"""The path as the normals behind it: an ancillary parameterization, since under the posterior those
are nearly independent of the parameters (Papaspiliopoulos, Roberts and Sköld 2007).
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from svjax.models.sv.moves.errors import draw_tau
from svjax.models.sv.moves.path import redraw_start
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.approximation import Approximation
from svjax.models.sv.moves.whitened.expansion import approximate
from svjax.models.sv.params import Params
from svjax.numerics.adaptive import AdaptiveProposal
from svjax.numerics.chain import Whitening
from svjax.numerics.recursions import Parallel, Path, Scalar


class Ancillary(NamedTuple):
    gaussian: Approximation
    variance: Path  # of h, roughly
    proposal: AdaptiveProposal | None  # what parameters are proposed from, if any is sampled
    whitening: Whitening  # under the current parameters
    x: Path  # h's distance from the expansion point
    normals: Path  # what the whitening maps to x
    log_excess: Scalar  # the approximation's, summed over the days
    log_volume: Scalar  # the same

    def at(self, params: Params, normals: Path, *, parallel: Parallel) -> "Ancillary":
        """The same, at other normals."""
        level = params.mu - self.gaussian.origin(params)
        x = self.whitening.path(level, normals, parallel=parallel)
        log_excess = jnp.sum(self.gaussian.log_excess(params, x, normals))
        return self._replace(x=x, normals=normals, log_excess=log_excess)


def to_ancillary(sweep: Sweep) -> tuple[Sweep, Ancillary]:
    sweep = sweep if sweep.options.exact else sweep.with_indicators()
    params = sweep.state.params
    sweep, gaussian, variance, proposal = approximate(sweep)
    whitening = gaussian.whitening(params, parallel=sweep.options.parallel_time)
    x = gaussian.distance(params, sweep.state.h)
    normals = sweep.data.unpadded(whitening.normals(params.mu - gaussian.origin(params), x))
    logs = gaussian.log_excess(params, x, normals), gaussian.log_volume(params, whitening)
    return sweep, Ancillary(
        gaussian, variance, proposal, whitening, x, normals, *map(jnp.sum, logs)
    )


def from_ancillary(sweep: Sweep, gaussian: Approximation, params: Params, x: Path) -> Sweep:
    """Take the state at these coordinates, and draw what was integrated out: h0 and tau."""
    state = sweep.state._replace(params=params, h=gaussian.h(params, x))
    if not sweep.options.exact:  # the indicators and tau were held
        return redraw_start(replace(sweep, state=state))
    if state.tau is None:
        return redraw_start(sweep.with_state(state))
    day, tau = gaussian.expansion.for_tau(params, x, state.tau)
    return redraw_start(draw_tau(sweep.with_state(state._replace(tau=tau)), day))
