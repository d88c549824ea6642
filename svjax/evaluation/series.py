"""The scores of a model of one series."""

from collections import deque
from collections.abc import Callable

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
        self.data, self.y = data, data.as_given(data.traded(horizon))[0]
        self.stream: tuple[int, ...] = (data.positions[0],)

    def row(self, day: int) -> Row:
        return self.data.row(0, day)

    def predict(
        self, particles: SeriesParticles, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        data, recent = self.data, self.data.recent(seen)
        recent, X = (
            recent and recent.of(0),
            None if data.given_X is None else data.given_X[0, seen:],
        )
        x = recent.x if recent else 0 if X is None else X[target - seen]
        if np.isnan(x).any() and (data.are_returns or np.isnan(self.y[target])):
            return Prediction(None, (None,), False)
        Z = None if data.Z is None else data.Z[0, seen:]
        (day,) = deque(simulate_days(particles, target - seen + 1, X, recent, rng, Z), maxlen=1)
        # That is one step. A longer return has more of the constant, and a wider error.
        y, stretch, mean = self.y[target], data.stretch[0, target], day.location
        if recent and data.own_X is not None:
            mean = mean + (data.own_X[0, target, 0] - 1) * particles.draw["beta"][:, 0]
        outlook = day.outlook._replace(
            location=mean + stretch * (day.outlook.location - day.location),
            scale=stretch * day.outlook.scale,
        )
        drawn = mean + stretch * (day.y - day.location)
        shown = None if np.isnan(drawn).all() else (outlook, drawn)  # a `Likelihood` without a draw
        if np.isnan(y):
            return Prediction(shown, (None,), False)
        log_density = day.before.log_density((y - mean) / stretch) - np.log(stretch)
        return Prediction(shown, (log_density,), True)

    def density_on(self, day: int) -> Callable[[SeriesParticles], Each] | None:
        row, jacobian = self.row(day), -np.log(self.data.stretch[0, day])
        return None if row.reach else lambda particles: particles.log_density_of(row) + jacobian
