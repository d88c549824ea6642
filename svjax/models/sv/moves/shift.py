"""A shift of the whole path, for errors that are seen through noise.

Where the noise hides the errors, the likelihood is flat to the left of a wall, and no Gaussian
proposal fits it. So this is a random walk whose steps are of any size.
"""

import jax.numpy as jnp

from svjax.models.sv.moves.sweep import Sweep
from svjax.numerics.gamma import quick_log
from svjax.numerics.hints import settled

_SHORTEST, _LONGEST = 0.3, 60.0


def shift_level(sweep: Sweep) -> Sweep:
    state, model, data = sweep.state, sweep.model, sweep.data
    if "mu" in model.fixed() or data.noise is None:
        return sweep
    size = _SHORTEST * (_LONGEST / _SHORTEST) ** sweep.noise.uniform()
    shift = settled(size * sweep.noise.normal())
    variance = data.noise + jnp.exp(state.h)
    ratio = (data.noise + jnp.exp(state.h + shift)) / variance
    change = -0.5 * data.total(quick_log(ratio) + data.y**2 / variance * (1 / ratio - 1))
    priors = [(model.prior("mu"), state.params.mu)] * len(model.sampled("mu"))
    for prior, value in priors + [(model.h0, state.h0)] * model.has_own_start:
        change += prior.log_kernel(value + shift) - prior.log_kernel(value)
    shift = settled(jnp.where(sweep.noise.accepts(change), shift, 0))
    params = state.params._replace(mu=state.params.mu + shift)
    return sweep.with_state(state._replace(params=params, h=state.h + shift, h0=state.h0 + shift))
