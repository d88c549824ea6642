"""The kernel inside NumPyro's `MCMC`: NUTS for the user's own parameters, and then a step."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from svjax.models.kernel import steps
from svjax.models.kernel.given import Observed, Series
from svjax.models.likelihood import Likelihood
from svjax.models.sv.density import as_flags, log_likelihood_given_h
from svjax.models.sv.model import SV
from svjax.models.sv.state import State
from svjax.numerics.priors import Fixed

if TYPE_CHECKING:
    from numpyro.infer.mcmc import MCMCKernel

_PATH = "_h"  # NumPyro's summary shows the sites whose names `z` has, so h has another there


class GibbsState(NamedTuple):
    z: dict[str, Array]
    hmc_state: Any
    sv: State
    rng_key: PRNGKeyArray
    diverging: Array


def as_numpyro(
    residuals: Callable[..., Observed],
    model: SV | None = None,
    *,
    kernel: Callable[..., Any] | None = None,
    missing: Series | None = None,
    **options: Any,
) -> "MCMCKernel":
    """A kernel for NumPyro's `MCMC`, whose draws have our parameters and h by name.

    Args:
        residuals: a NumPyro model that returns the residuals of its mean, or a `Likelihood`.
        model: their `SV`; by default `SV()`. It is tuned during `num_warmup`.
        kernel: from a NumPyro model, it makes an HMC kernel; by default `NUTS`.
        missing: a flag for each day without data. A NaN on another day has no density.
        options: the keywords of `step`, but for X.

    Returns:
        An `MCMCKernel`. Its state's `sv` is the `State`.

    Example:
        >>> import numpyro
        >>> def residuals(y):
        ...     return y - numpyro.sample("mean", numpyro.distributions.Normal(0, 1))
        >>> mcmc = numpyro.infer.MCMC(svjax.as_numpyro(residuals), num_warmup=500, num_samples=1000)
    """
    from numpyro.infer import NUTS
    from numpyro.infer.mcmc import MCMCKernel

    if not isinstance(model, SV | None):
        raise TypeError(f"model must be an SV, such as svjax.SV(); got {type(model).__name__}.")
    if "X" in options:
        raise ValueError("as_numpyro takes no X. Subtract the mean in your own model.")
    joined = type("SVGibbs", (_Gibbs, MCMCKernel), {})  # NumPyro is optional
    return joined(residuals, model or SV(), kernel or NUTS, missing, options)


class _Gibbs:
    sample_field, default_fields = "z", ("z", "diverging")

    def __init__(
        self, residuals: Callable, sv: SV, kernel: Callable, missing: Series | None, options: dict
    ) -> None:
        self._residuals, self._sv, self._missing, self._options = residuals, sv, missing, options
        self._inner, self._fixed = kernel(self.model), set(sv.fixed())

    def model(self, *arguments: Any, _state: State | None = None, **keywords: Any) -> Observed:
        import numpyro

        y = self._residuals(*arguments, **keywords)
        if y is None:
            raise TypeError("The model for as_numpyro must return its residuals, or a Likelihood.")
        if isinstance(y, Likelihood):
            self._fixed |= {name for name, prior in y.priors.items() if isinstance(prior, Fixed)}
        elif self._missing is not None:
            y = jnp.where(as_flags(self._missing, len(y)), jnp.nan, y)
        if _state is not None:
            density = log_likelihood_given_h(y, _state, realized=self._options.get("realized"))
            numpyro.factor("svjax", density)
        return y

    def init(
        self,
        rng_key: PRNGKeyArray,
        num_warmup: int,
        init_params: Any,
        model_args: tuple,
        model_kwargs: dict,
    ) -> GibbsState:
        from numpyro import handlers, infer, util

        if not util.is_prng_key(rng_key):  # vectorized chains
            return jax.vmap(
                lambda key, params: self.init(key, num_warmup, params, model_args, model_kwargs)
            )(rng_key, init_params)
        key, own_key = jax.random.split(rng_key)
        at_medians = handlers.substitute(
            handlers.seed(self.model, key), substitute_fn=infer.init_to_median
        )
        sv = self._first(at_medians(*model_args, **model_kwargs), num_warmup)
        hmc = self._inner.init(
            key, num_warmup, init_params, model_args, model_kwargs | {"_state": sv}
        )
        if both := sorted(set(hmc.z) & {*sv.params.present(), "h"}):
            raise ValueError(f"The SV has its own {both[0]!r}. Give your site another name.")
        return self._state(
            hmc, self._first(self._at(hmc, model_args, model_kwargs), num_warmup), own_key
        )

    def sample(self, state: GibbsState, model_args: tuple, model_kwargs: dict) -> GibbsState:
        from numpyro.infer.util import potential_energy

        if state.diverging.ndim:
            return jax.vmap(lambda one: self.sample(one, model_args, model_kwargs))(state)
        key, step_key = jax.random.split(state.rng_key)
        y = self._at(state.hmc_state, model_args, model_kwargs)
        sv = steps.step(state.sv, step_key, y, self._sv, **self._options)
        given = model_kwargs | {"_state": sv}
        energy, slope = jax.value_and_grad(
            partial(potential_energy, self.model, model_args, given)
        )(state.hmc_state.z)
        hmc = state.hmc_state._replace(potential_energy=energy, z_grad=slope)
        return self._state(self._inner.sample(hmc, model_args, given), sv, key)

    def postprocess_fn(self, model_args: tuple, model_kwargs: dict) -> Callable:
        def named(z: dict[str, Array]) -> dict[str, Array]:
            ours = {name: z[name] for name in self._names}
            theirs = {name: each for name, each in z.items() if name not in (*ours, _PATH)}
            theirs = self._inner.postprocess_fn(model_args, model_kwargs)(theirs)
            return theirs | ours | {"h": z[_PATH]}

        return named

    def _first(self, y: Observed, burnin: int) -> State:
        if not isinstance(y, Likelihood):  # a NaN of a bad start must not pass for a missing day
            y = jnp.asarray(y)
            missing = as_flags(False if self._missing is None else self._missing, y.size)
            y = jnp.where(jnp.isfinite(y) | missing, y, 1)
        Z, realized = map(self._options.get, ["Z", "realized"])
        return steps.init(y, self._sv, Z=Z, realized=realized, burnin=burnin)

    def _at(self, hmc: Any, arguments: tuple, keywords: dict) -> Observed:
        from numpyro import handlers

        values = self._inner.postprocess_fn(arguments, keywords)(hmc.z)
        return handlers.substitute(self.model, values)(*arguments, **keywords)

    def _state(self, hmc: Any, sv: State, key: PRNGKeyArray) -> GibbsState:
        ours = {name: each for name, each in sv.params.present().items() if name not in self._fixed}
        self._names = list(ours)
        return GibbsState(hmc.z | ours | {_PATH: sv.h}, hmc, sv, key, hmc.diverging)
