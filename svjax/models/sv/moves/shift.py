"""A shift of the whole path, for errors that are seen against a background.

Where the background hides the errors, the likelihood is flat to the left of a wall, and no Gaussian
proposal fits it. So this is a random walk whose steps are of any size.
"""

import jax.numpy as jnp

from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import quick_log
from svjax.numerics.hints import settled
from svjax.numerics.recursions import Path, Scalar

_SHORTEST, _LONGEST = 0.3, 60.0


def shift_level(sweep: Sweep) -> Sweep:
    state, model, data = sweep.state, sweep.model, sweep.data
    if "mu" in model.fixed() or data.background is None:
        return sweep
    size = _SHORTEST * (_LONGEST / _SHORTEST) ** sweep.noise.uniform()
    shift = settled(size * sweep.noise.normal())
    old, new = (jnp.where(data.observed, jnp.exp(h), 0) for h in (state.h, state.h + shift))
    change = log_ratio(data.y, old, data.background, new)
    priors = [(model.prior("mu"), state.params.mu)] * len(model.sampled("mu"))
    for prior, value in priors + [(model.h0, state.h0)] * model.has_own_start:
        change += prior.log_kernel(value + shift) - prior.log_kernel(value)
    shift = settled(jnp.where(sweep.noise.accepts(change), shift, 0))
    params = state.params._replace(mu=state.params.mu + shift)
    return sweep.with_state(state._replace(params=params, h=state.h + shift, h0=state.h0 + shift))


def log_ratio(y: Path, variance: Path, background: Path, new_variance: Path) -> Scalar:
    """Of the likelihoods of y ~ N(0, background + variance), the new over the old."""
    ratio = (background + new_variance) / (background + variance)
    return -0.5 * jnp.sum(quick_log(ratio) + y**2 / (background + variance) * (1 / ratio - 1))
