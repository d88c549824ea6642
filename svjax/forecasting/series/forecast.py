"""The forecast of a fit, series by series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.random import Generator

from svjax.arguments.checks import whole_number
from svjax.forecasting.futures import Step, batch_of
from svjax.forecasting.outlook import Outlook, outlook_given
from svjax.forecasting.particles import Each, log_sum_exp
from svjax.forecasting.paths import Kept, Paths, read_horizon
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.convert.arrays import Design, Table, as_floats
from svjax.inputs.observations import Observations
from svjax.inputs.regressors.mean import later_regressors
from svjax.inputs.regressors.past import Recent
from svjax.models.laws.own import OwnLaw


class Day(NamedTuple):
    """One simulated day."""

    before: SeriesParticles
    location: Each
    h: Each
    outlook: Outlook  # given h and tau
    y: Each

    def as_step(
        self, *, independent: bool, stretch: float = 1.0, shift: Each | float = 0.0
    ) -> Step:
        """A longer return has a wider error, and more of the constant."""
        mean, error = self.location + shift, stretch * (self.y - self.location)
        outlook = self.outlook._replace(
            location=mean + stretch * (self.outlook.location - self.location),
            scale=stretch * self.outlook.scale,
        )
        variance = stretch**2 * np.exp(np.minimum(self.h, 600))
        return Step(mean + error, outlook, error, variance, outlook if independent else None)


def has_independent_shocks(particles: SeriesParticles, data: Observations) -> bool:
    """Whether each is normal, and moves no later day."""
    plain = particles.law.is_of_errors and particles.law.errors.is_plain
    return plain and particles.forgets_shocks and not data.feeds_back


def simulate_days(
    particles: SeriesParticles,
    steps: int,
    X: Float[np.ndarray, "steps k"] | None,
    recent: Recent | None,
    rng: Generator,
    Z: Float[np.ndarray, "steps j"] | None = None,
    centre: float = 0.0,
) -> Iterator[Day]:
    """Each particle's next days. With `recent`, the simulated y feed the later means."""
    for step in range(steps):
        x = recent.x if recent else None if X is None else X[step]
        particles = particles.given(x, None if Z is None else Z[step])
        location, h = centre + particles.location(x), particles.draw_h(rng)
        outlook = outlook_given(particles.law, h, rng)
        outlook = outlook._replace(location=location + outlook.location)
        y, shock = outlook.draw(rng)
        yield Day(particles, location, h, outlook, y)
        if step + 1 < steps:
            particles = particles.after(h, shock)
            recent = recent and recent.after(y)


class Forecast(Paths):
    """The future of each series of a fit, with a path for each posterior draw.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> risk = fit.predict(10).value_at_risk(0.99, cumulative=True)
    """

    def __init__(
        self,
        data: Observations,
        origins: Sequence[SeriesParticles],
        chains: int,
        steps: int | None,
        X: Design | None,
        seed: int,
        Z: Design | None = None,
    ) -> None:
        needed = data  # for a `Likelihood`, X is the rest of a day's data, which few draws need
        if isinstance(law := origins[0].law, OwnLaw):
            law.stated.require_draw("A forecast needs")
            if X is None and not law.stated.draws_from_the_day:
                needed = replace(data, given_X=None)
        steps, self._X, self._Z = read_horizon(needed, steps, X, Z)
        self._origins, self._seed = origins, whole_number("seed", seed, 0)
        self._recent = data.recent()
        futures = [partial(self._steps, series) for series in range(len(origins))]
        super().__init__(data, (chains, len(origins[0].mean), steps), self._kept_days, futures)

    def density(self, points: Table, *, log: bool = False) -> pd.DataFrame:
        """The predictive density of y: a row for each step, and a column for each point."""
        points = np.atleast_1d(as_floats(points, "points"))
        if points.ndim > 1 or not np.isfinite(points).all():
            raise ValueError("points must be a flat list of finite values of y.")
        if self._X is None:
            later_regressors(self.data, None, None, None)  # raises if the density needs one
        tables = []
        for series, origin in enumerate(self._origins):
            sums = [
                [log_sum_exp(day.before.log_density(point - day.location)) for point in points]
                for day in self._days(series)
            ]
            values = np.array(sums) - np.log(len(origin.mean))
            columns = pd.Index(points, name="y")
            tables.append(pd.DataFrame(values if log else np.exp(values), self._index, columns))
        return self.data.join(tables, axis=1)

    def _days(self, series: int, batch: int | None = None) -> Iterator[Day]:
        """The paths that are kept, or a further batch."""
        data, origin = self.data, self._origins[series]
        seed = [self._seed, data.positions[series]]
        if batch is not None:
            origin, seed = origin.take(batch_of(len(origin.mean))), [*seed, 1 + batch]
        X, Z = (None if each is None else each[series % len(each)] for each in (self._X, self._Z))
        recent, rng = self._recent and self._recent.of(series), np.random.default_rng(seed)
        centre = 0.0 if data.centre is None else data.centre[series]
        return simulate_days(origin, self.steps, X, recent, rng, Z, centre)

    def _kept_days(self) -> Kept:
        for days in zip(*map(self._days, range(len(self._origins))), strict=True):
            yield np.stack([(day.h, day.y) for day in days], axis=1)

    def _steps(self, series: int, batch: int) -> Iterator[list[Step]]:
        origin = self._origins[series]
        independent = has_independent_shocks(origin, self.data)
        for step, day in enumerate(self._days(series, batch)):
            wider = None
            if origin.law.is_of_errors and not step:
                wider = Outlook(day.location, np.exp(day.h / 2), day.before.law.errors)
            yield [day.as_step(independent=independent)._replace(wider=wider)]
