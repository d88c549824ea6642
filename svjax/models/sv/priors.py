"""The priors of the SV model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from svjax.models.data import Data
from svjax.models.measure import MEASURE_NAMES
from svjax.models.protocol import Draw
from svjax.models.regression import log_marginal_prior, log_prior
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.params import Params
from svjax.models.sv.state import COORDINATES
from svjax.numerics.checks import Numbers
from svjax.numerics.node import Node, cast
from svjax.numerics.priors import (
    Beta,
    ChiSquared,
    Exponential,
    Fixed,
    Gamma,
    InverseGamma,
    MultivariateNormal,
    Normal,
    Realized,
    require_family,
    require_within,
)

INFINITY = float("inf")
SUPPORT = {
    "mu": (-INFINITY, INFINITY),
    "phi": (-1, 1),
    "sigma": (0, INFINITY),
    "nu": (2, INFINITY),
    "rho": (-1, 1),
    "skew": (-1, 1),
    **dict.fromkeys(MEASURE_NAMES, (-INFINITY, INFINITY)),
    "realized_sd": (0, INFINITY),
}


DIFFUSE = Normal(0, 100)  # the default for mu, and for the start of a random walk
_SIGMA2, _GAMMA = ChiSquared(1), Normal(0, 10)


@dataclass(frozen=True, eq=False, repr=False)
class SVPriors(Node):
    mu: Normal | Fixed | None = DIFFUSE
    phi: Beta | Normal | Fixed = Beta(5, 1.5)
    sigma2: ChiSquared | Gamma | InverseGamma | Fixed | None = _SIGMA2
    nu: Exponential | Fixed | None = None
    rho: Beta | Fixed | None = None
    beta: Normal | MultivariateNormal | None = None
    h0: Any = None
    sigma: Exponential | None = None
    gamma: Normal | MultivariateNormal | Fixed | None = None
    skew: Beta | Fixed | None = None
    realized: Realized | None = None

    def __post_init__(self) -> None:
        require_family(self, "phi", Beta, Normal, Fixed)
        if walks := isinstance(self.phi, Fixed) and is_one(self.phi.value):
            self._become_random_walk()
        else:
            require_family(self, "mu", Normal, Fixed)
        if self.sigma is None:
            require_family(self, "sigma2", ChiSquared, Gamma, InverseGamma, Fixed)
        else:
            require_family(self, "sigma", Exponential)
            if self.sigma2 is not None and self.sigma2 is not _SIGMA2:
                raise ValueError("SV: give a prior for sigma or for sigma2, not for both.")
            vars(self)["sigma2"] = None
        require_family(self, "nu", None, Exponential, Fixed)
        require_family(self, "rho", None, Beta, Fixed)
        require_family(self, "skew", None, Beta, Fixed)
        require_family(self, "realized", None, Realized)
        require_family(self, "beta", None, Normal, MultivariateNormal)
        require_family(self, "gamma", None, Normal, MultivariateNormal, Fixed)
        if isinstance(self.h0, Node):
            require_family(self, "h0", Normal)
        elif self.h0 is not None:
            self._store_number("h0", above=0)
        for name, bounds in SUPPORT.items():
            if isinstance(prior := self.prior(name), Fixed) and not (walks and name == "phi"):
                require_within(f"A fixed {self._field(name)}", prior.value, *bounds)

    def _become_random_walk(self) -> None:
        if self.mu is not None and self.mu is not DIFFUSE:
            raise ValueError(
                "SV: a random walk, phi=Fixed(1), has no mu. Leave mu out, and say where h starts "
                "with h0=Normal(mean, sd)."
            )
        if not isinstance(self.h0, Normal | None):
            raise ValueError(f"SV: a random walk needs h0=Normal(mean, sd); got {self.h0!r}.")
        vars(self).update(mu=None, h0=self.h0 or DIFFUSE)

    @property
    def is_random_walk(self) -> bool:
        return self.mu is None

    @property
    def has_own_start(self) -> bool:
        """Whether h0 has a prior that depends on no parameter."""
        return isinstance(self.h0, Normal)

    @property
    def gamma_prior(self) -> Any:
        return _GAMMA if self.gamma is None else self.gamma

    def has_plain_errors(self, data: Data) -> bool:
        """Whether, given tau, each day's likelihood is that of a normal y."""
        return data.own_law is None and self.skew is None and data.measured is None

    def prior(self, name: str) -> Any:
        if name in MEASURE_NAMES:
            return self.realized and getattr(self.realized, name.removeprefix("realized_"))
        return getattr(self, self._field(name))

    def _field(self, name: str) -> str:
        return "sigma2" if name == "sigma" and self.sigma is None else name

    def sampled(self, *names: str) -> list[str]:
        """Those of the named parameters that the model has and does not fix."""
        return [name for name in names if not isinstance(self.prior(name), Fixed | None)]

    def fixed(self) -> dict[str, Any]:
        gamma = {"gamma": self.gamma.value} if isinstance(self.gamma, Fixed) else {}
        return self.fixed_scalars() | gamma

    def fixed_scalars(self) -> dict[str, Any]:
        return {
            name: prior.value ** (0.5 if name == "sigma" else 1)
            for name in SUPPORT
            if isinstance(prior := self.prior(name), Fixed)
        }

    def dynamics(self, params: Params) -> Dynamics:
        return Dynamics.of(params.present(), self.h0)

    def log_kernel(self, name: str, value: Array) -> Array:
        """The log prior density of a parameter, up to a constant."""
        prior = self.prior(name)
        if self._field(name) == "sigma2":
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
        if name == "gamma":
            return None if "gamma" in self.fixed() else log_marginal_prior(self.gamma_prior, value)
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

    def log_joint_prior(self, draw: Draw) -> Any:
        """The same for all the sampled parameters."""
        total = sum(self.log_prior(name, draw[name]) for name in self.sampled(*SUPPORT))
        for name, prior in [("beta", self.beta), ("gamma", self.gamma_prior)]:
            if name in draw and not isinstance(prior, Fixed):
                total += log_prior(cast(prior, draw[name].dtype), draw[name])
        return total


def is_one(phi: Numbers | None) -> bool:
    """Whether phi is known to be that of a random walk. A traced one is not."""
    return (
        not isinstance(phi, jax.core.Tracer)
        and phi is not None
        and np.shape(phi) == ()
        and bool(phi == 1)
    )
