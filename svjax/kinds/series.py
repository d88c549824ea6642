"""Models of one series. Each column of a table is fitted on its own."""

from typing import cast

from svjax.evaluation.scoring import Ahead
from svjax.evaluation.series import SeriesScorer
from svjax.fitting.fit import Fit
from svjax.forecasting.series.particles import SeriesParticles
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import Weights
from svjax.kinds.kind import Kind
from svjax.models.protocol import Model, SeriesModel
from svjax.running.job import Job, Run, Settings


class SeriesKind(Kind):
    fit = Fit
    why_more_days = "for a proper posterior, since its priors are not proper"

    def job(self, model: Model, settings: Settings, data: Observations) -> Job:
        reach = data.reach_in_y if data.reading == "drawn" else None
        streams = data.positions[:, None]
        return Job(
            model,
            settings,
            data.y,
            data.X,
            streams,
            data.offset,
            reach,
            data.Z,
            realized=data.realized,
            scale=data.scale,
        )

    def particles(self, model: Model, run: Run, days: int) -> SeriesParticles:
        return SeriesParticles.of_run(cast(SeriesModel, model), run, 0)

    def scorers(
        self, data: Observations, ahead: Ahead, weights: Weights | None
    ) -> tuple[Observations, list[SeriesScorer]]:
        if weights is not None:
            raise ValueError(
                "weights are for FactorSV. For another model, backtest the portfolio's own y."
            )
        singles = (data.select([series], panel=False) for series in range(len(data.names)))
        return data, [SeriesScorer(single, ahead) for single in singles]
