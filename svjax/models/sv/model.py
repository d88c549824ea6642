"""The stochastic volatility model, as the driver sees it."""

from dataclasses import dataclass
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models import regression
from svjax.models.data import Data, read_data
from svjax.models.parameter import Parameter
from svjax.models.protocol import (
    SCALARS,
    Acceptance,
    Draw,
    Flag,
    KernelModel,
    Options,
    Record,
    Scale,
    SeriesModel,
    Shapes,
    Sizes,
    adapted,
)
from svjax.models.sv import effects
from svjax.models.sv.daily.returns import likelihood_of
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.likelihood import About, Centred, Errors, integrated_log_likelihood
from svjax.models.sv.params import Params
from svjax.models.sv.predictive import daily_log_densities
from svjax.models.sv.priors import PARAMETERS, SVPriors
from svjax.models.sv.samplers import require_true_law, resolve
from svjax.models.sv.state import State, blank_tuning, to_point, tuned_names
from svjax.models.sv.step import last_shock, step
from svjax.models.sv.tuning import Line, Tuning
from svjax.numerics.node import cast
from svjax.numerics.priors import Realized, require_within
from svjax.numerics.recursions import Parallel, Path, Scalar, autoregression
from svjax.numerics.xla.batching import when


@dataclass(frozen=True, eq=False, repr=False)
class SV(SVPriors, KernelModel, SeriesModel):
    """Stochastic volatility, given by its priors.

    Args:
        mu: the level of the log-variance h. `Normal` or `Fixed`. A random walk has none.
        phi: its persistence. `Beta` on (phi + 1) / 2, `Normal` cut to (-1, 1), or `Fixed`.
            `Fixed(1)` is a random walk.
        sigma2: the variance of its innovations. `ChiSquared`, `Gamma`, `InverseGamma` or `Fixed`.
        nu: for Student-t errors, `Exponential` on nu - 2, or `Fixed`.
        rho: for leverage, `Beta` on (rho + 1) / 2, or `Fixed`.
        beta: the regression coefficients. `Normal` or `MultivariateNormal`; by default one of the
            data's scale, worth one observation.
        h0: a `Normal`; c for h0 ~ N(mu, c * sigma^2); or None for a stationary start, which in a
            random walk is `Normal(0, 100)`.
        sigma: `Exponential`, on sigma itself and in place of `sigma2`.
        gamma: the coefficients of Z. `Normal`, `MultivariateNormal` or `Fixed`; by default
            `Normal(0, 10)`.
        skew: for skewed errors, `Beta` on (skew + 1) / 2, or `Fixed`.
        realized: the priors for a realized measure; `Realized()` if the data have one.
        ged_shape: for generalized errors in place of t errors, `Gamma` or `Fixed`.

    Example:
        >>> model = svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4))
    """

    state_type: ClassVar[type] = State

    @property
    def skips_early_days(self) -> bool:
        return self.h0 is None

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        resolve(options.sampler)
        for part in self.parts.values():
            if not part.is_plain:
                require_true_law(options, part.title)
        self.require_scalars(but=["beta", "gamma"])
        regression.check_coefficients(self.beta, coefficients)
        latent = ["h", "h0", *["tau"] * self.has_tau]
        scalars = {name: value for name, value in start.items() if name != "gamma"}
        regression.check_start(scalars, [*self.sampled(*self.parameters), *latent], coefficients)
        for name, bounds in {**self.parameters, "tau": PARAMETERS["sigma"]}.items():
            require_within(f"The starting value of {name}", start.get(name), *bounds)

    def validate_effects(self, count: int, start: Draw) -> None:
        if not count and (self.gamma is not None or "gamma" in start):
            raise ValueError("gamma is for the regressors of the log-variance. Pass those as Z.")
        if "gamma" in start and "gamma" in self.fixed():
            raise ValueError("gamma is fixed, so it takes no starting value. Leave that out.")
        regression.check_coefficients(self.gamma_prior, count, "Z", "gamma")

    def with_measure(self, given: bool) -> Self:
        if self.realized is not None and not given:
            raise ValueError(
                "The model has priors for a realized measure, but there is none. Pass it as "
                "realized=, or leave realized out of SV."
            )
        return self.unchecked(realized=Realized()) if given and self.realized is None else self

    def with_scale(self, scale: Scale) -> Self:
        return self.unchecked(beta=regression.scaled(self.beta, scale))

    def footprint(self, series: int, coefficients: int) -> tuple[int, int]:
        of_the_law = sum(len(part.parameters) for part in self.parts.values() if not part.is_plain)
        return SCALARS + of_the_law + coefficients, 1

    def settles_quickly(self, options: Options, sizes: Sizes) -> bool:
        plain = self.has_plain_errors and not sizes.effects
        return plain and options.sampler == "auto" and options.exact

    def calls_libraries(self, data: Data, options: Options) -> bool:
        parts = data.X, data.Z, data.likelihood
        return any(part is not None for part in parts) or not isinstance(options.sampler, str)

    def start_shapes(self, sizes: Sizes) -> Shapes:
        paths = dict.fromkeys(["h", *["tau"] * self.has_tau], (sizes.days,))
        return {**paths, "beta": (sizes.coefficients,), "gamma": (sizes.effects,)}

    def shape_of(self, state: State) -> tuple[int, ...]:
        return np.shape(state.h)

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> State:
        whole, data = data, data._replace(observed=data.observed & ~data.repeated)
        beta = values.get("beta", regression.rough_coefficients(data, self.beta))
        gamma, effect = {**values, **self.fixed()}.get("gamma"), jnp.zeros_like(data.y)
        if data.Z is not None:
            if gamma is None:
                gamma = effects.rough_gamma(self, data, likelihood_of(data).log_squares(data, beta))
            gamma = jnp.broadcast_to(gamma, len(data.Z)).astype(data.y.dtype)
            data = data.rescaled(effect := data.effect(gamma))
        level, h = likelihood_of(data).rough_path(data, beta, parallel)
        fixed = self.fixed_scalars()
        expected = fixed.get("mu", getattr(self.mu or self.h0, "mean", 0))
        level = jnp.where(data.observations > 0, level, expected)
        guess = Dynamics.start(spread, level, h, data.inner)
        for part in self.parts.values():
            guess |= part.start(spread, data.standardized(beta, h, signed=True))
        chosen, names = {**guess, **values, **fixed}, ["mu", *self.parameter_names()]
        params = cast(Params(**{name: chosen[name] for name in names}, beta=beta), h.dtype)
        h = jnp.where(data.observations > 0, h, params.mu)
        h = jnp.broadcast_to(values["h"] - effect if "h" in values else h, h.shape).astype(h.dtype)
        tau = jnp.broadcast_to(values.get("tau", 1), h.shape).astype(h.dtype)
        tuning = blank_tuning(params, h, data.observations)
        h0 = jnp.asarray(values.get("h0", h[0]), h.dtype)
        tuning = tuning._replace(line=None if data.Z is None else Line.blank(data.Z))
        state = State(params, h, h0, tau if self.has_tau else None, tuning)
        return effects.from_base(state, self, gamma, whole)

    def restart(self, state: State, data: Data, parallel: Parallel) -> State:
        values = state.params.present()
        for name in ("beta", "gamma"):  # what fitted fewer days may be far out on the new ones
            values.pop(name, None)
        return self.retuned(self.start(data, jnp.zeros(2, data.y.dtype), values, parallel), state)

    @staticmethod
    def retuned(fresh: State, state: State) -> State:
        """With what an earlier run learnt. Its profile of h is for other days, and is left out."""
        moments = state.tuning.moments.loosened()._asdict()
        return fresh._replace(tuning=fresh.tuning._replace(**moments, spells=state.tuning.spells))

    def mismatch(self, state: State, X: Array | None, Z: Array | None) -> str | None:
        wanted = {"beta": X, "gamma": Z} | {name: self.prior(name) for name in self.parameters}
        has = state.params.present()
        for name in (*wanted, *has):
            if (name not in has) != (wanted.get(name) is None):
                return "realized measure" if name.startswith("realized") else name
        gamma = state.params.gamma
        differ = gamma is not None and Z is not None and gamma.shape != Z.shape[1:]
        return "column of Z" if differ else None

    def pinned(self, state: State) -> State:
        params = state.params
        fixed = {k: jnp.broadcast_to(v, getattr(params, k).shape) for k, v in self.fixed().items()}
        return state._replace(params=params._replace(**fixed))

    def transition(
        self, state: State, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[State, Acceptance]:
        return step(self, state, key, data, options, settling)

    def adapt(self, state: State, data: Data, wanted: Array) -> State:
        tuning = when(wanted, lambda: self.learnt(state, data), state.tuning)
        return state._replace(tuning=tuning.next_in_cycle())

    @staticmethod
    def learnt(state: State, data: Data) -> Tuning:
        point = to_point(state.params, tuned_names(state.params))
        return state.tuning.update(point, state.h_base, data)

    def record(self, state: State, data: Data, parallel: Parallel) -> Record:
        params, spells = state.params, state.tuning.spells
        h, base = (
            jnp.where(data.last < 0, state.h0, path[data.last]) for path in (state.h, state.h_base)
        )
        shock = None if self.rho is None else last_shock(state, data)
        linked = data.observed[data.last] & (spells.open == 0)
        mean, sd = self.dynamics(params).tomorrow(base, shock, linked)
        latent = {"h": state.h, "h0": state.h0, **({} if state.tau is None else {"tau": state.tau})}
        parameters = params.present() | {"h_last": h}
        return Record(parameters, latent, mean, sd, None if data.repeats is None else spells)

    def parameter_names(self) -> list[str]:
        return [name for name in self.parameters if self.prior(name) is not None]

    def supports(self) -> dict[str, Parameter]:
        return self.parameters

    def next_law(
        self, draw: Draw, h: np.ndarray, shock: np.ndarray | float, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        return Dynamics.of(draw).tomorrow(h, shock, observed)

    def derived(self, draw: Draw) -> dict[str, np.ndarray]:
        level = {} if self.is_random_walk else {"exp(mu/2)": np.exp(draw["mu"] / 2)}
        return level | {"sigma^2": draw["sigma"] ** 2}

    def cautions(self, draw: Draw, count: int) -> list[str]:
        means = [abs(value) for name, value in draw.items() if name.startswith("gamma[")]
        if self.gamma is None and max(means, default=0) > 1.5 * self.gamma_prior.sd:
            return [
                "a gamma is large for its default prior: rescale that column of Z, or set gamma"
            ]
        return []

    def log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        if data.log_measure is None:
            return self.joint_log_likelihood(draw, data, parallel)
        days, model, unit = self._centred(draw, data, parallel)
        return data.total(daily_log_densities(days, model) - unit)

    def joint_log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        """Of y, and of the logs of the measures."""
        days, model, unit = self._centred(draw, data, parallel)
        return integrated_log_likelihood(days, model, parallel) - data.total(unit)

    def log_joint_density(self, draw: Draw, data: Data) -> Scalar:
        return self.log_joint_prior(draw) + self.joint_log_likelihood(draw, data, None)

    def _centred(self, draw: Draw, data: Data, parallel: Parallel) -> tuple[About, Centred, Path]:
        """The days and the model for h less its mean; and the log of the unit that y then has."""
        dynamics, zeros = Dynamics.of(draw, self.h0), jnp.zeros_like(data.y)
        mean = dynamics.mu + (zeros if data.Z is None else data.effect(draw["gamma"]))
        if self.has_own_start:  # it adds a path that is known, and fades
            gap = self.h0.mean - dynamics.mu
            mean += autoregression(dynamics.phi, zeros, gap + zeros[0], parallel=parallel)
        days, unit = self._about(mean, draw, data, parallel)
        return days, Centred(dynamics.centred(), self.law(draw)), unit

    def _about(self, mean: Path, draw: Draw, data: Data, parallel: Parallel) -> tuple[About, Path]:
        return Errors.of(data, draw.get("beta"), mean), mean / 2


@adapted.register
def _adapted(state: State) -> State:
    return SV().adapt(state, read_data(jnp.ones_like(state.h)), jnp.asarray(True))
