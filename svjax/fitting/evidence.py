"""The marginal likelihood, by importance sampling on the likelihood with h integrated out.

The fit's draws only shape the proposal. So a chain that mixed poorly, or one that targets an
approximation, costs precision, which the error shows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.contents import Contents
from svjax.fitting.densities import densities, require_a_regular_law
from svjax.fitting.mixture import Mixture
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.convert.labels import listing
from svjax.inputs.warning import warn
from svjax.models.data import Data
from svjax.models.parameter import REAL
from svjax.models.protocol import Draw, SeriesModel
from svjax.models.sv.likelihood import is_rough
from svjax.numerics.recursions import Scalar
from svjax.running.convergence import ConvergenceWarning

_FIRST, _MOST = 64, 2048  # points, by default
_AIM, _POOR = 0.05, 0.2  # for the Monte Carlo error


class MarginalLikelihood(NamedTuple):
    """On the log scale, with its Monte Carlo standard error. For a panel, each is a Series.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> value, mcse = fit.log_marginal_likelihood()
    """

    value: float | pd.Series
    mcse: float | pd.Series


def marginal_likelihood(
    fit: Contents[SeriesModel], draws: int | None, seed: int
) -> MarginalLikelihood:
    require_proper_priors(fit)
    found = [_of_series(fit, series, draws, seed) for series in range(len(fit.data.names))]
    value, mcse = np.transpose(found)
    if (poor := ~(mcse < _POOR)).any():
        warn(
            f"{fit.data.subjects(poor)}: the marginal likelihood rests on few points, so it tends "
            "to be too low, by more than its error. Raise draws, here and in the fit.",
            ConvergenceWarning,
        )
    centre = {name: each.mean(axis=(1, 2)) for name, each in fit.run.parameters.items()}
    if np.any(rough := is_rough(centre)):
        warn(
            f"{fit.data.subjects(rough)}: at so large a sigma or rho the likelihood's quadrature "
            "is rough, which the error leaves out. Confirm the figure by backtest(start=0).",
            ConvergenceWarning,
        )
    if not fit.data.panel:
        return MarginalLikelihood(float(value[0]), float(mcse[0]))
    names = pd.Index(fit.data.names, name="series")
    return MarginalLikelihood(pd.Series(value, names), pd.Series(mcse, names))


def require_proper_priors(fit: Contents[SeriesModel]) -> None:
    if improper := fit.model.improper():
        raise ValueError(
            f"{type(fit.model).__name__} has no marginal likelihood, since the priors of "
            f"{listing(improper)} are improper. Compare it by backtest, or by dic."
        )


def _of_series(
    fit: Contents[SeriesModel], series: int, draws: int | None, seed: int
) -> tuple[float, float]:
    require_a_regular_law(fit, series)
    posterior, fixed = SeriesParticles.of_run(fit.model, fit.run, series).draw, fit.model.fixed()
    with jax.enable_x64(True):
        free = {
            name: np.asarray(fit.model.supports().get(name, REAL).free(jnp.asarray(values)))
            for name, values in posterior.items()
            if name not in fixed
        }

    def log_target(points: Float[np.ndarray, "points d"]) -> np.ndarray:
        parts = np.hsplit(points, np.cumsum([values[0].size for values in free.values()]))
        named = {
            name: part.reshape(-1, *free[name].shape[1:])
            for name, part in zip(free, parts, strict=False)
        }
        held = {name: posterior[name][:1].repeat(len(points), axis=0) for name in fixed}
        return densities(_log_joint, fit, series, named | held)

    if not free:
        return log_target(np.zeros((1, 0)))[0], 0.0
    rng = np.random.default_rng([seed, fit.data.positions[series]])
    proposal = _proposal(np.column_stack(list(free.values())), rng, fit.data.subject(series))
    log_weights, count = np.zeros(0), draws or _FIRST
    while count > 0:
        points = proposal.draw(count, rng)
        log_weights = np.append(log_weights, log_target(points) - proposal.log_density(points))
        value, mcse = _mean(log_weights, fit.data.subject(series))
        count = 0 if draws or mcse <= _AIM else min(len(log_weights) // 2, _MOST - len(log_weights))
    return value, mcse


def _proposal(
    draws: Float[np.ndarray, "draws d"], rng: np.random.Generator, subject: str
) -> Mixture:
    if min(len(np.unique(column)) for column in draws.T) < 10 + 3 * draws.shape[1]:
        raise ValueError(
            f"{subject}: the fit has too few distinct draws for a marginal likelihood. Raise draws."
        )
    return Mixture.like(draws, rng)


def _mean(log_weights: Float[np.ndarray, " points"], subject: str) -> tuple[float, float]:
    """The log of the mean weight, and its standard error."""
    if not np.isfinite(top := log_weights.max()):
        raise FloatingPointError(
            f"{subject}: the likelihood failed numerically. Look for extreme values, tighten the "
            "priors, or use backtest(start=0)."
        )
    weights = np.exp(log_weights - top)
    return top + np.log(weights.mean()), weights.std(ddof=1) / weights.mean() / len(weights) ** 0.5


def _log_joint(model: SeriesModel, point: Draw, data: Data) -> Scalar:
    """Of the data, and of the sampled parameters in their unconstrained coordinates."""
    draw, fixed, volume = dict(point), model.fixed(), jnp.zeros(())
    for name, support in model.supports().items():
        if name in point and name not in fixed:
            draw[name] = support.bound(point[name])
            volume += jnp.sum(support.log_jacobian(draw[name]))
    # Far out, a parameter rounds to its bound.
    return jnp.where(volume > -jnp.inf, volume + model.log_joint_density(draw, data), -jnp.inf)
