"""The deviance information criterion, on the likelihood with h integrated out."""

import jax
import numpy as np
import pandas as pd
from jax import lax
from jaxtyping import Array, Float

from svjax.fitting.contents import Contents
from svjax.forecasting.series.particles import SeriesParticles
from svjax.models.data import make_data
from svjax.models.protocol import Draw, SeriesModel
from svjax.numerics.node import cast


def information_criterion(fit: Contents[SeriesModel], series: int, draws: int) -> pd.Series:
    posterior = SeriesParticles.of_run(fit.model, fit.run, series).draw
    total = fit.settings.chains * fit.run.draws
    chosen = np.unique(np.linspace(0, total - 1, draws).astype(int))
    points = {
        name: np.concatenate([values.mean(axis=0)[None], values[chosen]])
        for name, values in posterior.items()
    }
    data = fit.data
    X, Z, offset, realized = (
        None if a is None else a[series] for a in (data.X, data.Z, data.offset, data.realized)
    )
    if realized is not None and data.reading == "drawn":
        realized = np.where(data.repeated[series, data.lags or 0 :], np.nan, realized)
    with jax.enable_x64(True):
        y = data.select([series], panel=False).traded()[0]
        deviance = -2 * np.asarray(_log_likelihoods(fit.model, points, y, X, Z, offset, realized))
    at_mean, mean = deviance[0], deviance[1:].mean()
    return pd.Series(
        {
            "dic": 2 * mean - at_mean,
            "mcse": 2 * deviance[1:].std() / np.sqrt(len(chosen)),
            "effective_parameters": mean - at_mean,
            "mean_deviance": mean,
        }
    )


@jax.jit
def _log_likelihoods(
    model: SeriesModel,
    draws: Draw,
    y: Array,
    X: Array | None,
    Z: Array | None,
    offset: Array | None,
    realized: Array | None,
) -> Float[Array, " d"]:
    data, model = make_data(y, X, offset, Z=Z, realized=realized), cast(model, y.dtype)
    return lax.map(lambda draw: model.log_likelihood(draw, data, parallel=None), draws)
