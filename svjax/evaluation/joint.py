"""The loop of a backtest for a factor model: all the series at once, and a portfolio of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.stats import norm

from svjax.evaluation.result import Backtest, Scores
from svjax.evaluation.scoring import Outlook
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import portfolio_of
from svjax.workflow.rolling import Schedule, Tracker, blank_scores, error_variance, note_forecast


@dataclass(frozen=True, eq=False, repr=False)
class JointBacktest(Backtest):
    """Its scores are joint, over the series that a day has. All else is for the portfolio.

    Attributes:
        portfolio: the same, with the scores of the portfolio's own predictive density.
    """

    portfolio: Backtest
    series: Observations

    @property
    def scored(self) -> tuple[Observations, bool]:
        return self.series, True


def roll_jointly(
    data: Observations,
    weights: Float[np.ndarray, " series"],
    schedule: Schedule,
    tick: Callable[[], Any],
) -> JointBacktest:
    held, ys = portfolio_of(data, weights), data.traded(schedule.horizon)
    joint, alone = (blank_scores(held.y[0, schedule.first :], schedule) for _ in range(2))
    tracker, influences = Tracker(data, schedule), []
    for row, target in enumerate(range(schedule.first, len(data.time))):
        seen = target - schedule.horizon + 1
        rng = np.random.default_rng([schedule.settings.seed, seen])
        cloud, joint.health[row] = tracker.cloud_after(seen)
        joint.refitted[row] = tracker.age == 0
        X = None if data.X is None else np.nan_to_num(data.X[:, seen:])
        regressors = (X, None) if X is None or data.lags is None else (None, X[:, 0, 1:])
        law, _, drawn = cloud.particles.last_day(schedule.horizon, *regressors, rng)
        y, sd = ys[:, target], np.sqrt(law.variance(weights))
        outlook = Outlook(law.location @ weights, sd, drawn @ weights)
        note_forecast(joint, row, outlook, cloud.weight, schedule, rng)
        if not np.isnan(y).all():
            joint.log_predictive[row], _, joint.effective_draws[row] = tracker.score(
                law.log_density(y), seen
            )
        if tracker.age == 0:
            influences.append(np.zeros(cloud.islands))
        if not np.isnan(value := joint.y[row]):
            score = cloud.score(norm.logpdf(value, outlook.location, sd))
            alone.log_predictive[row], alone.effective_draws[row] = (
                score.log_mean,
                score.effective_draws,
            )
            influences[-1] += score.influence
        tracker.take_in(seen, rng)
        tick()
    alone = joint._replace(
        log_predictive=alone.log_predictive, effective_draws=alone.effective_draws
    )

    def described(scores: Scores, variance: float) -> tuple:
        stacked = Scores(
            *(np.array(each)[None] for each in scores._replace(variance=np.array(variance)))
        )
        return schedule.model, held, stacked, schedule.levels, schedule.horizon, schedule.window

    portfolio = Backtest(*described(alone, error_variance(influences)))
    return JointBacktest(*described(joint, tracker.variance()), portfolio, data)  # type: ignore[call-arg]
