"""The factor model. The table is one model, and so one lane for each chain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import numpy as np

from svjax.arguments.checks import whole_number
from svjax.evaluation.joint import JointBacktest, JointScorer
from svjax.evaluation.result import Backtest
from svjax.evaluation.scoring import Ahead
from svjax.fitting.factor.choice import choose_model
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.factor.search import searched
from svjax.forecasting.factor.particles import JointParticles
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import Weights, read_weights, require_distinct, require_one_clock
from svjax.kinds.kind import Chooser, Kind
from svjax.models.factor.model import FactorSV
from svjax.models.protocol import Model
from svjax.running.driver import Display
from svjax.running.job import Job, Run, Settings, Timing
from svjax.running.placement import Hardware

_STARTS = 8


class FactorKind(Kind):
    fit = FactorFit
    why_more_days = "to place it among the others"
    refit_below = 1 / 3  # tempered weights wear that far only if the posterior has moved on

    def check(self, model: Model, data: Observations) -> None:
        cast(FactorSV, model).smallest.validate_series(len(data.names), data.offset)
        require_distinct(data)
        require_one_clock(data)

    def job(self, model: Model, settings: Settings, data: Observations) -> Job:
        # It cannot draw a small move, but allows for its size.
        X, reach, scale = jax.tree.map(
            lambda each: each[None], (data.X, data.reach_in_y, data.scale)
        )
        return Job(
            model, settings, data.y[None], X, np.zeros((1, 1), int), reach=reach, scale=scale
        )

    def read_starts(self, starts: int | None) -> int:
        return _STARTS if starts is None else whole_number("starts", starts, 0)

    def chooser(self, model: Model) -> Chooser | None:
        model = cast(FactorSV, model)
        return choose_model if model.is_auto or model.unchosen else None

    def search(
        self, job: Job, hardware: Hardware, starts: int, display: Display
    ) -> tuple[Job, Timing]:
        return searched(job, hardware, starts, display)

    def particles(self, model: Model, run: Run, days: int) -> JointParticles:
        particles = JointParticles.of_run(cast(FactorSV, model), run)
        return replace(particles.pooling(run.draws), lasting=days)

    def scorers(
        self, data: Observations, ahead: Ahead, weights: Weights | None
    ) -> tuple[Observations, list[JointScorer]]:
        scorer = JointScorer(data, ahead, read_weights(weights, data))
        return scorer.portfolio, [scorer]

    def backtest(self, tracks: Sequence[Backtest], data: Observations) -> JointBacktest:
        joint, portfolio = tracks
        return JointBacktest(**vars(joint), portfolio=portfolio, series=data)
