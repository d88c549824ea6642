"""Where a step lays its chart: on the profile that the burn-in learnt, or on a fresh fit.

An anchor that followed the current state would spoil the Metropolis ratios. So the fresh fit
starts from y alone, and is made for auxiliary parameters that are drawn near the current ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.chart import Chart
from svjax.models.sv.moves.whitened.sites import HiddenErrors, MixtureErrors, TrueErrors
from svjax.models.sv.state import Params, from_point, rough_path, to_point, tuned_names
from svjax.numerics.batching import in_some_member
from svjax.numerics.gamma import score_from_gamma
from svjax.numerics.hints import settled
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.reference import Reference

_PROFILE_AFTER, _MOMENTS_AFTER = 40, 80  # updates
# For good, some steps ignore the tuning in case it misleads: all of it, or just the moments.
FRESH_SHARE, _LOCAL_SHARE = 0.015, 0.05
_MOST_PASSES, _LARGEST_STRIDE, _CLOSE_ENOUGH = 8, 1.5, 0.5
_LEVEL_ROUNDS = 3
_BLOCK = 32  # days


class Anchor(NamedTuple):
    """Each day's h is near level + shape, give or take the root of the variance."""

    level: Scalar
    shape: Path
    variance: Path


def moved_names(sweep: Sweep) -> list[str]:
    """The approximate sampler holds tau, which leaves nu no room."""
    return sweep.model.sampled("sigma", "phi", "rho", *["nu"] * sweep.options.exact)


def lay_chart(sweep: Sweep) -> tuple[Chart, Path, Reference | None]:
    """The chart, each day's variance of h, and the law that parameters are proposed from."""
    state, data = sweep.state, sweep.data
    tuning, params = state.tuning, state.params
    linked = data.observed & data.inner
    lot = tuning.shared_lot(sweep.noise.uniform())
    untrusted = (tuning.updates < _MOMENTS_AFTER) | (lot < FRESH_SHARE)
    if not sweep.options.exact:
        assert sweep.indicators is not None
        level, flat = data.mean(sweep.indicators.value), jnp.zeros_like(data.y)
        errors = MixtureErrors.around(level + flat, sweep.indicators, linked)
        return Chart(sweep.model, data, level, flat, errors), flat, _reference(sweep, untrusted)

    log_square, residual = data.residual_log_square(params.beta), data.residual(params.beta)
    tau_score = None
    if state.tau is not None and params.nu is not None and params.rho is not None:
        gamma = (params.nu - 2 + jnp.exp(log_square - state.h)) / (2 * state.tau)
        tau_score = settled(jnp.where(linked, score_from_gamma(gamma, (params.nu + 1) / 2), 0))

    def chart_at(anchor: Anchor) -> Chart:
        place = anchor.level + anchor.shape
        if data.background is not None:
            hidden = HiddenErrors.around(place, jnp.sqrt(jnp.minimum(anchor.variance, 4)), data)
            return Chart(sweep.model, data, anchor.level, anchor.shape, hidden)
        square = jnp.where(data.observed, jnp.exp(log_square - place), 0)
        size = None if params.rho is None else residual * jnp.exp(-place / 2)
        stretch = jnp.exp(jnp.sqrt(jnp.minimum(anchor.variance, 4)) / 2)
        errors = TrueErrors(*settled((square, size, stretch)), data.observed, linked, tau_score)
        if params.nu is None:
            errors = errors._replace(fitted_sites=errors.sites(None))
        return Chart(sweep.model, data, anchor.level, anchor.shape, errors)

    names = tuned_names(params)
    typical = from_point(params, names, tuning.mean)._replace(**sweep.model.fixed_scalars())
    learnt, outdated = _learnt_anchor(sweep, log_square, typical.nu)
    fresh = untrusted | outdated | (tuning.profile.updates < _PROFILE_AFTER)
    reference = _reference(sweep, fresh | (lot < _LOCAL_SHARE))
    near = params if reference is None else _auxiliary(params, moved_names(sweep), reference)
    parallel = sweep.options.parallel_time

    def improve(carry: tuple[Array, Anchor]) -> tuple[Array, Anchor]:
        passes_left, anchor = carry
        chart = chart_at(anchor)
        whitening = chart.whitening(near, parallel=parallel)
        level, _ = chart.level_law(near, whitening)
        x = whitening.path(level, jnp.zeros_like(data.y), parallel=parallel)
        far = jnp.any(data.observed & (jnp.abs(x) > _CLOSE_ENOUGH))
        shape = anchor.shape + jnp.clip(x, -_LARGEST_STRIDE, _LARGEST_STRIDE)
        variance = whitening.variance(parallel=parallel)
        return jnp.where(far, passes_left - 1, 0), Anchor(anchor.level, shape, variance)

    def fit() -> Anchor:
        level, h = rough_path(data, params.beta, parallel=parallel)
        rough = jnp.int32(_MOST_PASSES), Anchor(level, h - level, jnp.full_like(h, 0.1))
        start = select(fresh, rough, (jnp.int32(0), learnt))  # in a batch, it may be for another
        return lax.while_loop(lambda carry: carry[0] > 0, improve, start)[1]

    anchor = lax.cond(in_some_member(fresh), fit, lambda: learnt)
    return chart_at(anchor), anchor.variance, reference


def _auxiliary(params: Params, names: list[str], reference: Reference) -> Params:
    """In float32 a far point rounds to a phi or rho of one, for which there is no fit."""
    near, edge = from_point(params, names, reference.centre), 1 - 8 * jnp.finfo(params.phi).eps
    bounded = {"phi", "rho"} & set(names)
    return near._replace(
        **{name: jnp.clip(getattr(near, name), -edge, edge) for name in sorted(bounded)}
    )


def _learnt_anchor(
    sweep: Sweep, log_square: Path, nu: Scalar | None
) -> tuple[Anchor, Bool[Array, ""]]:
    """The profile at the level that suits y, and whether it is for a y of another shape."""
    data, profile = sweep.data, sweep.state.tuning.profile
    excess = log_square - profile.mean + jnp.minimum(profile.variance, 4) / 2
    level = data.mean(excess) + 1.27  # minus the mean of a log chi-squared
    if data.background is None:
        level, imbalance = _plain_level(data, excess, level, nu)
    else:
        level, imbalance = _hidden_level(sweep, data.background, level)
    blocks = jnp.pad(imbalance, (0, -len(imbalance) % _BLOCK)).reshape(-1, _BLOCK).sum(axis=1)
    # Each term is at most a chi-squared if the profile fits; the cap discounts a crash.
    misfit, count = jnp.sum(jnp.minimum(blocks**2 / (2 * _BLOCK), 9)), data.observations / _BLOCK
    outdated = misfit > 1.5 * count + 9
    return Anchor(level, profile.mean, profile.variance), outdated


def _plain_level(data: Data, excess: Path, level: Scalar, nu: Scalar | None) -> tuple[Scalar, Path]:
    """A better level, and twice each day's slope of the log likelihood there."""
    square = settled(jnp.where(data.observed, jnp.exp(jnp.minimum(excess - level, 40)), 0))
    # At the right level, the days' pulls on h average one half. For normal errors one round does.
    scale = jnp.ones_like(level)
    for _ in range(1 if nu is None else 3):
        twice_pull = square / scale if nu is None else (nu + 1) * square / (nu * scale + square)
        mean = jnp.where(data.observations > 0, data.mean(twice_pull), 1)
        scale *= mean ** (1 if nu is None else 1 + 2.5 / nu)
    return level + jnp.log(scale), jnp.where(data.observed, twice_pull / mean - 1, 0)


def _hidden_level(sweep: Sweep, background: Path, level: Scalar) -> tuple[Scalar, Path]:
    """The same against a background, by Fisher scoring. It stops where no error shows."""
    data, profile = sweep.data, sweep.state.tuning.profile
    own = jnp.exp(level + profile.mean - jnp.minimum(profile.variance, 4) / 2)
    own = settled(jnp.where(data.observed, own, 0))

    def improve(_: Array, current: tuple[Scalar, Path]) -> tuple[Scalar, Path]:
        weight = 1 / (current[0] * own + background)
        share = current[0] * own * weight
        imbalance, information = share * (data.y**2 * weight - 1), jnp.sum(share**2) + 1e-20
        least = jnp.minimum(0.3 * lax.rsqrt(information), 1)
        return current[0] * jnp.clip(1 + jnp.sum(imbalance) / information, least, 100), imbalance

    scale, imbalance = lax.fori_loop(0, _LEVEL_ROUNDS, improve, (jnp.ones_like(level), own))
    level += jnp.log(scale)
    if "mu" in sweep.model.fixed():  # that may be far above any h
        level = jnp.minimum(level, sweep.state.params.mu + 4 - data.mean(profile.mean))
    return level, imbalance


def _reference(sweep: Sweep, local: Bool[Array, ""]) -> Reference | None:
    params: Params = sweep.state.params
    if not (names := moved_names(sweep)):
        return None
    axes = [tuned_names(params).index(name) for name in names]
    tuning, point = sweep.state.tuning, to_point(params, names)
    return Reference.of(tuning.moments, tuning.third, axes, point, local, sweep.noise)
