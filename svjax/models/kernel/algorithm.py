"""The kernel as a BlackJAX sampling algorithm."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from svjax.models.kernel import steps
from svjax.models.kernel.given import Observed, kept, read_arrays
from svjax.models.protocol import Acceptance, ChainState, Flag, KernelModel
from svjax.models.sv.params import Params
from svjax.numerics.recursions import Scalar

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm


class Info(NamedTuple):
    """What one step did. The last four are those of `State.info`."""

    acceptance_rate: Scalar  # the share of its Metropolis tests that passed
    acceptance: Acceptance  # each test by name
    finite: Flag
    moved: Flag
    tuned: Flag
    restarted: Flag


def as_blackjax(
    y: Observed, model: KernelModel | None = None, *, burnin: int = 0, **options: Any
) -> "SamplingAlgorithm":
    """The kernel for fixed data, in the form of BlackJAX.

    Args:
        y: a series or a `Likelihood`; for a `FactorSV`, (days, series).
        model: an `SV` or a `FactorSV`; by default `SV()`.
        burnin: as in `init`. A state goes on with its own, and is given this one only if it is new.
        options: the keywords of `step`.

    Returns:
        A `blackjax.base.SamplingAlgorithm`. Its position is a state, a `Params`, a dict of starting
        values, or None for the default start.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> algorithm = svjax.as_blackjax(y)
        >>> state, info = algorithm.step(jax.random.key(0), algorithm.init(None))
    """
    from blackjax.base import SamplingAlgorithm  # importing it starts JAX's back end

    model, static, extras = steps.read_options(y, model, **options)
    read_arrays(y, model, static, extras)
    y = kept(y)
    burnin = steps.step_count("burnin", burnin)

    def init(position: Any = None, rng_key: PRNGKeyArray | None = None) -> ChainState:
        if isinstance(position, model.state_type):
            return steps.with_first_burnin(position, burnin) if burnin else position
        if isinstance(position, Params):
            position = {k: v for k, v in position.present().items() if k not in model.fixed()}
        if not isinstance(position, Mapping | None):
            raise TypeError(
                "The position must be a state from svjax.init, or a dict of starting values; "
                f"got {type(position).__name__}."
            )
        given = {"X": extras.X, "Z": extras.Z, "realized": extras.realized, **(position or {})}
        return steps.init(y, model, burnin=burnin, **given)

    def step(rng_key: PRNGKeyArray, state: ChainState) -> tuple[ChainState, Info]:
        state, acceptance = steps.transition(state, rng_key, y, model, static, extras)
        rate = jnp.mean(jnp.array(list(acceptance.values()) or [1], jnp.float32))
        return state, Info(rate, acceptance, *state.info)

    return SamplingAlgorithm(init, step)
