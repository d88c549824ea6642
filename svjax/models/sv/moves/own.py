"""The parameters of a `Likelihood`, by a Langevin step in the metric of their curvature (Girolami
and Calderhead 2011).

As for gamma, h gives way by as much as its posterior mean would, on a line from the burn-in.
Untuned, h stays, and the curvature is taken at both ends of the step. So no unit is assumed.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.laws.law import Sites
from svjax.models.sv.dynamics import Days
from svjax.models.sv.moves.recovery import RULED_OUT
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.state import State, from_point, own_tuned_names, tuned_names
from svjax.models.sv.tuning import TUNED_AFTER, Line
from svjax.numerics.chain import whiten
from svjax.numerics.node import select
from svjax.numerics.proposals import Point, covariance_root
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.batching import when

Root = Float[Array, "d d"]  # root' root is the covariance

_FRESH_SHARE = 0.02  # of a tuned chain's steps
_SHARE = 0.1  # of its steps move the scalars here, which `Transport` does too
_RENEWAL = 64  # tuning updates, after which the line is laid again


class _Slice(NamedTuple):
    """The states along a line through the current one."""

    sweep: Sweep
    line: Line

    def state(self, change: Point) -> State:
        state, line = self.sweep.state, self.line
        level = change @ line.level
        params = self.sweep.data.likelihood.shifted(state.params, change)
        return state._replace(
            params=params._replace(mu=params.mu - level),
            h=state.h - level - change @ line.path,
            h0=state.h0 - level - change @ line.start,
        )

    def log_density(self, change: Point) -> tuple[Path, Scalar]:
        """By day, and of the priors."""
        sweep = replace(self.sweep, state=(state := self.state(change)))
        model, dynamics = sweep.model, sweep.dynamics
        innovations = sweep.data.unpadded(dynamics.innovations(state.h0, state.h))
        mean, variance = dynamics.start_law
        priors = model.sampled("mu", *dict(state.params.own))
        prior = sum(jnp.sum(model.log_kernel_of_point(state.params, [name])) for name in priors)
        prior -= (state.h0 - mean) ** 2 / (2 * variance)
        return sweep.days(state.h)[0] - innovations**2 / 2, prior

    def with_slope(self, change: Point) -> tuple[Point, tuple[Path, Scalar]]:
        def total(change: Point) -> tuple[Scalar, tuple[Path, Scalar]]:
            days, prior = self.log_density(change)
            return jnp.sum(days) + prior, (days, prior)

        return jax.grad(total, has_aux=True)(change)

    def root(self, change: Point) -> Root:
        least = self.sweep.data.likelihood.least_curvature(self.sweep.state.params)
        return covariance_root(least - jax.jacfwd(lambda at: self.with_slope(at)[0])(change))


def draw_own_parameters(sweep: Sweep) -> Sweep:
    state, tuning = sweep.state, sweep.state.tuning
    if tuning.own is None:
        return sweep
    refused = 1 - jnp.asarray(sweep.acceptance.get("exactness", 0), state.h.dtype)
    own = tuning.own.update(
        sweep.data.likelihood.entries(state.params), refused, tuning.profile.updates
    )
    sweep = sweep.with_state(state := state._replace(tuning=tuning._replace(own=own)))
    if not len(own.mean):
        return sweep
    apart = replace(sweep, noise=sweep.noise.apart())
    u = tuning.shared_uniform(sweep.noise.uniform())
    stage = jnp.floor((tuning.updates + _RENEWAL - TUNED_AFTER) / _RENEWAL)
    due = (stage > 0) & (stage != own.line.stage)
    fresh = ~due & ((stage <= 0) | (u > 1 - _FRESH_SHARE))
    with_scalars = due | fresh | (u > 1 - _SHARE) | (own.refusals > 0.5)
    if len(own.mean) > len(own_tuned_names(state.params)):
        state, accepted = _step(apart, stage, due, fresh, with_scalars)
        return sweep.with_state(state).reporting(likelihood=accepted)
    if tuning.report is not None:  # whether the tuning fits does not depend on what is moved here
        fresh |= ~due & (tuning.report.tuned == 0)
    step = partial(_step, apart, stage, due, fresh, with_scalars)
    return sweep.with_state(when(with_scalars | fresh, lambda: step()[0], state))


@jax.default_matmul_precision("highest")
def _step(
    sweep: Sweep, stage: Scalar, due: Array, fresh: Array, with_scalars: Array
) -> tuple[State, Array]:
    own = sweep.state.tuning.own
    assert own is not None
    params, tuned = sweep.state.params, len(own_tuned_names(sweep.state.params))
    typical = from_point(params, tuned_names(params), sweep.state.tuning.mean)
    typical = select(due, typical._replace(**sweep.model.fixed_scalars()), params)
    kept = when(due, lambda: _laid(sweep.with_params(**typical.present()), stage), own.line)
    along = _Slice(sweep, select(fresh, Line.blank(kept.path), kept))
    zero = jnp.zeros_like(kept.level)
    at_typical = along._replace(sweep=sweep.with_params(**typical.present()))
    root = when(due | fresh, lambda: at_typical.root(zero), kept.root)

    u, normals = sweep.noise.uniform(), sweep.noise.normal(len(zero))
    room = jnp.where(
        fresh, jnp.exp(-8 * u**3), jnp.minimum(3 * jnp.exp(-2 * u) / len(zero) ** 0.25, 1)
    )
    drift, step = 1 - jnp.sqrt(1 - room), jnp.sqrt(room)
    slope, (days, prior) = along.with_slope(zero)
    # Beside vectors, the scalars are mostly left to `Transport`: they would hold those up.
    moves = (jnp.arange(len(zero)) >= tuned) | (tuned == len(zero)) | fresh | with_scalars
    point = jnp.where(moves, drift * root @ slope + step * normals, 0)
    change = point @ root
    slope, (new_days, new_prior) = along.with_slope(change)

    def from_there() -> tuple[Root, Point, Scalar]:
        other = along.root(change)
        volume = jnp.linalg.slogdet(root)[1] - jnp.linalg.slogdet(other)[1]
        return other, jnp.linalg.solve(other.T, change), volume

    other, way, volume = when(fresh, from_there, (root, point, jnp.zeros_like(u)))
    back = (way + drift * other @ slope) / step
    gain = jnp.sum(new_days - days) + new_prior - prior
    accepted = sweep.noise.accepts(gain + volume + jnp.sum(normals**2 - back**2, where=moves) / 2)
    # Far out there is no way back, and the posterior rules out a state that is so much less likely.
    accepted |= (gain > RULED_OUT + 20 + 2 * len(zero)) | (sweep.settling & (gain > 0))
    state = select(accepted & ~due, along.state(change), sweep.state)  # a new root saw this state
    own = own._replace(line=kept._replace(root=jnp.where(due, root, kept.root)))
    return state._replace(tuning=state.tuning._replace(own=own)), accepted


def _laid(sweep: Sweep, stage: Scalar) -> Line:
    """From the curvature at the burn-in's mean of h. It lacks its root."""
    state, data, parallel = sweep.state, sweep.data, sweep.options.parallel_time
    assert state.tuning.own is not None
    zero, flat = jnp.zeros_like(state.tuning.own.line.level), jnp.zeros_like(state.h)

    profile = data.likelihood.profile(state)

    def slopes(change: Point, rise: Scalar) -> Path:
        likelihood = data.likelihood.under(data.likelihood.shifted(state.params, change))
        return likelihood.with_slopes(profile.level + profile.mean + rise)[1]

    bends = jax.jacfwd(slopes, (0, 1))(zero, flat[0])
    cross, own = (-jnp.where(jnp.isfinite(each), each, 0) for each in bends)
    dynamics = sweep.dynamics.centred()

    def smoothed(column: Path) -> tuple[Scalar, Scalar, Path]:
        sites = Sites(jnp.maximum(own, 0), jnp.where(own > 0, column, 0))
        whitening = whiten(dynamics.chain(Days.of(sites, flat, data.linked)), parallel=parallel)
        level = flat[0]
        if sweep.model.sampled("mu"):
            precision = whitening.level_precision + sweep.model.prior("mu").sd ** -2
            level = whitening.level_score / precision
        path = whitening.path(level, flat, parallel=parallel)
        start = dynamics._replace(mu=level).start_given(path[0])[0]
        return level, start - level, path - level

    return Line(*jax.vmap(smoothed)(cross.T), state.tuning.own.line.root, stage)
