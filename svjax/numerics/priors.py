"""Prior families. Samplers need only `log_kernel`; adding `log_constant` gives the density."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammaln
from jaxtyping import Array, Float

from svjax.arguments.checks import Numbers
from svjax.numerics.node import Node

Values = Float[Array, "*batch"]
Hyperparameter = Any  # a number, or an array that `vmap` will map over


@dataclass(frozen=True, eq=False, repr=False)
class Fixed(Node):
    """Hold a parameter at `value`. For `sigma2` the value is the variance, not sigma.

    Args:
        value: a number; for gamma, also one for each column of Z.

    Example:
        >>> random_walk = svjax.SV(phi=svjax.Fixed(1))
    """

    value: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("value")


@dataclass(frozen=True, eq=False, repr=False)
class Normal(Node):
    """Normal with a mean and a standard deviation; truncated to (-1, 1) when used for phi.

    Args:
        mean, sd: numbers; for coefficients, also one for each.

    Example:
        >>> model = svjax.SV(mu=svjax.Normal(-10, 1))
    """

    mean: Hyperparameter
    sd: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("mean")
        self._store_number("sd", above=0)

    def log_kernel(self, x: Values) -> Values:
        return -0.5 * ((x - self.mean) / self.sd) ** 2

    def log_constant(self) -> Values:
        return -jnp.log(self.sd) - 0.5 * jnp.log(2 * jnp.pi)


@dataclass(frozen=True, eq=False, repr=False)
class Beta(Node):
    """Beta(a, b) on (x + 1) / 2, for x in (-1, 1).

    Args:
        a, b: its shapes. The mean of x is (a - b) / (a + b).

    Example:
        >>> model = svjax.SV(phi=svjax.Beta(20, 1.5))
    """

    a: Hyperparameter
    b: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("a", above=0)
        self._store_number("b", above=0)

    def log_kernel(self, x: Values) -> Values:
        return (self.a - 1) * jnp.log(1 + x) + (self.b - 1) * jnp.log(1 - x)

    def log_constant(self) -> Values:
        return -betaln(self.a, self.b) - (self.a + self.b - 1) * jnp.log(2.0)


@dataclass(frozen=True, eq=False, repr=False)
class ChiSquared(Node):
    """`scale` times a chi-squared with one degree of freedom: sigma is half-normal.

    Args:
        scale: its mean.

    Example:
        >>> model = svjax.SV(sigma2=svjax.ChiSquared(0.1))
    """

    scale: Hyperparameter = 1.0

    def __post_init__(self) -> None:
        self._store_number("scale", above=0)

    def log_kernel(self, x: Values) -> Values:
        return -0.5 * jnp.log(x) - 0.5 * x / self.scale

    def log_constant(self) -> Values:
        return -0.5 * jnp.log(2 * jnp.pi * self.scale)


@dataclass(frozen=True, eq=False, repr=False)
class Gamma(Node):
    """Gamma with mean shape / rate.

    Args:
        shape, rate: positive numbers.

    Example:
        >>> model = svjax.SV(sigma2=svjax.Gamma(0.5, 0.5))
    """

    shape: Hyperparameter
    rate: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("shape", above=0)
        self._store_number("rate", above=0)

    def log_kernel(self, x: Values) -> Values:
        return (self.shape - 1) * jnp.log(x) - self.rate * x

    def log_constant(self) -> Values:
        return self.shape * jnp.log(self.rate) - gammaln(self.shape)


@dataclass(frozen=True, eq=False, repr=False)
class InverseGamma(Node):
    """Inverse gamma with mean scale / (shape - 1).

    Args:
        shape, scale: positive numbers.

    Example:
        >>> model = svjax.SV(sigma2=svjax.InverseGamma(2.5, 0.025))
    """

    shape: Hyperparameter
    scale: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("shape", above=0)
        self._store_number("scale", above=0)

    def log_kernel(self, x: Values) -> Values:
        return -(self.shape + 1) * jnp.log(x) - self.scale / x

    def log_constant(self) -> Values:
        return self.shape * jnp.log(self.scale) - gammaln(self.shape)


@dataclass(frozen=True, eq=False, repr=False)
class Exponential(Node):
    """Exponential with mean 1 / rate; as the prior of nu it applies to nu - 2.

    As `SV(sigma=...)` or `Realized(sd=...)` it is a prior on that sd itself.

    Args:
        rate: a positive number.

    Example:
        >>> model = svjax.SV(nu=svjax.Exponential(0.1))
    """

    rate: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("rate", above=0)

    def log_kernel(self, x: Values) -> Values:
        return -self.rate * x

    def log_constant(self) -> Values:
        return jnp.log(self.rate)


@dataclass(frozen=True, eq=False, repr=False)
class MultivariateNormal(Node):
    """A joint normal prior for the regression coefficients.

    Args:
        mean: of shape (k,).
        cov: of shape (k, k), symmetric and positive definite.

    Example:
        >>> model = svjax.SV(beta=svjax.MultivariateNormal([0, 1], [[1, 0.5], [0.5, 2]]))
    """

    mean: Hyperparameter
    cov: Hyperparameter

    def __post_init__(self) -> None:
        self._store_number("mean")
        self._store_number("cov")
        mean_shape, cov_shape = np.shape(self.mean), np.shape(self.cov)
        if not mean_shape or cov_shape[-2:] != mean_shape[-1:] * 2:
            raise ValueError(
                "MultivariateNormal: mean must have shape (k,) and cov (k, k), "
                f"got {mean_shape} and {cov_shape}."
            )
        if isinstance(self.cov, jax.core.Tracer):
            return
        symmetric = np.allclose(self.cov, np.swapaxes(self.cov, -1, -2), atol=0)
        if not symmetric or np.linalg.eigvalsh(self.cov).min() <= 0:
            raise ValueError("MultivariateNormal: cov must be symmetric and positive definite.")


@dataclass(frozen=True, eq=False, repr=False)
class Shrinkage(Node):
    """For loadings: each is normal, with its series' typical size times its column's scale as sd.

    A column's scale lies from `low` to `high`, and its inverse is uniform. So a factor that is not
    needed gets loadings near zero. A series' typical size is 1.25 times its mean absolute error.

    Args:
        low, high: the bounds of a column's scale.

    Example:
        >>> model = svjax.FactorSV(2, loadings=svjax.Shrinkage(0.01, 5))
    """

    low: Hyperparameter = 1e-3
    high: Hyperparameter = 10.0

    def __post_init__(self) -> None:
        self._store_number("low", above=0)
        self._store_number("high", above=0)
        if not isinstance(self.low - self.high, jax.core.Tracer) and np.any(self.low >= self.high):
            raise ValueError(f"Shrinkage: low must be below high; got {self.low} and {self.high}.")


@dataclass(frozen=True, eq=False, repr=False)
class Realized(Node):
    """The priors for a realized measure m of each day's variance. With the standardized error z,

    log m = bias + h + sign * z / sqrt(1 + z^2) + size * log(1 + z^2) + sd * (a standard normal).

    Args:
        bias, sign, size: `Normal` or `Fixed`.
        sd: `Exponential` or `Fixed`.

    Example:
        >>> model = svjax.SV(realized=svjax.Realized(sign=svjax.Fixed(0)))
    """

    bias: Normal | Fixed = Normal(0, 10)
    sign: Normal | Fixed = Normal(0, 1)
    size: Normal | Fixed = Normal(0, 1)
    sd: Exponential | Fixed = Exponential(1)

    def __post_init__(self) -> None:
        for name in ("bias", "sign", "size"):
            require_family(self, name, Normal, Fixed)
        require_family(self, "sd", Exponential, Fixed)


def require_family(model: Node, name: str, *families: type | None) -> None:
    """Raise unless the model's prior `name` is of one of the families; None allows None."""
    prior = getattr(model, name)
    if (None if prior is None else type(prior)) not in families:
        choices = ", ".join("None" if family is None else family.__name__ for family in families)
        number = isinstance(prior, int | float) and Fixed in families
        hint = f" To hold it at that value, pass Fixed({prior})." if number else ""
        raise TypeError(
            f"{type(model).__name__}: the prior for {name} must be one of {choices}; "
            f"got {prior!r}.{hint}"
        )


def require_within(name: str, value: Numbers | None, low: float, high: float) -> None:
    """Raise unless a concrete value lies strictly between the bounds."""
    if value is None or isinstance(value, jax.core.Tracer):
        return
    if not np.all((np.asarray(value) > low) & (np.asarray(value) < high)):
        raise ValueError(f"{name} must lie strictly between {low:g} and {high:g}, got {value}.")
