"""A state in the coordinates of a chart: the way in, and the way back."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp

from svjax.models.sv.moves.errors import draw_tau
from svjax.models.sv.moves.path import redraw_start
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.anchoring import lay_chart
from svjax.models.sv.moves.whitened.chart import Chart
from svjax.models.sv.moves.whitened.sites import TrueErrors
from svjax.models.sv.params import Params
from svjax.models.sv.state import State, law_at
from svjax.numerics.chain import Whitening
from svjax.numerics.recursions import Parallel, Path, Scalar
from svjax.numerics.reference import Reference


class Frame(NamedTuple):
    chart: Chart
    variance: Path  # of h, roughly
    reference: Reference | None  # what parameters are proposed from, if any is sampled
    whitening: Whitening  # under the current parameters
    x: Path  # h's distance from the anchor
    normals: Path  # what the whitening maps to x
    log_excess: Scalar  # the chart's, summed over the days
    log_volume: Scalar  # the same

    def at(self, params: Params, normals: Path, *, parallel: Parallel) -> "Frame":
        """The same frame, at other normals."""
        x = self.whitening.path(params.mu - self.chart.origin(params), normals, parallel=parallel)
        log_excess = jnp.sum(self.chart.log_excess(params, x, normals))
        return self._replace(x=x, normals=normals, log_excess=log_excess)


def enter(sweep: Sweep) -> tuple[Sweep, Frame]:
    sweep = sweep if sweep.options.exact else sweep.with_indicators()
    params = sweep.state.params
    chart, variance, reference = lay_chart(sweep)
    whitening = chart.whitening(params, parallel=sweep.options.parallel_time)
    x = chart.distance(params, sweep.state.h)
    normals = sweep.data.unpadded(whitening.normals(params.mu - chart.origin(params), x))
    log_excess = jnp.sum(chart.log_excess(params, x, normals))
    log_volume = jnp.sum(chart.log_volume(params, whitening))
    return sweep, Frame(chart, variance, reference, whitening, x, normals, log_excess, log_volume)


def leave(sweep: Sweep, chart: Chart, params: Params, x: Path) -> Sweep:
    """Take the state at these coordinates, and draw what was integrated out: h0 and tau."""
    state: State = sweep.state._replace(params=params, h=chart.h(params, x))
    if not isinstance(errors := chart.errors, TrueErrors):
        return redraw_start(replace(sweep, state=state))
    if state.tau is None:
        return redraw_start(sweep.with_state(state))
    day = errors.at(params, x)
    if (gamma := errors.gamma(params)) is not None:
        law = law_at(params).errors
        _, rate = law.tails.tau_law(jnp.where(errors.observed, law.folded(day), 0), 1.0)
        state = state._replace(tau=rate / gamma)
    return redraw_start(draw_tau(sweep.with_state(state), day))
