"""Posterior tables, and the warnings that go with them."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.contents import Contents
from svjax.fitting.diagnostics import (
    FEWEST_EFFECTIVE,
    SHORTEST_CHAIN,
    WORST_RHAT,
    Draws,
    diagnostics,
)
from svjax.forecasting.quantiles import labels
from svjax.inputs.convert.labels import day_text, listing
from svjax.inputs.warning import warn
from svjax.models.protocol import SeriesModel
from svjax.running.convergence import ConvergenceWarning

TOO_FEW = "there are too few draws for ESS and R-hat: raise draws"
_LOWEST_ACCEPTANCE, _MOST_NAMED = 0.1, 8


def parameter_draws(
    fit: Contents[SeriesModel], series: int = 0, *, derived: bool = True
) -> dict[str, Draws]:
    """The scalar parameters by their names in a table."""
    stored = fit.run.parameters
    draws = {name: stored[name][series].astype(float) for name in fit.model.parameter_names()}
    if derived:
        draws |= fit.model.derived(draws)
    for title, (name, column) in vector_entries(fit).items():
        if fit.data.uses(name)[series, column]:
            draws[title] = stored[name][series, ..., column].astype(float)
    return draws


def vector_entries(fit: Contents[SeriesModel]) -> dict[str, tuple[str, int]]:
    """For a name such as beta[const], its parameter and its place there."""
    return {
        f"{name}[{label}]": (name, column)
        for name, labels in fit.data.vectors.items()
        for column, label in enumerate(labels)
    }


def is_sampled(fit: Contents[SeriesModel], name: str) -> bool:
    return name.partition("[")[0] not in fit.model.fixed()


def latent_draws(fit: Contents[SeriesModel], series: int) -> dict[str, Draws]:
    stored = fit.run.latent
    if not stored["h"].shape[2]:
        raise ValueError(
            "This fit stores no paths. Use volatility(), which needs none, "
            "or sample again with thin_latent set."
        )
    days = fit.data.time[fit.settings.stored_days(len(fit.data.time))]
    draws = {"h0": stored["h0"][series]} if "h0" in stored else {}
    return draws | {
        f"h[{day_text(day)}]": stored["h"][series, ..., i] for i, day in enumerate(days)
    }


def table(draws: dict[str, Draws], levels: Float[np.ndarray, " levels"]) -> pd.DataFrame:
    """Diagnostics are NaN where they are undefined: for a constant, or under four draws."""
    rows = [
        [values.mean(), values.std(), *np.quantile(values, levels), *diagnostics(values)]
        for values in draws.values()
    ]
    columns = ["mean", "sd", *labels(levels), "mcse", "ess", "r_hat"]
    return pd.DataFrame(rows, pd.Index(list(draws), name="parameter"), columns)


def warn_of_problems(fit: Contents[SeriesModel], tables: list[pd.DataFrame]) -> None:
    """One warning for the whole fit, which names the series that each problem concerns."""
    concerned: dict[str, list[Hashable]] = {}
    for series, summary in enumerate(tables):
        for problem in _problems(fit, series, summary):
            concerned.setdefault(problem, []).append(fit.data.names[series])
    lines = [
        f"{listing(names)}: {problem}." if fit.data.panel else sentence(problem)
        for problem, names in concerned.items()
    ]
    if lines:
        warn(" ".join(lines), ConvergenceWarning)


def _problems(fit: Contents[SeriesModel], series: int, summary: pd.DataFrame) -> list[str]:
    if fit.run.draws < SHORTEST_CHAIN:
        return [TOO_FEW]
    draws = parameter_draws(fit, series, derived=False)
    draws = {name: each for name, each in draws.items() if is_sampled(fit, name)}
    problems = mixing_problems(draws, summary.loc[list(draws)], "use the default sampler")
    for name, rates in fit.run.acceptance.items():
        rate = rates[series].mean(axis=1).min()
        if rate < _LOWEST_ACCEPTANCE and name in ("exactness", "path"):
            problems.append(
                "the exactness step's acceptance is low: look for data errors and runs of equal "
                "values, allow heavy tails with nu=, or add DrawPath(block=200) to the sampler"
            )
        elif rate < _LOWEST_ACCEPTANCE / 2:
            problems.append(f"the acceptance of the move {name!r} is low: raise burnin")
    for name, values in parameter_draws(fit, series).items():
        if _rests_on_few_draws(values):
            cause = "mu is poorly determined, and " * (name == "exp(mu/2)")
            problems.append(f"{cause}the mean and sd of {name} rest on a few draws: use its median")
    count = int(np.isfinite(fit.data.y[series]).sum())
    return problems + fit.model.cautions(summary["mean"].to_dict(), count)


def mixing_problems(draws: dict[str, Draws], table: pd.DataFrame, if_stuck: str) -> list[str]:
    problems = []
    if stuck := [name for name, each in draws.items() if np.ptp(each, axis=1).min() == 0]:
        more = f" and {len(stuck) - _MOST_NAMED} more" * (len(stuck) > _MOST_NAMED)
        problems.append(
            f"{', '.join(stuck[:_MOST_NAMED])}{more} never moved in a chain: {if_stuck}"
        )
    if (table["r_hat"] > WORST_RHAT).any():
        problems.append(f"the chains disagree (R-hat above {WORST_RHAT}): raise burnin and draws")
    if (table["ess"] < FEWEST_EFFECTIVE).any():
        problems.append(f"the smallest ESS is under {FEWEST_EFFECTIVE}: raise draws or thin")
    return problems


def _rests_on_few_draws(values: Draws) -> bool:
    """The outermost 1% move the mean by over a quarter of the interquartile range."""
    low, lower, upper, high = np.quantile(values, [0.005, 0.25, 0.75, 0.995])
    if not upper > lower:
        return False
    return not abs(values.mean() - values.clip(low, high).mean()) < (upper - lower) / 4


def sentence(problem: str) -> str:
    """A parameter's name keeps its case."""
    return f"{problem[0].upper() + problem[1:] if problem.startswith(('the', 'a ')) else problem}."
