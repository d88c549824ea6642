"""The scores of a model of one series."""

from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator

from svjax.evaluation.scoring import Flags, Prediction
from svjax.forecasting.particles import Each
from svjax.forecasting.series.forecast import simulate_days
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.observations import Observations, Row


class SeriesScorer:
    tracks = 1

    def __init__(self, data: Observations, horizon: int) -> None:
        self.data, self.y = data, data.traded(horizon)[0]
        self.stream: tuple[int, ...] = (data.positions[0],)

    def row(self, day: int) -> Row:
        return self.data.row(0, day)

    def predict(
        self, particles: SeriesParticles, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        data, X, recent = self.data, None, None
        if data.X is not None:
            if np.isnan(data.X[0, target if data.lags is None else seen]).any():
                return Prediction(None, (None,), False)
            X, recent = (
                (data.X[0, seen:], None) if data.lags is None else (None, data.X[0, seen, 1:])
            )
        Z = None if data.Z is None else data.Z[0, seen:]
        (day,) = deque(simulate_days(particles, target - seen + 1, X, recent, rng, Z), maxlen=1)
        y = self.y[target]
        log_density = None if np.isnan(y) else day.before.log_density(y - day.location)
        return Prediction((day.outlook, day.y), (log_density,), log_density is not None)

    def density_on(self, day: int) -> Callable[[SeriesParticles], Each] | None:
        row = self.row(day)
        return None if row.reach else partial(SeriesParticles.log_density_of, row=row)
