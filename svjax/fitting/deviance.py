"""The deviance information criterion, on the likelihood with h integrated out."""

import numpy as np
import pandas as pd

from svjax.fitting.contents import Contents
from svjax.fitting.densities import densities, require_a_regular_law
from svjax.forecasting.series.particles import SeriesParticles
from svjax.models.data import Data
from svjax.models.protocol import Draw, SeriesModel
from svjax.numerics.recursions import Scalar


def information_criterion(fit: Contents[SeriesModel], series: int, draws: int) -> pd.Series:
    require_a_regular_law(fit, series)
    posterior = SeriesParticles.of_run(fit.model, fit.run, series).draw
    total = fit.settings.chains * fit.run.draws
    chosen = np.unique(np.linspace(0, total - 1, draws).astype(int))
    points = {
        name: np.concatenate([values.mean(axis=0)[None], values[chosen]])
        for name, values in posterior.items()
    }
    deviance = -2 * densities(_log_likelihood, fit, series, points)
    at_mean, mean = deviance[0], deviance[1:].mean()
    return pd.Series(
        {
            "dic": 2 * mean - at_mean,
            "mcse": 2 * deviance[1:].std() / np.sqrt(len(chosen)),
            "effective_parameters": mean - at_mean,
            "mean_deviance": mean,
        }
    )


def _log_likelihood(model: SeriesModel, draw: Draw, data: Data) -> Scalar:
    return model.log_likelihood(draw, data, parallel=None)
