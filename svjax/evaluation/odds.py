"""Fits of the same data, ranked by their marginal likelihoods."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from svjax.fitting.evidence import require_proper_priors
from svjax.fitting.fit import Fit
from svjax.forecasting.particles import log_sum_exp
from svjax.inputs.observations import Observations


def odds_tables(fits: Mapping[Any, Fit], against: int | None) -> list[pd.DataFrame]:
    """For each series, with a row for each fit. The models are equally likely a priori."""
    (name, first), *others = fits.items()
    for other, fit in others:
        _require_same_data(first.data, fit.data, f"The fits {name!r} and {other!r}")
    for fit in fits.values():  # before the wait for any of them
        require_proper_priors(fit)
    found = np.array([fit.log_marginal_likelihood() for fit in fits.values()], float)
    return [
        pd.DataFrame(
            {
                "log_marginal_likelihood": value,
                "mcse": mcse,
                "log_bayes_factor": value - (value.max() if against is None else value[against]),
                "probability": np.exp(value - log_sum_exp(value)),
            }
        )
        for value, mcse in found.reshape(len(fits), 2, -1).T
    ]


def _require_same_data(ours: Observations, theirs: Observations, subject: str) -> None:
    if len(ours.names) != len(theirs.names) or (ours.panel and ours.names != theirs.names):
        raise ValueError(f"{subject} are not of the same series. Select those that both have.")
    for y, other in zip(*(data.as_given(data.traded()) for data in (ours, theirs)), strict=True):
        y, other = y[~np.isnan(y)], other[~np.isnan(other)]
        if len(y) != len(other):
            raise ValueError(
                f"{subject} count {len(y)} and {len(other)} values of y. Fit the same days, with "
                "the same zeros=. Lags use up the first days, so leave those out of a fit without."
            )
        if not np.allclose(y, other, 1e-9, 0):
            raise ValueError(f"{subject} are not of the same y. Fit the same values, in one unit.")
    for name, part in [("offset", "offset"), ("realized measure", "traded_realized")]:
        own, other = (_given(getattr(data, part)) for data in (ours, theirs))
        if own.shape != other.shape or not np.allclose(own, other, 1e-9, 0):
            raise ValueError(
                f"{subject} do not have the same {name}, and so are not of the same data. Give "
                "both the same, or compare them by backtest."
            )


def _given(values: np.ndarray | None) -> np.ndarray:
    return np.zeros(0) if values is None else values[values > 0]
