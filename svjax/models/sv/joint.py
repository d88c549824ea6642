"""The joint density of the SV model, for gradient-based samplers."""

from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.kernel.given import Given, Observed, Regressors, Series, as_regressors, days_of
from svjax.models.kernel.own_law import state_law
from svjax.models.kernel.steps import init
from svjax.models.likelihood import Likelihood
from svjax.models.parameter import REAL
from svjax.models.sv.density import days_given_tau, read_days
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.effects import from_base
from svjax.models.sv.model import SV
from svjax.models.sv.own import SVWithLikelihood
from svjax.models.sv.params import Params
from svjax.models.sv.priors import law_of
from svjax.models.sv.state import State
from svjax.numerics.node import cast
from svjax.numerics.recursions import Path, Scalar, autoregression, delayed

Position = dict[str, Array]


@dataclass(frozen=True)
class Joint:
    """The joint density of y, h and the parameters, over an unconstrained position.

    A position is a dict, with each sampled parameter under its name: the log of its distance from
    a lower bound, the atanh of one from -1 to 1, and any other as it is. Under "latent" it has
    h_0..h_n, less the part of Z, if centered, and their standardized innovations if not. tau is
    integrated out, except under leverage, where "tau" holds its log.

    Args:
        model: an `SV`.
        parameterization: "centered" or "noncentered".

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> state = svjax.init(y)
        >>> joint = svjax.Joint()
        >>> slopes = jax.grad(joint.log_density)(joint.position(state), y)
    """

    model: SV = SV()
    parameterization: Literal["centered", "noncentered"] = "noncentered"

    def __post_init__(self) -> None:
        if not isinstance(self.model, SV):
            raise TypeError(
                f"model must be an SV, such as svjax.SV(); got {type(self.model).__name__}."
            )
        if self.parameterization not in ("centered", "noncentered"):
            raise ValueError(
                "parameterization must be 'centered' or 'noncentered'; "
                f"got {self.parameterization!r}."
            )

    def position(self, state: State, y: Likelihood | None = None) -> Position:
        """The position of a state, such as one from `svjax.init`.

        A `Likelihood` with parameters must be passed as y, here and to `state`.
        """
        model, params = self._model(y), state.params
        if set(dict(params.own)) != set({} if y is None else y.priors):
            raise ValueError("Pass the Likelihood of these parameters: position(state, y).")
        position = {
            name: model.parameters.get(name, REAL).free(value)
            for name, value in params.present().items()
            if name not in model.fixed()
        }
        if state.tau is not None and model.dynamics(params).has_leverage:
            position["tau"] = jnp.log(state.tau)
        path = jnp.concatenate([state.h0[None], state.h_base])
        centered = self.parameterization == "centered"
        return position | {"latent": path if centered else self._innovations(params, path)}

    def state(
        self, position: Position, Z: Regressors | None = None, y: Likelihood | None = None
    ) -> State:
        """The state at a position. Where tau is integrated out it is one, until the next step."""
        params, path = self._constrained(position, self._model(y))
        ones = jnp.ones_like(path[1:])
        realized = None if params._ours().get("realized_sd") is None else ones
        data = self._given(params, ones, None, Z, realized).data(self.model, "small")
        state = init(ones if y is None else y, self.model, Z=Z, realized=realized)
        tau = jnp.exp(position["tau"]) if "tau" in position else state.tau
        values = params._replace(gamma=None).present()
        state = state._replace(
            params=Params()._with_own(state.params.own, values), h0=path[0], h=path[1:], tau=tau
        )
        return from_base(state, self.model, _gamma(params, data), data)

    def log_density(
        self,
        position: Position,
        y: Observed,
        X: Regressors | None = None,
        Z: Regressors | None = None,
        *,
        realized: Series | None = None,
        missing: Series | None = None,
    ) -> Scalar:
        """The normalized log density, Jacobians included. A measure counts by its logs.

        y may be a `Likelihood`, and `missing` is as in `log_likelihood`.
        """
        values, realized, possible = read_days(y, realized, missing)
        X, model = as_regressors(X, values, "X"), self._model(y)
        params, path = self._constrained(position, model)
        if path[1:].shape != values.shape or (X is None) == ("beta" in params._ours()):
            raise ValueError("The position does not match y and X. Make it from init(y, X=X).")
        model = cast(model.with_measure(realized is not None), path.dtype)
        given = self._given(params, values, X, Z, realized)._replace(days=days_of(y))
        total = _log_errors(given.data(model, "small"), params, path[1:], position.get("tau"))
        if self.parameterization == "centered":
            total += jnp.sum(norm.logpdf(self._innovations(params, path)))
            total -= jnp.sum(jnp.log(self._innovation_sd(params, len(path))))
        else:
            total += jnp.sum(norm.logpdf(position["latent"]))
        for name in model.sampled(*model.parameters):
            total += jnp.sum(model.parameters[name].log_jacobian(getattr(params, name)))
        total += model.log_joint_prior(params.present())
        return jnp.where(possible & ~jnp.isnan(total), total, -jnp.inf)

    def _model(self, y: Observed | None) -> SV:
        if isinstance(y, Likelihood):
            return SVWithLikelihood.of(self.model, state_law(y))
        return self.model

    @staticmethod
    def _given(
        params: Params, y: Array, X: Array | None, Z: Regressors | None, realized: Array | None
    ) -> Given:
        if (Z is None) != (params.gamma is None):
            raise ValueError("The position does not match Z. Make it from init(y, model, Z=Z).")
        if (realized is None) == ("realized_sd" in params._ours()):
            raise ValueError("The position does not match realized. Give init the same realized=.")
        return Given(y, X, as_regressors(Z, y, "Z"), None, None, realized)

    def _constrained(self, position: Position, model: SV) -> tuple[Params, Path]:
        latent, known = position["latent"], {*model.parameters, "beta", "gamma", "latent", "tau"}
        if odd := sorted(
            set(position) - known | set(model.sampled(*model.own_names)) - set(position)
        ):
            raise ValueError(
                f"The position and y disagree on {odd[0]!r}. Pass the same Likelihood."
            )
        values = {
            name: model.parameters.get(name, REAL).bound(value)
            for name, value in position.items()
            if name not in ("latent", "tau")
        }
        own = tuple((name, None) for name in model.own_names)
        params = cast(Params()._with_own(own, values | model.fixed()), latent.dtype)
        if self.parameterization == "centered":
            return params, latent
        dynamics = self.model.dynamics(params)
        shift = self._innovation_sd(params, len(latent)) * latent
        shift = shift.at[0].add(dynamics.start_law[0] - dynamics.mu)
        return params, dynamics.mu + autoregression(params.phi, shift, jnp.zeros_like(params.phi))

    def _innovations(self, params: Params, path: Path) -> Path:
        dynamics = self.model.dynamics(params)
        mean, variance = dynamics.start_law
        start = (path[0] - mean) / jnp.sqrt(variance)
        return jnp.append(start, dynamics.innovations(path[0], path[1:]))

    def _innovation_sd(self, params: Params, size: int) -> Path:
        _, variance = self.model.dynamics(params).start_law
        return delayed(jnp.full(size, params.sigma), jnp.sqrt(variance))


def _log_errors(data: Data, params: Params, base: Path, log_tau: Path | None) -> Scalar:
    gamma = _gamma(params, data)
    h = base if gamma is None else base + data.effect(gamma)
    if data.likelihood is not None:
        return jnp.sum(data.likelihood.under(params).days(h))
    law, leverage = law_of(params.present()), Dynamics.of(params.present()).has_leverage
    day = data.standardized(params.beta, h, signed=law.needs_sign or leverage)
    if not leverage:
        return data.total(law.log_density(day, h))
    tau = None if log_tau is None else jnp.exp(log_tau)
    total = data.total(days_given_tau(params, day, h, base, tau))
    if log_tau is None:
        return total
    shape, scale = law.errors.tails.tau_law()
    prior = shape * (jnp.log(scale) - log_tau) - scale * jnp.exp(-log_tau) - gammaln(shape)
    return total + jnp.sum(prior)


def _gamma(params: Params, data: Data) -> Array | None:
    """A fixed gamma may be one number for all the columns."""
    if params.gamma is None or data.Z is None:
        return None
    return jnp.broadcast_to(params.gamma, len(data.Z))
