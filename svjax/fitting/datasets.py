"""A run's arrays as xarray datasets and ArviZ objects."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.fitting.contents import Contents
from svjax.inputs.convert.labels import plain_index, portable_index
from svjax.inputs.observations import Observations
from svjax.running.job import Arrays

if TYPE_CHECKING:
    import xarray as xr


AXES = {"beta": "coef", "gamma": "effect"}  # the last dimension of each parameter that has one


def axis_of(vector: str) -> str:
    return AXES.get(vector, f"{vector}_entry")


def posterior(fit: Contents) -> "xr.Dataset":
    order, stored = [*fit.model.parameter_names(), "h_last", *fit.data.vectors], fit.run.parameters
    arrays = {name: stored[name] for name in order if name in stored}
    for name in fit.data.vectors:  # the entry of a column that a series lacks is zero
        if not (used := fit.data.uses(name)).all():
            arrays[name] = arrays[name] * used[:, None, None]
    return _draws(fit, arrays, 1, **_columns(fit.data))


def latent(fit: Contents) -> "xr.Dataset":
    days, every = fit.settings.stored_days(len(fit.data.time)), fit.settings.thin_latent
    arrays = fit.run.latent
    if fit.data.Z is not None:
        gamma = fit.run.parameters["gamma"][:, :, :: every or 1][:, :, : arrays["h"].shape[2]]
        effect = gamma @ fit.data.Z[:, None, days].swapaxes(2, 3).astype(gamma.dtype)
        arrays = arrays | {"h_base": arrays["h"] - effect}
    return _draws(fit, arrays, every, time=plain_index(fit.data.time)[days])


def sample_stats(fit: Contents) -> "xr.Dataset":
    return _draws(fit, fit.run.acceptance, 1)


def _columns(data: Observations) -> dict[str, pd.Index]:
    return {axis_of(name): pd.Index(labels) for name, labels in data.vectors.items()}


def _draws(fit: Contents, arrays: Arrays, every: int, **last: pd.Index) -> "xr.Dataset":
    """Arrays of (series, chain, draw[, last]) over (chain, draw[, series][, last]); no copy."""
    axes = {name: axis_of(name) for name in fit.data.vectors}
    variables = {
        name: (("series", "chain", "draw", axes.get(name, "time"))[: array.ndim], array)
        for name, array in arrays.items()
    }
    draws = np.arange(0, fit.run.draws, every) if every else np.arange(0)
    coords = {"chain": np.arange(fit.settings.chains), "draw": draws, **last}
    return _with_series(variables, coords, fit.data).transpose("chain", "draw", ...)


def to_arviz(fit: Contents, with_paths: bool) -> Any:
    fit = replace(fit, data=portable(fit.data))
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
    constants: dict[str, Any] = {}
    for name, value in fit.model.fixed().items():
        constants[name] = ((axis_of(name),) if np.ndim(value) else (), value)
    for name, design, axis in [
        ("X", data.own_X, "coef" if data.coef else "column"),
        ("Z", data.Z, "effect"),
    ]:
        if design is not None:
            constants[name] = (("series", "time", axis), design)
    given = {"y": data.as_given(data.y), "realized": data.realized}
    by_day = {name: (("series", "time"), each) for name, each in given.items() if each is not None}
    observed = _with_series(by_day, time, data)
    coords = time | _columns(data) if data.vectors else {}
    return as_arviz(draws, stats, observed, _with_series(constants, coords, data))


def as_arviz(draws: "xr.Dataset", *others: "xr.Dataset") -> Any:
    import arviz
    import xarray as xr

    names = "sample_stats", "observed_data", "constant_data"
    groups = {
        "posterior": draws.assign_attrs(inference_library="svjax"),
        **dict(zip(names, others, strict=False)),
    }
    groups = {name: group for name, group in groups.items() if group.data_vars}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def portable(data: Observations) -> Observations:
    """With labels that can be written to netCDF, and that ArviZ can print."""

    def names(labels: Sequence[Hashable]) -> list[Hashable]:
        return portable_index(pd.Index(labels)).tolist()

    labels = {field: names(getattr(data, field)) for field in ("names", "coef", "effects")}
    return replace(data, index=portable_index(data.index), **labels)  # type: ignore[arg-type]


def _with_series(
    variables: dict[str, Any], coords: dict[str, Any], data: Observations
) -> "xr.Dataset":
    import xarray as xr

    coords = {**coords, "series": pd.Index(data.names)}
    dataset = xr.Dataset(variables, {name: (name, values) for name, values in coords.items()})
    return dataset if data.panel else dataset.isel(series=0, drop=True)
