"""A run's arrays as xarray datasets and ArviZ objects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.fitting.contents import Contents
from svjax.inputs.labels import plain_index, portable_index
from svjax.inputs.observations import Observations
from svjax.running.job import Arrays

if TYPE_CHECKING:
    import xarray as xr


def posterior(fit: Contents) -> "xr.Dataset":
    order, stored = [*fit.model.parameter_names(), "h_last", "beta"], fit.run.parameters
    coef = {"coef": pd.Index(fit.data.coef)} if fit.data.coef else {}
    return _draws(fit, {name: stored[name] for name in order if name in stored}, 1, **coef)


def latent(fit: Contents) -> "xr.Dataset":
    time = plain_index(fit.data.time)[fit.settings.stored_days(len(fit.data.time))]
    return _draws(fit, fit.run.latent, fit.settings.thin_latent, time=time)


def sample_stats(fit: Contents) -> "xr.Dataset":
    return _draws(fit, fit.run.acceptance, 1)


def _draws(fit: Contents, arrays: Arrays, every: int, **last: pd.Index) -> "xr.Dataset":
    """Arrays of (series, chain, draw[, last]) over (chain, draw[, series][, last]); no copy."""
    dims = ("series", "chain", "draw", *last)
    variables = {name: (dims[: array.ndim], array) for name, array in arrays.items()}
    draws = np.arange(0, fit.run.draws, every) if every else np.arange(0)
    coords = {"chain": np.arange(fit.settings.chains), "draw": draws, **last}
    return _with_series(variables, coords, fit.data).transpose("chain", "draw", ...)


def to_arviz(fit: Contents, with_paths: bool) -> Any:
    import arviz
    import xarray as xr

    fit = replace(fit, data=_portable(fit.data))
    data, time = fit.data, {"time": fit.data.time}
    # A constant has no density or R-hat, and ArviZ's plots fail on it.
    fixed = list(fit.model.fixed())
    draws, stats = posterior(fit).drop_vars(fixed), sample_stats(fit)
    if stats.data_vars:
        stats = stats.assign(acceptance_rate=stats.to_dataarray().mean("variable"))
    if with_paths:
        if not (paths := latent(fit)).sizes["draw"]:
            raise ValueError("This fit stores no paths. Sample again with thin_latent set.")
        draws = draws.merge(paths, join="inner")
        stats = stats.sel(draw=draws["draw"])
    constants = {name: ((), fit.model.fixed()[name]) for name in fixed}
    if data.X is not None:
        constants["X"] = (("series", "time", "coef"), data.X)  # type: ignore[assignment]
        coef = {"coef": pd.Index(data.coef)}
    groups = {
        "posterior": draws.assign_attrs(inference_library="svjax"),
        "sample_stats": stats,
        "observed_data": _with_series({"y": (("series", "time"), data.y)}, time, data),
        "constant_data": _with_series(constants, {} if data.X is None else time | coef, data),
    }
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def _portable(data: Observations) -> Observations:
    """With labels that can be written to netCDF, and that ArviZ can print."""

    def names(labels: Sequence[Any]) -> list[Any]:
        return portable_index(pd.Index(labels)).tolist()

    index = portable_index(data.index)
    return replace(data, index=index, names=names(data.names), coef=names(data.coef))


def _with_series(
    variables: dict[str, Any], coords: dict[str, Any], data: Observations
) -> "xr.Dataset":
    import xarray as xr

    coords = {**coords, "series": pd.Index(data.names)}
    dataset = xr.Dataset(variables, {name: (name, values) for name, values in coords.items()})
    return dataset if data.panel else dataset.isel(series=0, drop=True)
