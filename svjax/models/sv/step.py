"""One step of the SV sampler, from top to bottom."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.data import Data
from svjax.models.protocol import Acceptance, Flag, Options
from svjax.models.sv import effects
from svjax.models.sv.daily.returns import likelihood_of
from svjax.models.sv.moves.gamma import draw_gamma_coefficients
from svjax.models.sv.moves.own import draw_own_parameters
from svjax.models.sv.moves.repeats import complete_repeats
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.priors import SVPriors
from svjax.models.sv.samplers import resolve
from svjax.models.sv.state import State, law_at
from svjax.models.sv.window import Window
from svjax.numerics.noise import Noise
from svjax.numerics.recursions import Scalar


def step(
    model: SVPriors, state: State, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
) -> tuple[State, Acceptance]:
    # Leave out the days before a series starts.
    whole = state, data
    if window := options.window and Window.of(data, options.window):
        state, data = window.of_state(state), window.of_data(data)

    plain = model.has_plain_errors and likelihood_of(data).is_of_y
    sampler, vectors = resolve(options.sampler, len(data.y), options.exact, plain)
    noise, gamma = Noise(key, data.y.dtype, vectors * len(data.y)), state.params.gamma

    # Take Z's part out of h, and draw what each repeated price was. The rest is the plain model.
    state, base = effects.to_base(state, data)
    sweep = complete_repeats(Sweep(state, model, base, options, noise, jnp.asarray(settling)))
    sweep = sampler(sweep)  # by default: Recover, DrawCoefficients, Whitened
    sweep = draw_own_parameters(sweep)
    if gamma is not None and "gamma" not in model.fixed():
        sweep, gamma = draw_gamma_coefficients(sweep, gamma)
    state = effects.from_base(sweep.state, model, gamma, data)

    if window:
        state = window.restored(state, *whole, noise.apart(), options.parallel_time)
    if model.rho is not None:
        state = state.noting(shock=last_shock(state, whole[1]))
    return state, sweep.acceptance


def last_shock(state: State, data: Data) -> Scalar:
    """Of the day that forecasts start after."""
    z = data.residual(state.params.beta)[data.last] * jnp.exp(-state.h[data.last] / 2)
    z += state.tuning.spells.hidden * jnp.exp(-state.h_base[data.last] / 2)
    return law_at(state.params).errors.shock(z, None if state.tau is None else state.tau[data.last])
