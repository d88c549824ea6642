"""A factor fit's summary and modes, from figures that no change of sign or order touches."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting import summary
from svjax.fitting.contents import Contents
from svjax.fitting.diagnostics import SHORTEST_CHAIN
from svjax.fitting.factor.draws import Day, Draws
from svjax.inputs.convert.labels import listing
from svjax.inputs.warning import warn
from svjax.models.factor.model import FactorSV
from svjax.running.convergence import ConvergenceWarning

_MOST_PAIRS = 300
_DAYS_COMPARED = 24
_APART = 1.5  # posterior sds between two chains' means, past which they are in different modes


def series_pairs(count: int) -> tuple[np.ndarray, np.ndarray]:
    """All pairs; or of many series, each with the next few."""
    first, second = np.triu_indices(count, 1)
    near = (second - first <= max(1, _MOST_PAIRS // count)) | (len(first) <= _MOST_PAIRS)
    return first[near], second[near]


def figures(fit: Contents[FactorSV], draws: Draws) -> dict[str, Float[np.ndarray, "chain draw"]]:
    """The rows of a summary."""
    names, fixed, day = fit.data.names, fit.model.fixed(), draws.last_day()
    rows: dict[str, np.ndarray] = {}
    for name in fit.model.parameter_names():
        labels = range(1, day.common.shape[-1] + 1) if name.startswith("factor_") else names
        if name not in fixed:
            rows |= {
                f"{name}[{label}]": draws.parameters[name][..., i] for i, label in enumerate(labels)
            }
    for column, coef in enumerate(fit.data.coef):
        rows |= {
            f"beta[{name}, {coef}]": draws.parameters["beta"][..., i, column]
            for i, name in enumerate(names)
        }
    volatility, (first, second) = np.sqrt(day.variance), series_pairs(len(names))
    rows |= {f"volatility[{name}]": volatility[..., i] for i, name in enumerate(names)}
    correlations = np.moveaxis(day.standardized().between(first, second), -1, 0)
    rows |= {
        f"correlation[{names[i]}, {names[j]}]": each
        for i, j, each in zip(first, second, correlations, strict=True)
    }
    return {name: values.astype(float) for name, values in rows.items()}


def must_converge(figure: str) -> bool:
    """The factors' own parameters depend on their order, and so do not count."""
    return not figure.startswith("factor_")


def warn_of_problems(fit: Contents[FactorSV], found: pd.DataFrame) -> None:
    found, problems = found[[must_converge(name) for name in found.index]], []
    if fit.run.draws < SHORTEST_CHAIN:
        problems.append("There are too few draws for ESS and R-hat: raise draws.")
    if poor := found.index[found["r_hat"] > summary.WORST_RHAT].tolist():
        problems.append(
            f"The chains disagree on {listing(poor, 4)} (R-hat above {summary.WORST_RHAT}): "
            "raise burnin and draws."
        )
    if few := found.index[found["ess"] < summary.FEWEST_EFFECTIVE].tolist():
        problems.append(
            f"The ESS of {listing(few, 4)} is under {summary.FEWEST_EFFECTIVE}: raise draws or "
            "thin."
        )
    if problems:
        warn(" ".join(problems), ConvergenceWarning)


def find_modes(fit: Contents[FactorSV], draws: Draws) -> list[list[int]]:
    """Groups of chains whose correlations and volatilities agree, the largest group first."""
    if fit.settings.chains == 1 or fit.run.draws < 20:
        return [list(range(fit.settings.chains))]
    days = [draws.last_day()]
    if (paths := fit.run.latent["h"].shape[2]) >= 20:
        chosen = np.linspace(0, len(draws.time) - 1, _DAYS_COMPARED).astype(int)
        days += [Day(*(each[:, :, 0] for each in draws.stored([day]))) for day in chosen]
    moments = []
    for day in days:
        pairs = day.standardized().between(*series_pairs(len(fit.data.names)))
        figures = np.concatenate([pairs, np.log(day.variance)], axis=-1)
        moments.append((figures.mean(axis=1), figures.var(axis=1)))
    mean, variance = (np.hstack(each) for each in zip(*moments, strict=True))
    # Of so many figures, some lie over four standard errors apart by chance.
    apart = max(_APART, 6 * (2 / paths) ** 0.5) if len(days) > 1 else _APART
    modes: list[list[int]] = []
    for chain in range(len(mean)):
        for mode in modes:
            sd = np.sqrt((variance[chain] + variance[mode[0]]) / 2 + 1e-4)
            if np.max(np.abs(mean[chain] - mean[mode[0]]) / sd) < apart:
                mode.append(chain)
                break
        else:
            modes.append([chain])
    return sorted(modes, key=len, reverse=True)


def warn_of_modes(modes: list[list[int]]) -> None:
    if len(modes) > 1:
        warn(
            f"The chains ended in {len(modes)} different modes, {modes}, and the figures of this "
            "fit average over them. Look at each with fit.mode(0), fit.mode(1) and so on; or "
            "sample "
            "again with more starts, a longer burn-in, or another number of factors.",
            ConvergenceWarning,
        )
