"""The scores of a model of one series."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from svjax.evaluation.scoring import Ahead, Flags, Prediction
from svjax.forecasting.futures import Step
from svjax.forecasting.particles import Each
from svjax.forecasting.series.forecast import has_independent_shocks, simulate_days
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.observations import Observations, Row

_MOST_ROUNDS, _ENOUGH = 16, 100  # of the paths behind a sum's density; and effective ones


class SeriesScorer:
    tracks = 1

    def __init__(self, data: Observations, ahead: Ahead) -> None:
        self.data, self._ahead = data, ahead
        self.y = ahead.targets(data.as_given(data.traded(ahead.horizon)))[0]
        self.stream: tuple[int, ...] = (data.positions[0],)

    def row(self, day: int) -> Row:
        return self.data.row(0, day)

    def predict(
        self, particles: SeriesParticles, present: Flags, seen: int, target: int, rng: Generator
    ) -> Prediction:
        data, recent, y = self.data, self.data.recent(seen), self.y[target]
        x = recent.x if recent else 0 if data.given_X is None else data.given_X[0, target]
        if np.isnan(x).any() and (data.are_returns or np.isnan(y)):
            return Prediction(None, (None,), False)
        total, log_density = self._simulated(particles, seen, target, rng)
        # A `Likelihood` may have no draw.
        shown = None if np.isnan(total.y).all() else (total.outlook, total.y)
        if log_density is None:
            return Prediction(shown, (None,), False)
        rounds = [log_density]
        while self._ahead.cumulative and len(rounds) < _MOST_ROUNDS and _is_thin(rounds):
            rounds.append(self._simulated(particles, seen, target, rng)[1])  # type: ignore[arg-type]
        return Prediction(shown, (np.logaddexp.reduce(rounds) - np.log(len(rounds)),), True)

    def _simulated(
        self, particles: SeriesParticles, seen: int, target: int, rng: Generator
    ) -> tuple[Step, Each | None]:
        """What is forecast, and its log density at what came."""
        data, recent, cumulative = self.data, self.data.recent(seen), self._ahead.cumulative
        X, Z = (None if each is None else each[0, seen:] for each in (data.given_X, data.Z))
        days = simulate_days(particles, target - seen + 1, X, recent and recent.of(0), rng, Z)
        independent, steps = cumulative and has_independent_shocks(particles, data), list[Step]()
        for row, day in enumerate(days, seen):
            if row == target or (cumulative and not np.isnan(self.y[row])):
                stretch, shift = data.stretch[0, row], 0.0
                if recent and data.own_X is not None:
                    shift = (data.own_X[0, row, 0] - 1) * particles.draw["beta"][:, 0]
                step = day.as_step(independent=independent, stretch=stretch, shift=shift)
                steps = [*steps[-1:], steps[-1].plus(step) if steps else step]
        *earlier, total = steps
        if np.isnan(y := self.y[target]):
            return total, None
        if earlier and independent:
            return total, total.outlook.log_density(y)
        error = y - sum(each.y for each in earlier) - day.location - shift
        return total, day.before.log_density(error / stretch) - np.log(stretch)

    def density_on(self, day: int) -> Callable[[SeriesParticles], Each] | None:
        row, jacobian = self.row(day), -np.log(self.data.stretch[0, day])
        return None if row.reach else lambda particles: particles.log_density_of(row) + jacobian


def _is_thin(log_densities: list[Each]) -> bool:
    terms = np.concatenate(log_densities)
    return not 2 * np.logaddexp.reduce(terms) - np.logaddexp.reduce(2 * terms) > np.log(_ENOUGH)
