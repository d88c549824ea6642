"""The log-variances after a state's last day."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.arguments.checks import whole_number
from svjax.models.kernel.given import Regressors, as_regressors
from svjax.models.laws.law import Random
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.state import State, law_at
from svjax.numerics.recursions import Path, autoregression, delayed


def draw_future_h(
    key: PRNGKeyArray, state: State, steps: int, *, Z: Regressors | None = None
) -> Float[Array, "*batch steps"]:
    """One path of h over the coming days. Under leverage, the last day's error moves the first.

    Args:
        key: a JAX key.
        state: from `step`; or many, stacked along leading axes, which then get a path each.
        steps: how many days.
        Z: their regressors, if the model has any.

    Returns:
        h, of shape (steps,), after any axes of the states.

    Example:
        >>> state = svjax.init(svjax.simulate(0, 300).y)
        >>> svjax.draw_future_h(jax.random.key(0), state, 12).shape
        (12,)
    """
    if not isinstance(state, State):
        raise TypeError(
            f"state must be a State; got {type(state).__name__}. The order is (key, state, steps). "
            "Of a FactorState, pass its series or its factor."
        )
    steps, gamma = whole_number("steps", steps, 1), state.params.gamma
    shape = None if gamma is None else (steps, np.shape(gamma)[-1])
    if (None if Z is None else np.shape(Z)) != shape:
        wanted = f"a Z of shape {shape}" if shape else "no Z"
        raise ValueError(f"This state needs {wanted} for the coming days.")
    batch = np.shape(state.h0)
    flat = jax.tree.map(lambda leaf: jnp.reshape(leaf, (-1, *np.shape(leaf)[len(batch) :])), state)
    Z = as_regressors(Z, jnp.ones(steps, flat.h.dtype), "Z")
    return _paths(jax.random.split(key, len(flat.h)), flat, Z, steps).reshape(*batch, steps)


@partial(jax.jit, static_argnums=3)
@partial(jax.vmap, in_axes=(0, 0, None, None))
def _paths(key: PRNGKeyArray, state: State, Z: Array | None, steps: int) -> Path:
    dynamics = Dynamics.of(state.params.present())
    report, dtype = state.tuning.report, state.h.dtype
    key, normal_key, side_key, gamma_key = jax.random.split(key, 4)
    shock, linked = None, None
    if dynamics.has_leverage:
        assert report is not None
        random = Random(
            lambda: jax.random.normal(normal_key, (steps,), dtype),
            lambda: jax.random.uniform(side_key, (steps,), dtype),
            lambda shape: jax.random.gamma(gamma_key, shape, (steps,), dtype),
        )
        shock = law_at(state.params).errors.draw_shock(random)
        last_is_linked = (report.missing[-1] == 0) & (state.tuning.spells.open == 0)
        shock, linked = delayed(shock, report.shock), delayed(jnp.ones(steps, bool), last_is_linked)
    push, sd = dynamics.centred().tomorrow(jnp.zeros(steps, dtype), shock, linked)
    shift = push + sd * jax.random.normal(key, (steps,), dtype)
    h = dynamics.mu + autoregression(dynamics.phi, shift, state.h_base[-1] - dynamics.mu)
    return h if Z is None else h + jnp.matmul(Z, state.params.gamma, precision="highest")
