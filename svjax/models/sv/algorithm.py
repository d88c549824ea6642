"""The kernel as a BlackJAX sampling algorithm."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.protocol import Acceptance
from svjax.models.sv import kernel
from svjax.models.sv.given import Series, as_arrays
from svjax.models.sv.model import SV
from svjax.models.sv.state import Params, ParamsWithGamma, State
from svjax.numerics.recursions import Scalar


class Info(NamedTuple):
    """What one step did."""

    acceptance_rate: Scalar  # the share of its Metropolis tests that passed
    acceptance: Acceptance  # each test by name


def as_blackjax(y: Series, model: SV | None = None, *, burnin: int = 0, **options: Any) -> Any:
    """A `blackjax.base.SamplingAlgorithm` for fixed data. Takes the keywords of `step`.

    Its position is a state, a `Params`, a dict of starting values, or None for the default start.
    `burnin` is as in `init`. A state goes on with its own, and is given this one only if it is new.
    """
    from blackjax.base import SamplingAlgorithm  # importing it starts JAX's back end

    model = kernel.as_model(model)
    inputs, static = kernel.read_options(model, **options)
    y, X = as_arrays(y, inputs["X"])
    burnin = kernel.step_count("burnin", burnin)

    def init(position: Any = None, rng_key: PRNGKeyArray | None = None) -> State:
        if isinstance(position, State):
            return kernel.with_first_burnin(position, burnin) if burnin else position
        if isinstance(position, Params | ParamsWithGamma):
            position = {k: v for k, v in position.present().items() if k not in model.fixed()}
        if not isinstance(position, Mapping | None):
            raise TypeError(
                "The position must be a state from svjax.init, or a dict of starting values; "
                f"got {type(position).__name__}."
            )
        return kernel.init(y, model, X=X, Z=inputs["Z"], burnin=burnin, **(position or {}))

    def step(rng_key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        state, acceptance = kernel.transition(state, rng_key, y, model, static, **inputs)
        rate = jnp.mean(jnp.array(list(acceptance.values()) or [1], jnp.float32))
        return state, Info(rate, acceptance)

    return SamplingAlgorithm(init, step)
