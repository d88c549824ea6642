"""Where the likelihood is expanded: at the profile that the burn-in learnt, or at a fresh fit.

A point that followed the current state would spoil the Metropolis ratios. So the fresh fit
starts from y alone, and is made for auxiliary parameters that are drawn near the current ones.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from svjax.models.protocol import Flag
from svjax.models.sv.daily.interface import BLOCK, Level, Origin, SigmaCorrection, by_block
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.approximation import Approximation, given_indicators
from svjax.models.sv.params import Params
from svjax.models.sv.state import blank_tuning, from_point, own_tuned_names, to_point, tuned_names
from svjax.models.sv.tuning import TUNED_AFTER, Tuning
from svjax.numerics.adaptive import AdaptiveProposal
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.batching import in_some_member
from svjax.numerics.xla.hints import once

_PROFILE_AFTER = 40  # updates
# For good, some steps ignore the tuning in case it misleads: all of it, or just the moments.
FRESH_SHARE, _LOCAL_SHARE = 0.01, 0.03
_MOST_PASSES, _LARGEST_STEP, _CLOSE_ENOUGH = 60, 1.5, 0.5  # one wild day takes that many
_USUAL_PASSES, _SWING = 4, 0.75  # under a huge sigma, some days swing by up to 0.7 for ever
_POOR_PASSES = 8  # with poor sites, which may never settle
_HALF_TRUSTED = 400  # updates, at which the learnt skewness counts as much as the usual one
_WIDENING = 11  # for two parameters, sds are 1.45 times as large after 300 updates
_MOST_CORRECTED = 0.3  # the share of sigma up to which the sites follow it
_MOST_SCORE = 4  # a day that says much of its h must come closer still


class ExpansionPoint(NamedTuple):
    """Each day's h is near level + shape, give or take the root of the variance."""

    level: Scalar
    shape: Path
    variance: Path


def moved_names(sweep: Sweep) -> list[str]:
    """The approximate sampler holds tau, which leaves the errors' law no room."""
    held = [] if sweep.options.exact else sweep.model.sampled_shapes
    return [n for n in sweep.model.sampled(*tuned_names(sweep.state.params)) if n not in held]


def overrelaxes(sweep: Sweep) -> Bool[Array, ""]:
    """Whether the moves lean away from the current state, which pays only once they are tuned."""
    return (sweep.state.tuning.cycle > 0) & sweep.likelihood.has_good_sites


def approximate(sweep: Sweep) -> tuple[Sweep, Approximation, Path, AdaptiveProposal | None]:
    """Also gives each day's variance of h, and the proposal for the parameters."""
    state, data = sweep.state, sweep.data
    tuning, params = state.tuning, state.params
    u = tuning.shared_uniform(sweep.noise.uniform())
    untrusted = (tuning.updates < TUNED_AFTER) | (u < FRESH_SHARE)
    if not sweep.options.exact:
        return sweep, given_indicators(sweep), jnp.zeros_like(data.y), _proposal(sweep, untrusted)
    expand = sweep.likelihood.expansions(data, state)

    def approximation_at(
        point: ExpansionPoint, origin: Origin, correction: SigmaCorrection | None = None
    ) -> Approximation:
        sd = jnp.sqrt(jnp.minimum(point.variance, 4))
        expansion = expand(point.level + point.shape, sd, origin, correction)
        return Approximation(sweep.model, data, point.level, point.shape, expansion)

    names = tuned_names(params)
    typical = from_point(params, names, tuning.mean)._replace(**sweep.model.fixed_scalars())
    learnt, found, outdated = _learnt(sweep, typical)
    fresh = once(untrusted | outdated | (tuning.profile.updates < _PROFILE_AFTER))
    proposal = _proposal(sweep, fresh | (u < _LOCAL_SHARE), outdated)
    near = params if proposal is None else _auxiliary(params, moved_names(sweep), proposal)
    parallel = sweep.options.parallel_time
    passes = _MOST_PASSES if sweep.likelihood.has_good_sites else _POOR_PASSES

    def improve(carry: tuple[Array, ExpansionPoint]) -> tuple[Array, ExpansionPoint]:
        passes_left, point = carry
        gaussian = approximation_at(point, Origin(near))
        whitening = gaussian.whitening(near, parallel=parallel)
        level, _ = gaussian.level_law(near, *whitening[-2:])
        x = whitening.path(level, jnp.zeros_like(data.y), parallel=parallel)
        sharp = x**2 * gaussian.expansion.sites(near).precision > _MOST_SCORE**2
        enough = jnp.where(passes_left > passes - _USUAL_PASSES, _CLOSE_ENOUGH, _SWING)
        far = jnp.any(data.observed & ((jnp.abs(x) > enough) | sharp))
        step = jnp.clip(x, -_LARGEST_STEP, _LARGEST_STEP)
        shape = point.shape + jnp.where(gaussian.expansion.possible(near, step), step, 0)
        variance = whitening.variance(parallel=parallel)
        return jnp.where(far, passes_left - 1, 0), ExpansionPoint(point.level, shape, variance)

    def fit() -> ExpansionPoint:
        level, h = sweep.likelihood.rough_path(data, params.beta, parallel)
        rough = jnp.int32(passes), ExpansionPoint(level, h - level, jnp.full_like(h, 0.1))
        start = select(fresh, rough, (jnp.int32(0), learnt))  # in a batch, it may be for another
        return lax.while_loop(lambda carry: carry[0] > 0, improve, start)[1]

    point = lax.cond(in_some_member(fresh), fit, lambda: learnt)
    limit = jnp.where(overrelaxes(sweep) & ~fresh, _MOST_CORRECTED, jnp.zeros_like(u))
    correction = SigmaCorrection(typical.sigma, limit) if sweep.model.sampled("sigma") else None
    origin = Origin(select(fresh, params, typical), fresh, found)
    sweep = replace(sweep, state=state.noting(tuned=(tuning.updates >= TUNED_AFTER) & ~outdated))
    return sweep, approximation_at(point, origin, correction), point.variance, proposal


def _learnt(sweep: Sweep, typical: Params) -> tuple[ExpansionPoint, Level, Bool[Array, ""]]:
    """The profile at the level that suits the data, and whether it is for data of another shape."""
    data, profile = sweep.data, sweep.likelihood.profile(sweep.state)
    level, imbalance, variance, overshoots, _ = found = sweep.likelihood.level(
        data, sweep.state, typical
    )
    # Each term is at most a chi-squared if the profile fits; the cap discounts a crash.
    misfit = jnp.sum(jnp.minimum(by_block(imbalance) ** 2 / variance, 9))
    fits = (misfit <= 1.5 * data.observations / BLOCK + 9) & jnp.isfinite(level) & ~overshoots
    return ExpansionPoint(level, profile.mean, profile.variance), found, ~fits


def _auxiliary(params: Params, names: list[str], proposal: AdaptiveProposal) -> Params:
    """In float32 a far point rounds to a phi or rho of one, for which there is no fit."""
    near, edge = from_point(params, names, proposal.centre), 1 - 8 * jnp.finfo(params.phi).eps
    bounded = [name for name in names if params.support(name).high == 1]
    near = near._replace(**{name: jnp.clip(getattr(near, name), -edge, edge) for name in bounded})
    return near._replace(**{name: getattr(params, name) for name in own_tuned_names(params)})


def _proposal(sweep: Sweep, local: Flag, outdated: Flag | bool = False) -> AdaptiveProposal | None:
    params: Params = sweep.state.params
    if not (names := moved_names(sweep)):
        return None
    axes = [tuned_names(params).index(name) for name in names]
    tuning, point, wary = sweep.state.tuning, to_point(params, names), overrelaxes(sweep)
    tuning = select(wary & ~local, _cautious(tuning, tuned_names(params).index("phi")), tuning)
    if tuning.report is not None:  # y may have changed since the burn-in
        blank = blank_tuning(params, sweep.state.h, sweep.data.observations).cov
        blank = tuning.cov.at[: len(blank), : len(blank)].set(blank)  # a factor's move hides nu
        tuning = tuning._replace(cov=jnp.where(outdated, blank, tuning.cov))
    return AdaptiveProposal.of(tuning.moments, tuning.third, axes, point, local, sweep.noise, wary)


def _cautious(tuning: Tuning, phi_axis: int) -> Tuning:
    """A burn-in sees little of the tails, so its law is widened, and given the usual skewness.

    That is zero but for phi, whose own posterior is nearer to normal than that of its coordinate.
    """
    trust = tuning.updates / (tuning.updates + _HALF_TRUSTED)
    sd = jnp.sqrt(jnp.diag(tuning.cov))
    widening = 1 + _WIDENING * lax.rsqrt(len(sd) * (tuning.updates + 1))
    of_phi = np.arange(len(sd)) == phi_axis
    usual = jnp.where(of_phi, jnp.clip(5 * sd * jnp.tanh(tuning.mean), -1, 1), 0)
    third = trust * tuning.third + (1 - trust) * usual * sd**3
    return tuning._replace(cov=tuning.cov * widening**2, third=third * widening**3)
