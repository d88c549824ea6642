"""The regression part that all models share.

A normal prior counts as more rows of a weighted least squares problem (Theil and
Goldberger 1961).
"""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from svjax.models.data import Data
from svjax.models.protocol import Draw, Options, Scale
from svjax.models.repeats import is_usual
from svjax.numerics.node import Node
from svjax.numerics.priors import Fixed, MultivariateNormal, Normal
from svjax.numerics.rank import last_of_a_constant
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.hints import once

Coefficients = Float[Array, " k"]
_FLAT = 1e-15  # the root of a precision that is none, but leaves least squares defined


@dataclass(frozen=True, eq=False, repr=False)
class UnitInformation(Node):
    """The default prior of beta (Zellner 1986): root @ beta is standard normal."""

    root: Float[Array, "*series k k"]  # upper triangular


# None is flat. It stays so in `step`, whose y changes from call to call and can set no scale.
CoefficientPrior = Normal | MultivariateNormal | UnitInformation | None


def scaled(prior: CoefficientPrior, scale: Scale, per: Any = 1.0) -> CoefficientPrior:
    """The prior that was given; or else the default, for beta / `per`."""
    return prior if prior is not None or scale.root is None else UnitInformation(scale.root * per)


def series_axis(prior: CoefficientPrior) -> int | None:
    """For `vmap` over a table, in which only the default differs from series to series."""
    return 0 if isinstance(prior, UnitInformation) else None


class LeastSquares(NamedTuple):
    """A normal law for beta, with precision root' root."""

    mean: Coefficients
    root: Float[Array, "k k"]
    squares: Scalar  # the weighted residual sum of squares at the mean, prior rows included

    def displaced(self, normals: Coefficients) -> Coefficients:
        return self.mean + solve_triangular(self.root, normals)


def prior_rows(prior: CoefficientPrior, like: Coefficients) -> tuple[Array, Coefficients]:
    """(root, mean) such that root @ (beta - mean) is standard normal."""
    identity = jnp.eye(len(like), dtype=like.dtype)
    if prior is None or isinstance(prior, UnitInformation):
        return _FLAT * identity if prior is None else prior.root, jnp.zeros_like(like)
    mean = jnp.broadcast_to(prior.mean, like.shape).astype(like.dtype)
    if isinstance(prior, Normal):
        return identity / jnp.broadcast_to(prior.sd, like.shape)[:, None], mean
    return solve_triangular(jnp.linalg.cholesky(prior.cov), identity, lower=True), mean


def log_prior(prior: CoefficientPrior, beta: Coefficients) -> Scalar:
    if prior is None:
        return jnp.zeros((), beta.dtype)
    root, mean = prior_rows(prior, beta)
    score = jnp.sum(root * (beta - mean)[None, :], axis=1)
    return jnp.sum(jnp.log(jnp.diag(root)) - 0.5 * score**2 - 0.5 * jnp.log(2 * jnp.pi))


def marginal_scores(prior: CoefficientPrior, beta: Float[Array, "*batch k"]) -> tuple[Array, Array]:
    """Each coefficient in the units of its own prior sd, and that sd."""
    root, mean = prior_rows(prior, jnp.zeros(beta.shape[-1], beta.dtype))
    sd = jnp.linalg.norm(jnp.linalg.inv(root), axis=1)
    return (beta - mean) / sd, sd


def log_marginal_prior(prior: CoefficientPrior, beta: Float[Array, "*batch k"]) -> Array:
    score, sd = marginal_scores(prior, beta)
    return norm.logpdf(score) - jnp.log(sd)


def least_squares(
    data: Data, prior: CoefficientPrior, weight: Path, residual: Path, around: Coefficients
) -> LeastSquares:
    """The posterior of beta when weight * (residual - X (beta - around)) is standard normal.

    Modified Gram-Schmidt on the weighted rows and the prior's. The normal equations would square
    the condition number, which float32 cannot afford for a log price beside a constant.
    """
    assert data.X is not None
    root, mean = prior_rows(prior, around)
    weight = jnp.where(data.observed, weight, 0)
    prior_residual = jnp.sum(root * (mean - around)[None, :], axis=1)
    columns = jnp.block(
        [
            [data.X.T * weight[None, :], root.T],
            [(residual * weight)[None, :], prior_residual[None, :]],
        ]
    )

    def eliminate(columns: Array, index: Array) -> tuple[Array, Array]:
        unit = columns[index] / jnp.linalg.norm(columns[index])
        row = jnp.sum(columns * unit[None, :], axis=1)
        return columns - row[:, None] * unit[None, :], row

    columns, rows = lax.scan(eliminate, once(columns), jnp.arange(len(around)))
    triangle = jnp.triu(rows[:, :-1])
    mean = around + solve_triangular(triangle, rows[:, -1])
    return LeastSquares(mean, triangle, jnp.sum(columns[-1] ** 2))


def unweighted(data: Data, prior: CoefficientPrior, scale: Scalar | float) -> LeastSquares:
    """The posterior of beta if every error has standard deviation `scale`."""
    assert data.X is not None
    weight = jnp.ones_like(data.y) / scale
    zero = jnp.zeros(data.X.shape[1], data.y.dtype)
    # A second pass on the residuals wins back the digits that a large level takes.
    first = least_squares(data, prior, weight, data.y, zero).mean
    return least_squares(data, prior, weight, data.residual(first), first)


def rough_coefficients(data: Data, prior: CoefficientPrior) -> Coefficients | None:
    """Close to least squares without the wild values, and defined even where that is not."""
    if data.X is None:
        return None
    data = data._replace(observed=is_usual(data.y, data.observed))
    return unweighted(data, prior, jnp.exp(data.mean(data.log_square) / 2) / 100).mean


def check_coefficients(
    prior: CoefficientPrior | Fixed, count: int, of: str = "X", name: str = "beta"
) -> None:
    if prior is None or isinstance(prior, UnitInformation):
        return
    shapes = {np.shape(value) for field, value in prior.fields().items() if field != "cov"}
    if count and not shapes <= {(), (count,)}:
        raise ValueError(
            f"{of} has {count} columns, but the prior for {name} has shape {max(shapes)}. "
            "Give it one entry for each column."
        )


def refuse_a_constant(
    Z: Float[np.ndarray, "n j"], names: Sequence[Hashable], tolerance: float, where: str = ""
) -> None:
    """For a model whose level of h is free."""
    if (last := last_of_a_constant(Z, tolerance)) is not None:
        raise ValueError(
            f"Z holds a constant{where}: column {names[last]!r} is one, or adds up to one with "
            "those before it. The level of h is that already. Drop the column, or fix mu, as with "
            "SV(mu=Fixed(0))."
        )


def require_default_sampler(model: object, options: Options) -> None:
    if options.sampler != "auto":
        raise ValueError(f"{type(model).__name__} has only one sampler. Leave out sampler=.")


def check_start(start: Draw, names: Collection[str], count: int) -> None:
    """Raise unless every starting value is one of `names`, or beta in a regression."""
    allowed = [*names, *["beta"] * bool(count)]
    if unknown := [name for name in start if name not in allowed]:
        raise ValueError(
            f"There is no starting value {unknown[0]!r} in this model; "
            f"it takes: {', '.join(allowed) or 'none'}."
        )
