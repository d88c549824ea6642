"""The priors of the SV model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array

from svjax.models.regression import log_marginal_prior
from svjax.models.sv.state import COORDINATES, Params
from svjax.numerics.node import Node
from svjax.numerics.priors import (
    Beta,
    ChiSquared,
    Exponential,
    Fixed,
    Gamma,
    InverseGamma,
    MultivariateNormal,
    Normal,
    require_family,
    require_within,
)
from svjax.numerics.recursions import Scalar

INFINITY = float("inf")
SUPPORT = {
    "mu": (-INFINITY, INFINITY),
    "phi": (-1, 1),
    "sigma": (0, INFINITY),
    "nu": (2, INFINITY),
    "rho": (-1, 1),
}


@dataclass(frozen=True, eq=False, repr=False)
class SVPriors(Node):
    mu: Normal | Fixed = Normal(0, 100)
    phi: Beta | Normal | Fixed = Beta(5, 1.5)
    sigma2: ChiSquared | Gamma | InverseGamma | Fixed = ChiSquared(1)
    nu: Exponential | Fixed | None = None
    rho: Beta | Fixed | None = None
    beta: Normal | MultivariateNormal = Normal(0, 10_000)
    h0: Any = None

    def __post_init__(self) -> None:
        require_family(self, "mu", Normal, Fixed)
        require_family(self, "phi", Beta, Normal, Fixed)
        require_family(self, "sigma2", ChiSquared, Gamma, InverseGamma, Fixed)
        require_family(self, "nu", None, Exponential, Fixed)
        require_family(self, "rho", None, Beta, Fixed)
        require_family(self, "beta", Normal, MultivariateNormal)
        if self.h0 is not None:
            self._store_number("h0", above=0)
        for name, bounds in SUPPORT.items():
            if isinstance(prior := self.prior(name), Fixed):
                require_within(f"A fixed {_field(name)}", prior.value, *bounds)

    def prior(self, name: str) -> Any:
        return getattr(self, _field(name))

    def sampled(self, *names: str) -> list[str]:
        """Those of the named parameters that the model has and does not fix."""
        return [name for name in names if not isinstance(self.prior(name), Fixed | None)]

    def fixed(self) -> dict[str, Any]:
        return {
            name: prior.value ** (0.5 if name == "sigma" else 1)
            for name in SUPPORT
            if isinstance(prior := self.prior(name), Fixed)
        }

    def start_variance(self, phi: Scalar) -> Scalar:
        """The variance of h0, in units of sigma^2."""
        return 1 / ((1 - phi) * (1 + phi)) if self.h0 is None else self.h0

    def first_variance(self, params: Params) -> Scalar:
        """The variance of h_1, with h0 integrated out."""
        return params.sigma**2 * (1 + params.phi**2 * self.start_variance(params.phi))

    def log_kernel(self, name: str, value: Array) -> Array:
        """The log prior density of a parameter, up to a constant."""
        prior = self.prior(name)
        if name == "sigma":
            return prior.log_kernel(value**2) + jnp.log(2 * value)
        return prior.log_kernel(value - 2 if name == "nu" else value)

    def log_kernel_of_point(self, params: Params, names: Iterable[str]) -> Any:
        """The same for the unconstrained coordinates of the named parameters."""
        return sum(
            self.log_kernel(name, value := getattr(params, name))
            + COORDINATES[name].log_jacobian(value)
            for name in names
        )

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        if name == "beta":
            return log_marginal_prior(self.beta, value)
        return self.log_prior(name, value) if name in self.sampled(*SUPPORT) else None

    def log_prior(self, name: str, value: Array) -> Array:
        """The normalized log prior density of a sampled scalar parameter."""
        prior = self.prior(name)
        density = self.log_kernel(name, value) + prior.log_constant()
        if name == "phi" and isinstance(prior, Normal):
            distance = jnp.abs(prior.mean)
            density -= jnp.log(ndtr((1 - distance) / prior.sd) - ndtr((-1 - distance) / prior.sd))
        low, high = SUPPORT[name]
        return jnp.where((value > low) & (value < high), density, -jnp.inf)


def _field(name: str) -> str:
    return "sigma2" if name == "sigma" else name
