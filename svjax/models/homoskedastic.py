"""Regression with errors of constant variance, under the conjugate prior."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import t
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models import regression
from svjax.models.data import Data
from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import Standardized
from svjax.models.parameter import POSITIVE, Parameter
from svjax.models.protocol import (
    Acceptance,
    Draw,
    Flag,
    Options,
    Record,
    Scale,
    SeriesModel,
)
from svjax.numerics.node import Node
from svjax.numerics.priors import InverseGamma, MultivariateNormal, Normal, require_family
from svjax.numerics.recursions import Parallel, Scalar

_VAGUE = InverseGamma(0.001, 0.001)


class State(NamedTuple):
    """The posterior in closed form, and the latest of its independent draws."""

    law: regression.LeastSquares | None
    shape: Scalar
    scale: Scalar
    sigma: Scalar
    beta: Float[Array, " k"] | None


@dataclass(frozen=True, eq=False, repr=False)
class Homoskedastic(Node, SeriesModel):
    """Normal errors with a constant standard deviation sigma.

    Args:
        sigma2: `InverseGamma`. Its scale is in the units of y squared. By default the shape is
            0.001, and the scale 0.001 times the usual squared error.
        beta: the prior of the coefficients given sigma, with its spread in units of sigma. By
            default it is that of `SV`, for a sigma of the usual size.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> fit = svjax.sample(y, svjax.Homoskedastic(), "constant")
    """

    sigma2: Any = None
    beta: Normal | MultivariateNormal | None = None

    def __post_init__(self) -> None:
        require_family(self, "sigma2", None, InverseGamma)
        require_family(self, "beta", None, Normal, MultivariateNormal)

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        regression.require_default_sampler(self, options)
        self.require_scalars(but=["beta"])
        regression.check_coefficients(self.beta, coefficients)
        regression.check_start(start, [], 0)

    def with_scale(self, scale: Scale) -> Self:
        sigma2 = self.sigma2 or _VAGUE.unchecked(scale=_VAGUE.scale * scale.unit**2)
        return self.unchecked(sigma2=sigma2, beta=regression.scaled(self.beta, scale, scale.unit))

    def parameter_names(self) -> list[str]:
        return ["sigma"]

    def supports(self) -> dict[str, Parameter]:
        return {"sigma": POSITIVE}

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> State:
        law = None if data.X is None else regression.unweighted(data, self.beta, 1.0)
        squares = jnp.sum(data.y**2) if law is None else law.squares
        shape, scale = self.sigma2.shape + data.observations / 2, self.sigma2.scale + squares / 2
        return State(law, shape, scale, jnp.sqrt(scale / shape), None if law is None else law.mean)

    def transition(
        self, state: State, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[State, Acceptance]:
        dtype = data.y.dtype
        scale_key, beta_key = jax.random.split(key)
        log_gamma = jax.random.loggamma(scale_key, state.shape, dtype=dtype)
        # With no data, a vague prior reaches past the largest float. Such draws predict nothing.
        sigma = jnp.sqrt(state.scale) * jnp.exp(jnp.minimum(-log_gamma / 2, 40))
        if state.law is None:
            return state._replace(sigma=sigma), {}
        normals = sigma * jax.random.normal(beta_key, state.law.mean.shape, dtype)
        return state._replace(sigma=sigma, beta=state.law.displaced(normals)), {}

    def record(self, state: State, data: Data, parallel: Parallel) -> Record:
        h = 2 * jnp.log(state.sigma)
        parameters = {"sigma": state.sigma} | ({} if state.beta is None else {"beta": state.beta})
        return Record(parameters, {"h": jnp.full_like(data.y, h)}, h, jnp.zeros_like(h))

    def next_law(
        self, draw: Draw, h: np.ndarray, shock: np.ndarray | float, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        return h, 0 * h

    def derived(self, draw: Draw) -> dict[str, np.ndarray]:
        return {"sigma^2": draw["sigma"] ** 2}

    def cautions(self, draw: Draw, count: int) -> list[str]:
        prior = self.sigma2
        if prior is None or prior.shape > 1 or prior.scale < 0.1 * count * draw["sigma"] ** 2:
            return []
        return [
            f"the prior's scale for sigma2 ({prior.scale:g}) is large for data this small, "
            "and inflates sigma: lower it, or rescale y"
        ]

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        if name == "beta":
            score, sd = regression.marginal_scores(self.beta, value)
            unit = jnp.sqrt(self.sigma2.scale / self.sigma2.shape)
            return t.logpdf(score, 2 * self.sigma2.shape, scale=unit) - jnp.log(sd)
        return self._log_prior_of_sigma(value) if name == "sigma" else None

    def log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        day = Standardized((data.residual(draw.get("beta")) / draw["sigma"]) ** 2)
        return data.total(Gaussian().log_density(day, 2 * jnp.log(draw["sigma"])))

    def log_joint_density(self, draw: Draw, data: Data) -> Scalar:
        sigma = draw["sigma"]
        total = self.log_likelihood(draw, data, None) + self._log_prior_of_sigma(sigma)
        if "beta" not in draw:
            return total
        _, mean = regression.prior_rows(self.beta, draw["beta"])
        at_one = mean + (draw["beta"] - mean) / sigma  # the prior's spread is in units of sigma
        return total + regression.log_prior(self.beta, at_one) - len(mean) * jnp.log(sigma)

    def _log_prior_of_sigma(self, value: Array) -> Array:
        return self.sigma2.log_kernel(value**2) + self.sigma2.log_constant() + jnp.log(2 * value)
