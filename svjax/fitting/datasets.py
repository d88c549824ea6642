"""A run's arrays as xarray datasets and ArviZ objects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from svjax.inputs.observations import Observations
from svjax.running.job import Arrays

if TYPE_CHECKING:
    from svjax.fitting.fit import Fit


def draws_dataset(
    arrays: Arrays, data: Observations, chains: int, draws: np.ndarray, **last: pd.Index
) -> xr.Dataset:
    """Arrays of (series, chain, draw[, last]) over (chain, draw[, series][, last]); no copy."""
    dims = ("series", "chain", "draw", *last)
    variables = {name: (dims[: array.ndim], array) for name, array in arrays.items()}
    coords = {"chain": np.arange(chains), "draw": draws, **last}
    return _with_series(variables, coords, data).transpose("chain", "draw", ...)


def to_arviz(fit: "Fit", latent: bool) -> Any:
    import arviz

    data, time = fit.data, {"time": fit.data.time}
    # A constant has no density or R-hat, and ArviZ's plots fail on it.
    fixed = list(fit.model.fixed())
    posterior, stats = fit.posterior.drop_vars(fixed), fit.sample_stats
    if stats.data_vars:
        stats = stats.assign(acceptance_rate=stats.to_dataarray().mean("variable"))
    if latent:
        if not fit.latent.sizes["draw"]:
            raise ValueError("This fit stores no paths. Sample again with thin_latent set.")
        posterior = posterior.merge(fit.latent, join="inner")
        stats = stats.sel(draw=posterior["draw"])
    constants = {name: ((), fit.model.fixed()[name]) for name in fixed}
    if data.X is not None:
        constants["X"] = (("series", "time", "coef"), data.X)  # type: ignore[assignment]
        coef = {"coef": pd.Index(data.coef)}
    groups = {
        "posterior": posterior.assign_attrs(inference_library="svjax"),
        "sample_stats": stats,
        "observed_data": _with_series({"y": (("series", "time"), data.y)}, time, data),
        "constant_data": _with_series(constants, {} if data.X is None else time | coef, data),
    }
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _with_series(
    variables: dict[str, Any], coords: dict[str, Any], data: Observations
) -> xr.Dataset:
    coords = {**coords, "series": pd.Index(data.names)}
    dataset = xr.Dataset(variables, {name: (name, values) for name, values in coords.items()})
    return dataset if data.panel else dataset.isel(series=0, drop=True)
