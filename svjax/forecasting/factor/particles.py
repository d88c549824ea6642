"""Posterior draws of the factor model, carried forward in time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator

from svjax.forecasting.particles import Each
from svjax.inputs.observations import Row
from svjax.models.errors import ErrorLaw
from svjax.models.factor.model import FactorSV
from svjax.running.job import Arrays, Run

Rows = Float[np.ndarray, "particles columns"]  # of the series, of the factors, or of both


class Conditional(NamedTuple):
    """A day's y given h: normal, with the covariance L diag(common) L' + diag(own)."""

    location: Rows
    loadings: Float[np.ndarray, "particles m k"]
    own: Rows
    common: Rows

    def variance(self, weights: Float[np.ndarray, " m"]) -> Each:
        return self.own @ weights**2 + np.sum(self.common * (weights @ self.loadings) ** 2, axis=1)

    def variances(self) -> Rows:
        """Of each series."""
        return self.own + (self.loadings**2 @ self.common[:, :, None])[:, :, 0]

    def log_density(self, y: Float[np.ndarray, " m"]) -> Each:
        """Of the series that are not NaN."""
        return self.given(y)[0]

    def given(self, y: Float[np.ndarray, " m"], normal: Rows | None = None) -> tuple[Each, Rows]:
        """The log density; and the factors' posterior mean, or with `normal` a draw of them."""
        seen = ~np.isnan(y)
        sd, root = np.sqrt(self.own[:, seen]), np.sqrt(self.common)
        scaled = self.loadings[:, seen] * root[:, None, :] / sd[:, :, None]
        error = ((y[seen] - self.location[:, seen]) / sd)[:, :, None]
        precision = scaled.swapaxes(1, 2) @ scaled + np.eye(root.shape[1])
        lower, score = np.linalg.cholesky(precision), scaled.swapaxes(1, 2) @ error
        mean = np.linalg.solve(precision, score)
        squares = np.sum((error - scaled @ mean) ** 2, axis=(1, 2)) + np.sum(mean**2, axis=(1, 2))
        volume = np.log(sd).sum(axis=1) + np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        if normal is not None:
            mean = mean + np.linalg.solve(precision, lower @ normal[:, :, None])
        return -volume - (squares + seen.sum() * np.log(2 * np.pi)) / 2, root * mean[:, :, 0]


class JointDay(NamedTuple):
    law: Conditional
    h: Rows
    y: Rows


@dataclass(frozen=True)
class JointParticles:
    """The columns of `mean` and `sd` are the series' own log-variances, and then the factors'."""

    model: FactorSV
    draw: Arrays
    mean: Rows
    sd: Rows
    floor: Float[np.ndarray, " m"]  # the least variance of each series

    @classmethod
    def of_run(cls, model: FactorSV, run: Run) -> Self:
        def flat(array: np.ndarray) -> np.ndarray:
            return array[0].reshape(-1, *array.shape[3:]).astype(float, copy=False)

        draw = {name: flat(array) for name, array in run.parameters.items()}
        floor = model.floor(run.chains["state.tuning.unit"][0, 0]).astype(float)
        return cls(model, draw, flat(run.origin["mean"]), flat(run.origin["sd"]), floor)

    def take(self, index: Int[np.ndarray, " taken"]) -> Self:
        draw = {name: values[index] for name, values in self.draw.items()}
        return replace(self, draw=draw, mean=self.mean[index], sd=self.sd[index])

    def days(
        self,
        steps: int,
        X: Float[np.ndarray, "m steps c"] | None,
        recent: Float[np.ndarray, "m lags"] | None,
        rng: Generator,
    ) -> Iterator[JointDay]:
        """Each particle's next days. With `recent`, newest first, the simulated y feed the lags."""
        particles, count = self, len(self.floor)
        x = (
            None
            if recent is None
            else np.tile(np.insert(recent, 0, 1, axis=1), (len(self.mean), 1, 1))
        )
        for step in range(steps):
            h, law = particles._coming(x if X is None else X[:, step], rng)
            shock = rng.standard_normal(h.shape)
            f = np.sqrt(law.common) * shock[:, count:]
            y = (
                law.location
                + (law.loadings @ f[:, :, None])[:, :, 0]
                + np.sqrt(law.own) * shock[:, :count]
            )
            yield JointDay(law, h, y)
            particles = particles._after(h, shock, np.ones(count, bool))
            if x is not None:
                x = np.concatenate([x[..., :1], y[..., None], x[..., 1:]], axis=2)[
                    ..., : x.shape[2]
                ]

    def take_in(
        self, row: Row, rng: Generator, observations: int, foreseen: bool
    ) -> tuple[Self, Rows, Each]:
        h, law = self._coming(None if row.x is None else np.nan_to_num(row.x), rng)
        law = law._replace(own=law.own + np.square(row.reach) / 3)
        log_weight, f = law.given(row.y, rng.standard_normal(law.common.shape))
        own = np.nan_to_num(row.y - law.location - (law.loadings @ f[:, :, None])[:, :, 0])
        shock = np.hstack([own / np.sqrt(law.own), f / np.sqrt(law.common)])
        return self._after(h, shock, ~np.isnan(row.y)), h, log_weight

    @property
    def forgets_shocks(self) -> bool:
        """Whether tomorrow's h are the same, whatever today's shocks are."""
        return self.model.series.rho is None and self.model.factor.rho is None

    def _coming(self, x: np.ndarray | None, rng: Generator) -> tuple[Rows, Conditional]:
        h, count = self.mean + self.sd * rng.standard_normal(self.mean.shape), len(self.floor)
        variance = np.exp(np.clip(h, -600, 600))
        for name, columns in [("nu", slice(count)), ("factor_nu", slice(count, None))]:
            if (tau := ErrorLaw(self.draw.get(name)).draw_tau(rng.standard_gamma)) is not None:
                variance[:, columns] *= tau
        own = variance[:, :count] + self.floor
        location = np.zeros_like(own) if x is None else np.sum(self.draw["beta"] * x, axis=-1)
        return h, Conditional(location, self.draw["loadings"], own, variance[:, count:])

    def _after(self, h: Rows, shock: Rows, observed: np.ndarray) -> Self:
        count = len(self.floor)
        factor = {
            k.removeprefix("factor_"): v for k, v in self.draw.items() if k.startswith("factor_")
        }
        laws = (
            self.model.series.next_law(self.draw, h[:, :count], shock[:, :count], observed),
            self.model.factor.next_law(factor, h[:, count:], shock[:, count:], True),
        )
        mean, sd = map(np.hstack, zip(*laws, strict=True))
        return replace(self, mean=mean, sd=sd)
