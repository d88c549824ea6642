"""The stochastic volatility model, as the driver sees it."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models import regression
from svjax.models.data import Data
from svjax.models.protocol import Acceptance, Draw, Options, Record
from svjax.models.sv.likelihood import integrated_log_likelihood
from svjax.models.sv.moves.completion import complete_repeats
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.priors import SUPPORT, SVPriors
from svjax.models.sv.samplers import resolve
from svjax.models.sv.state import Params, State, rough_path, to_point, tuned_names
from svjax.models.sv.tuning import Tuning
from svjax.numerics.node import cast
from svjax.numerics.noise import Noise
from svjax.numerics.priors import require_within
from svjax.numerics.recursions import Scalar


@dataclass(frozen=True, eq=False, repr=False)
class SV(SVPriors):
    """Stochastic volatility, given by its priors.

    Args:
        mu: the level of the log-variance h. `Normal` or `Fixed`.
        phi: its persistence. `Beta` on (phi + 1) / 2, `Normal` cut to (-1, 1), or `Fixed`.
        sigma2: the variance of its innovations. `ChiSquared`, `Gamma`, `InverseGamma` or `Fixed`.
        nu: for Student-t errors, `Exponential` on nu - 2, or `Fixed`.
        rho: for leverage, `Beta` on (rho + 1) / 2, or `Fixed`.
        beta: the regression coefficients. `Normal` or `MultivariateNormal`.
        h0: None for a stationary start, or c for h0 ~ N(mu, c * sigma^2).
    """

    draws_repeats: ClassVar[bool] = True

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        resolve(options.sampler)
        self.require_scalars(but="beta")
        regression.check_coefficients(self.beta, coefficients)
        latent = ["h", "h0", *["tau"] * (self.nu is not None)]
        regression.check_start(start, [*self.sampled(*SUPPORT), *latent], coefficients)
        for name, bounds in {**SUPPORT, "tau": SUPPORT["sigma"]}.items():
            require_within(f"The starting value of {name}", start.get(name), *bounds)

    def minimum_observations(self, coefficients: int) -> int:
        return 0

    def start(self, data: Data, spread: Float[Array, " 2"], values: Draw) -> State:
        data = data._replace(observed=data.observed & ~data.repeated)
        beta = values.get("beta", regression.rough_coefficients(data, self.beta))
        level, h = rough_path(data, beta)
        fixed = self.fixed()
        guess = {
            "mu": jnp.where(
                data.observations > 0, level, fixed.get("mu", getattr(self.mu, "mean", 0))
            ),
            "phi": 0.93 + 0.04 * spread[0],
            # On the high side: a path too stiff to follow the outliers is often rejected.
            "sigma": 0.4 * jnp.exp(0.4 * spread[1]),
            "nu": None if self.nu is None else 10 + 4 * spread[0],
            "rho": None if self.rho is None else 0.2 * spread[1],
        }
        chosen = {**guess, **values, **fixed}
        params = cast(Params(**{name: chosen[name] for name in guess}, beta=beta), h.dtype)
        h = jnp.where(data.observations > 0, h, params.mu)
        h = jnp.broadcast_to(values.get("h", h), h.shape).astype(h.dtype)
        tau = jnp.broadcast_to(values.get("tau", 1), h.shape).astype(h.dtype)
        tuning = Tuning.blank(to_point(params, tuned_names(params)), h, data.observations)
        h0 = jnp.asarray(values.get("h0", h[0]), h.dtype)
        return State(params, h, h0, None if self.nu is None else tau, tuning)

    def restart(self, state: State, data: Data) -> State:
        values = state.params.present()
        if data.X is not None:  # a beta that fitted fewer days may be far out on the new ones
            del values["beta"]
        fresh = self.start(data, jnp.zeros(2, data.y.dtype), values)
        # The profile of h is for other days, and is learnt again.
        moments = state.tuning.moments.loosened()._asdict()
        return fresh._replace(tuning=fresh.tuning._replace(**moments, spells=state.tuning.spells))

    def transition(
        self, state: State, key: PRNGKeyArray, data: Data, options: Options, settling: Any
    ) -> tuple[State, Acceptance]:
        move, vectors = resolve(options.sampler, len(data.y), options.exact)
        noise = Noise(key, data.y.dtype, vectors * len(data.y))
        sweep = Sweep(state, self, data, options, noise, jnp.asarray(settling))
        sweep = move(complete_repeats(sweep))
        return sweep.state, sweep.acceptance

    def adapt(self, state: State, data: Data, wanted: Array) -> State:
        def updated() -> Tuning:
            point = to_point(state.params, tuned_names(state.params))
            return state.tuning.update(point, state.h, data)

        return state._replace(tuning=lax.cond(wanted, updated, lambda: state.tuning))

    def record(self, state: State, data: Data) -> Record:
        params, h = state.params, jnp.where(data.last < 0, state.h0, state.h[data.last])
        mean, sd = params.mu + params.phi * (h - params.mu), params.sigma
        spells = state.tuning.spells
        if params.rho is not None:
            rho = jnp.where(data.observed[data.last] & (spells.open == 0), params.rho, 0)
            shock = (data.residual(params.beta)[data.last] + spells.hidden) * jnp.exp(-h / 2)
            shock = shock if state.tau is None else shock / jnp.sqrt(state.tau[data.last])
            mean, sd = mean + sd * jnp.where(rho != 0, rho * shock, 0), sd * jnp.sqrt(1 - rho**2)
        latent = {"h": state.h, "h0": state.h0, **({} if state.tau is None else {"tau": state.tau})}
        parameters = params.present() | {"h_last": h}
        return Record(parameters, latent, mean, sd, None if data.repeats is None else spells)

    def parameter_names(self) -> list[str]:
        return [name for name in SUPPORT if self.prior(name) is not None]

    def next_law(self, draw: Draw, h: Any, shock: Any, observed: Any) -> tuple[Any, Any]:
        mean, sigma = draw["mu"] + draw["phi"] * (h - draw["mu"]), draw["sigma"]
        if self.rho is None:
            return mean, sigma
        rho = draw["rho"] * observed
        return mean + sigma * rho * shock, sigma * np.sqrt(1 - rho**2)

    def derived(self, draw: Draw) -> dict[str, Any]:
        return {"exp(mu/2)": np.exp(draw["mu"] / 2), "sigma^2": draw["sigma"] ** 2}

    def cautions(self, draw: Draw, count: int) -> list[str]:
        return []

    def log_likelihood(self, draw: Draw, data: Data) -> Scalar:
        params = Params(*(draw.get(name) for name in Params._fields))  # type: ignore[arg-type]
        return integrated_log_likelihood(data, params, self.first_variance(params))
