"""The priors of the SV model, whose fields also list the laws that it may have."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import combinations
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from svjax.arguments.checks import Numbers
from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.generalized import GeneralizedError
from svjax.models.laws.law import ErrorLaw, Law
from svjax.models.laws.measured import Measured
from svjax.models.laws.skewed import Skewed
from svjax.models.laws.student import Student
from svjax.models.parameter import Parameter
from svjax.models.protocol import Draw
from svjax.models.regression import log_marginal_prior, log_prior
from svjax.models.sv import dynamics
from svjax.models.sv.dynamics import Dynamics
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
from svjax.numerics.xla.hints import once

DIFFUSE = Normal(0, 100)  # the default for mu, and for the start of a random walk
_SIGMA2, _GAMMA = ChiSquared(1), Normal(0, 10)


def _law(part: type[Law]) -> Any:
    """A field for the prior of a part. The model has that part if the prior is given."""
    return field(default=None, metadata={"law": part})


@dataclass(frozen=True, eq=False, repr=False)
class SVPriors(Node):
    mu: Normal | Fixed | None = DIFFUSE
    phi: Beta | Normal | Fixed = Beta(5, 1.5)
    sigma2: ChiSquared | Gamma | InverseGamma | Fixed | None = _SIGMA2
    nu: Exponential | Fixed | None = _law(Student)
    rho: Beta | Fixed | None = None
    beta: Normal | MultivariateNormal | None = None
    h0: Any = None
    sigma: Exponential | None = None
    gamma: Normal | MultivariateNormal | Fixed | None = None
    skew: Beta | Fixed | None = _law(Skewed)
    realized: Realized | None = _law(Measured)
    ged_shape: Gamma | Fixed | None = _law(GeneralizedError)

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
        require_family(self, "rho", None, Beta, Fixed)
        for name, part in LAWS.items():
            require_family(self, name, None, *part.families)
        require_one_of_a_layer(self.parts)
        require_family(self, "beta", None, Normal, MultivariateNormal)
        require_family(self, "gamma", None, Normal, MultivariateNormal, Fixed)
        if isinstance(self.h0, Node):
            require_family(self, "h0", Normal)
        elif self.h0 is not None:
            self._store_number("h0", above=0)
        for name, bounds in PARAMETERS.items():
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

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Those that it may have, but for beta and gamma."""
        return PARAMETERS

    @property
    def own_names(self) -> list[str]:
        """Of the parameters of a `Likelihood`."""
        return []

    @property
    def parts(self) -> dict[str, type[Law]]:
        """Of a day's law, by their fields."""
        return {name: part for name, part in LAWS.items() if getattr(self, name) is not None}

    @property
    def has_plain_errors(self) -> bool:
        return all(part.is_plain for part in self.parts.values())

    @property
    def draws_repeats(self) -> bool:
        return all(part.has_sides for part in self.parts.values())

    @property
    def has_tau(self) -> bool:
        return any(part.has_tau for part in self.parts.values())

    @property
    def sampled_shapes(self) -> list[str]:
        """The sampled parameters of the law of z."""
        parts = [part for part in self.parts.values() if issubclass(part, ErrorLaw)]
        return self.sampled(*(name for part in parts for name in part.parameters))

    def law(self, draw: Draw) -> Law:
        return law_of(draw)

    def prior(self, name: str) -> Any:
        if owner := _OWNERS.get(name):
            given = getattr(self, owner)
            return given and LAWS[owner].priors(given)[name]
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
            for name in self.parameters
            if isinstance(prior := self.prior(name), Fixed)
        }

    def dynamics(self, params: Any) -> Dynamics:
        return Dynamics.of(params.present(), self.h0)

    def log_kernel(self, name: str, value: Array) -> Array:
        """The log prior density of a parameter, up to a constant."""
        prior = self.prior(name)
        if self._field(name) == "sigma2":
            return prior.log_kernel(value**2) + jnp.log(2 * value)
        return prior.log_kernel(self.parameters[name].excess(value))

    def log_kernel_of_point(self, params: Any, names: Iterable[str]) -> Any:
        """The same for the unconstrained coordinates of the named parameters."""
        terms = [
            self.log_kernel(name, value := getattr(params, name))
            + self.parameters[name].log_jacobian(value)
            for name in names
        ]
        return once(sum(terms)) if terms else 0

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        if name == "beta":
            return log_marginal_prior(self.beta, value)
        if name == "gamma":
            return None if "gamma" in self.fixed() else log_marginal_prior(self.gamma_prior, value)
        return self.log_prior(name, value) if name in self.sampled(*self.parameters) else None

    def log_prior(self, name: str, value: Array) -> Array:
        """The normalized log prior density of a sampled scalar parameter."""
        prior = self.prior(name)
        density = self.log_kernel(name, value) + prior.log_constant()
        if name == "phi" and isinstance(prior, Normal):
            distance = jnp.abs(prior.mean)
            density -= jnp.log(ndtr((1 - distance) / prior.sd) - ndtr((-1 - distance) / prior.sd))
        low, high = self.parameters[name]
        return jnp.where((value > low) & (value < high), density, -jnp.inf)

    def log_joint_prior(self, draw: Draw) -> Any:
        """The same for all the sampled parameters."""
        names = self.sampled(*self.parameters)
        total = sum(jnp.sum(self.log_prior(name, draw[name])) for name in names)
        for name, prior in [("beta", self.beta), ("gamma", self.gamma_prior)]:
            if name in draw and name not in names and not isinstance(prior, Fixed):
                total += log_prior(cast(prior, draw[name].dtype), draw[name])
        return total


LAWS: dict[str, type[Law]] = {f.name: f.metadata["law"] for f in fields(SVPriors) if f.metadata}
OF_LAWS = {name: each for part in LAWS.values() for name, each in part.parameters.items()}
_OWNERS = {name: owner for owner, part in LAWS.items() for name in part.parameters}
# In the order of their fields, which is that of a summary.
PARAMETERS: dict[str, Parameter] = {
    name: (dynamics.PARAMETERS | OF_LAWS)[name]
    for owner in dict.fromkeys(f.name.removesuffix("2") for f in fields(SVPriors))
    for name in (LAWS[owner].parameters if owner in LAWS else {owner} & set(dynamics.PARAMETERS))
}


def parts_with(values: Draw) -> dict[str, type[Law]]:
    """Those that some of these parameters belong to, by their fields."""
    return {
        owner: part
        for owner, part in LAWS.items()
        if any(values.get(name) is not None for name in part.parameters)
    }


def law_of(values: Draw) -> Law:
    law: Law = Gaussian()
    for part in sorted(parts_with(values).values(), key=lambda part: part.layer):
        law = part.on(law, values)
    return law


def require_one_of_a_layer(parts: Mapping[str, type[Law]]) -> None:
    for first, second in combinations(parts, 2):
        if parts[first].layer == parts[second].layer:
            raise ValueError(
                f"A model cannot have both {parts[first].title} and {parts[second].title}. Leave "
                f"out {first} or {second}."
            )


def is_one(phi: Numbers | None) -> bool:
    """Whether phi is known to be that of a random walk. A traced one is not."""
    return (
        not isinstance(phi, jax.core.Tracer)
        and phi is not None
        and np.shape(phi) == ()
        and bool(phi == 1)
    )
