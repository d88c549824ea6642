"""A factor fit's draws as xarray datasets and ArviZ objects."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svjax.fitting import datasets
from svjax.fitting.contents import Contents
from svjax.fitting.factor.draws import Draws
from svjax.inputs.convert.labels import portable_index
from svjax.models.factor.model import FactorSV
from svjax.running.job import Arrays

if TYPE_CHECKING:
    import xarray as xr

_AXES = {"loadings": ("series", "factor"), "beta": ("series", "coef"), "f": ("factor",)}


def posterior(fit: Contents[FactorSV], draws: Draws) -> "xr.Dataset":
    order = ["loadings", *fit.model.parameter_names(), "h_last", "factor_h_last", "beta"]
    return _labelled(
        fit, {name: draws.parameters[name] for name in order if name in draws.parameters}, 1
    )


def latent(fit: Contents[FactorSV], draws: Draws) -> "xr.Dataset":
    return _labelled(fit, draws.latent, fit.settings.thin_latent or fit.run.draws, time=draws.time)


def sample_stats(fit: Contents[FactorSV]) -> "xr.Dataset":
    return _labelled(fit, {name: rates[0] for name, rates in fit.run.acceptance.items()}, 1)


def to_arviz(fit: Contents[FactorSV], draws: Draws, with_paths: bool) -> Any:
    import xarray as xr

    fit = replace(fit, data=datasets.portable(fit.data))
    found, stats = posterior(fit, draws).drop_vars(list(fit.model.fixed())), sample_stats(fit)
    if with_paths:
        draws.require_paths()
        paths = latent(fit, draws).assign_coords(time=portable_index(draws.time))
        found = found.merge(paths, join="inner")
        stats = stats.sel(draw=found["draw"])
    coords = {"time": ("time", fit.data.time), "series": ("series", pd.Index(fit.data.names))}
    observed = xr.Dataset({"y": (("time", "series"), fit.data.as_given(fit.data.y).T)}, coords)
    constants = xr.Dataset({name: ((), value) for name, value in fit.model.fixed().items()})
    return datasets.as_arviz(found, stats, observed, constants)


def _labelled(
    fit: Contents[FactorSV], arrays: Arrays, every: int, **last: pd.Index
) -> "xr.Dataset":
    import xarray as xr

    def axes(name: str) -> tuple[str, ...]:
        own = _AXES.get(name, ("factor" if name.startswith("factor_") else "series",))
        return ("chain", "draw", *own, *last)[: arrays[name].ndim]

    labels = {
        "chain": np.arange(fit.settings.chains),
        "draw": np.arange(0, fit.run.draws, every)[
            : min((a.shape[1] for a in arrays.values()), default=None)
        ],
        "series": pd.Index(fit.data.names),
        "factor": 1 + np.arange(fit.run.parameters["loadings"].shape[-1]),
        "coef": pd.Index(fit.data.coef),
        **last,
    }
    variables = {name: (axes(name), array) for name, array in arrays.items()}
    used = {axis for name in arrays for axis in axes(name)}
    return xr.Dataset(
        variables, {axis: (axis, values) for axis, values in labels.items() if axis in used}
    )
