"""Differentiable log densities of the SV model, for gradient-based samplers."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from jax.typing import DTypeLike
from jaxtyping import Array

from svjax.models import regression
from svjax.models.data import Data, make_data
from svjax.models.errors import log_error_density
from svjax.models.kernel.given import Regressors, Series, as_arrays, as_regressors
from svjax.models.kernel.steps import init
from svjax.models.sv.effects import from_base
from svjax.models.sv.model import SV
from svjax.models.sv.priors import SUPPORT, is_one
from svjax.models.sv.state import COORDINATES, Params, State, with_gamma
from svjax.numerics.checks import Numbers
from svjax.numerics.meshes import sharded_by_compiler
from svjax.numerics.node import cast
from svjax.numerics.priors import Fixed, Normal, require_within
from svjax.numerics.recursions import Parallel, Path, Scalar, advanced, autoregression, delayed

Position = dict[str, Array]


def log_likelihood(
    y: Series,
    *,
    mu: Numbers | None = None,
    phi: Numbers,
    sigma: Numbers,
    nu: Numbers | None = None,
    rho: Numbers | None = None,
    h0: Normal | float | None = None,
    Z: Regressors | None = None,
    gamma: Numbers | None = None,
    parallel_time: bool | None = None,
) -> Scalar:
    """log p(y | parameters), with h and tau integrated out. Works under jit, vmap and grad.

    `h0` is as in `SV`, and `parallel_time` as in `step`. For a random walk pass phi=1 and no mu.
    For a regression, pass the residuals as y.
    """
    y, _ = as_arrays(y, None)
    params = checked_params(y.dtype, mu=mu, phi=phi, sigma=sigma, nu=nu, rho=rho)
    Z, gamma = checked_effects(Z, gamma, y)
    model = SV(h0=h0) if mu is not None else SV(phi=Fixed(1), h0=h0)
    return _log_likelihood(y, Z, with_gamma(params, gamma), cast(model, y.dtype), parallel_time)


@partial(jax.jit, static_argnames="parallel")
def _log_likelihood(
    y: Array, Z: Array | None, params: Params, model: SV, parallel: Parallel
) -> Scalar:
    def integrate(y: Array, Z: Array | None, params: Params, model: SV) -> Scalar:
        # The parameters are given, so a zero needs no special reading.
        return model.log_likelihood(params.present(), make_data(y, offset=0.0, Z=Z), parallel)

    return sharded_by_compiler(integrate, y, Z, params, model)


def log_likelihood_given_h(y: Series, state: State | Series) -> Scalar:
    """log p(y | h), for a path h or a whole state; a state's tau and leverage count too.

    y is the residual of your own mean, and the result is differentiable in it and in h.
    """
    y, _ = as_arrays(y, None)
    h = state.h if isinstance(state, State) else jnp.asarray(state)
    if h.shape != y.shape:
        raise ValueError(f"h must have the shape of y, {y.shape}; got {h.shape}.")
    observed = ~jnp.isnan(y)
    params, tau = (state.params, state.tau) if isinstance(state, State) else (None, None)
    y = jnp.where(observed, y, 0)
    base = state.h_base if isinstance(state, State) else h
    return jnp.sum(jnp.where(observed, _normal_days(y, jnp.zeros_like(y), h, base, tau, params), 0))


@dataclass(frozen=True)
class Joint:
    """The joint density of y, h and the parameters, over an unconstrained position.

    A position is a dict. It has mu, atanh(phi), log(sigma), log(nu - 2), atanh(rho), beta and
    gamma under their plain names, less those that are fixed. Under "latent" it has h_0..h_n, less
    the part of Z, if centered, and their independent standard normal innovations if not. tau is
    integrated out, except under leverage, where "tau" holds its log.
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

    def position(self, state: State) -> Position:
        """The position of a state, such as one from `svjax.init`."""
        params = state.params
        position = {
            name: COORDINATES[name].free(value) if name in COORDINATES else value
            for name, value in params.present().items()
            if name not in self.model.fixed()
        }
        if state.tau is not None and params.rho is not None:
            position["tau"] = jnp.log(state.tau)
        path = jnp.concatenate([state.h0[None], state.h_base])
        centered = self.parameterization == "centered"
        return position | {"latent": path if centered else self._innovations(params, path)}

    def state(self, position: Position, Z: Regressors | None = None) -> State:
        """The state at a position. Where tau is integrated out it is one, until the next step."""
        params, path = self._constrained(position)
        ones = jnp.ones_like(path[1:])
        data, state = self._data(params, ones, None, Z), init(ones, self.model, Z=Z)
        tau = jnp.exp(position["tau"]) if "tau" in position else state.tau
        state = state._replace(params=Params(*params[:6]), h0=path[0], h=path[1:], tau=tau)
        return from_base(state, self.model, _gamma(params, data), data)

    def log_density(
        self,
        position: Position,
        y: Series,
        X: Regressors | None = None,
        Z: Regressors | None = None,
    ) -> Scalar:
        """The normalized log density, Jacobians included."""
        y, X = as_arrays(y, X)
        params, path = self._constrained(position)
        if path[1:].shape != y.shape or (X is None) != (params.beta is None):
            raise ValueError("The position does not match y and X. Make it from init(y, X=X).")
        model = cast(self.model, path.dtype)
        total = self._log_errors(self._data(params, y, X, Z), params, path[1:], position.get("tau"))
        if self.parameterization == "centered":
            total += jnp.sum(norm.logpdf(self._innovations(params, path)))
            total -= jnp.sum(jnp.log(self._innovation_sd(params, len(path))))
        else:
            total += jnp.sum(norm.logpdf(position["latent"]))
        for name in model.sampled(*SUPPORT):
            value = getattr(params, name)
            total += model.log_prior(name, value)
            total += COORDINATES[name].log_jacobian(value) if name in COORDINATES else 0
        if params.beta is not None:
            total += regression.log_prior(model.beta, params.beta)
        if params.gamma is not None and "gamma" in position:
            total += regression.log_prior(cast(model.gamma_prior, path.dtype), params.gamma)
        return total

    @staticmethod
    def _data(params: Params, y: Array, X: Array | None, Z: Regressors | None) -> Data:
        if (Z is None) != (params.gamma is None):
            raise ValueError("The position does not match Z. Make it from init(y, model, Z=Z).")
        return make_data(y, X, Z=as_regressors(Z, y, "Z"))

    def _constrained(self, position: Position) -> tuple[Params, Path]:
        latent = position["latent"]
        values: dict[str, Any] = {
            name: COORDINATES[name].bound(value) if name in COORDINATES else value
            for name, value in position.items()
            if name in Params._fields
        }
        values = {"mu": None} | values | self.model.fixed()
        gamma = values.pop("gamma", position.get("gamma"))
        params = cast(with_gamma(Params(**values), gamma), latent.dtype)
        if self.parameterization == "centered":
            return params, latent
        shift = self._innovation_sd(params, len(latent)) * latent
        shift = shift.at[0].add(self.model.start_law(params)[0] - _level(params))
        return params, _level(params) + autoregression(
            params.phi, shift, jnp.zeros_like(params.phi)
        )

    def _innovations(self, params: Params, path: Path) -> Path:
        x = path - _level(params)
        expected = delayed(params.phi * x, self.model.start_law(params)[0] - _level(params))
        return (x - expected) / self._innovation_sd(params, len(x))

    def _innovation_sd(self, params: Params, size: int) -> Path:
        return delayed(jnp.full(size, params.sigma), jnp.sqrt(self.model.start_law(params)[1]))

    @staticmethod
    def _log_errors(data: Data, params: Params, base: Path, log_tau: Path | None) -> Scalar:
        gamma = _gamma(params, data)
        h = base if gamma is None else base + data.effect(gamma)
        if params.rho is None:
            return data.total(
                log_error_density(data.residual_log_square(params.beta), h, params.nu)
            )
        tau = None if log_tau is None else jnp.exp(log_tau)
        total = data.total(
            _normal_days(data.residual(params.beta), data.offset_root, h, base, tau, params)
        )
        if log_tau is None or params.nu is None:
            return total
        shape, scale = params.nu / 2, params.nu / 2 - 1
        prior = shape * (jnp.log(scale) - log_tau) - scale * jnp.exp(-log_tau) - gammaln(shape)
        return total + jnp.sum(prior)


def checked_params(dtype: DTypeLike, **values: Any) -> Params:
    """Without a mu, they are those of a random walk."""
    walks = values["mu"] is None
    if walks != is_one(values["phi"]) and not isinstance(values["phi"], jax.core.Tracer):
        raise ValueError("A random walk has phi=1 and no mu; any other phi needs a mu.")
    for name, value in values.items():
        if not (walks and name == "phi"):
            require_within(name, value, *SUPPORT[name])
        if value is not None and jnp.ndim(value):
            raise ValueError(f"{name} must be one number. For several values, use jax.vmap.")
    return cast(Params(**values), dtype)


def checked_effects(
    Z: Regressors | None, gamma: Numbers | None, like: Path
) -> tuple[Array | None, Array | None]:
    if (Z is None) != (gamma is None):
        raise ValueError("Z and gamma go together. Pass both, or neither.")
    if (Z := as_regressors(Z, like, "Z")) is None:
        return None, None
    if gamma is None or np.shape(gamma) not in ((), Z.shape[1:]):
        raise ValueError(f"gamma must have an entry for each of Z's {Z.shape[1]} columns.")
    return Z, jnp.broadcast_to(jnp.asarray(gamma, like.dtype), Z.shape[1:])


def _gamma(params: Params, data: Data) -> Array | None:
    """A fixed gamma may be one number for all the columns."""
    if params.gamma is None or data.Z is None:
        return None
    return jnp.broadcast_to(params.gamma, len(data.Z))


def _level(params: Params) -> Scalar | float:
    return 0.0 if params.mu is None else params.mu


def _normal_days(
    error: Path, offset_root: Path, h: Path, base: Path, tau: Path | None, params: Params | None
) -> Path:
    """Each day's log density of the error, given the whole path and tau."""
    log_variance = h if tau is None else h + jnp.log(tau)
    weight = jnp.exp(-log_variance / 2)
    density = -0.5 * (log_variance + (offset_root * weight) ** 2)
    if params is None or params.rho is None:
        return density + norm.logpdf(error * weight)
    linked = jnp.arange(len(h)) < len(h) - 1
    rho = jnp.where(linked, params.rho, 0)
    eta = (advanced(base, 0) - _level(params) - params.phi * (base - _level(params))) / params.sigma
    return density + norm.logpdf(error * weight, rho * eta, jnp.sqrt(1 - rho**2))
