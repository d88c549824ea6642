"""What differs between kinds of model, beyond their Markov transitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import ClassVar

from svjax.evaluation.result import Backtest
from svjax.evaluation.scoring import Ahead, Scorer
from svjax.fitting.contents import Choice
from svjax.fitting.result import Result
from svjax.forecasting.particles import Particles
from svjax.inputs.observations import Observations
from svjax.inputs.series.portfolio import Weights
from svjax.models.protocol import Model
from svjax.running.driver import Display
from svjax.running.job import Job, Run, Settings, Timing
from svjax.running.placement import Hardware

Chooser = Callable[[Job, Sequence[Hashable], Hardware, int, Display], Choice]


class Kind(ABC):
    """By default it takes any data, needs no search for a start, and has one score a day."""

    fit: ClassVar[type[Result]]
    why_more_days: ClassVar[str]  # ends "... but the model needs 10"
    refit_below: ClassVar[float] = 0.05  # the health at which a backtest or a daily forecast refits

    def check(self, model: Model, data: Observations) -> None:  # noqa: B027
        """Raise if the model cannot take these series."""

    @abstractmethod
    def job(self, model: Model, settings: Settings, data: Observations) -> Job:
        """The data, laid out in lanes."""

    def read_starts(self, starts: int | None) -> int:
        """The number of short runs in the search."""
        if starts is not None:
            raise ValueError(
                "starts is for FactorSV, whose posterior can have several modes. Leave it out."
            )
        return 0

    def chooser(self, model: Model) -> Chooser | None:
        """What completes this model from the data, if it leaves something open."""
        return None

    def search(
        self, job: Job, hardware: Hardware, starts: int, display: Display
    ) -> tuple[Job, Timing]:
        """The job, with chains that go on from where the search ended."""
        return job, Timing(0, 0)

    def estimate(self, job: Job) -> Run | None:
        """A backtest's fit, for a model that does without the sampler."""
        return None

    @abstractmethod
    def particles(self, model: Model, run: Run, days: int) -> Particles:
        """Of the job for one scorer's data. They are to serve for so many days."""

    @abstractmethod
    def scorers(
        self, data: Observations, ahead: Ahead, weights: Weights | None
    ) -> tuple[Observations, Sequence[Scorer]]:
        """The series whose quantiles a backtest gives, and a scorer for each."""

    def backtest(self, tracks: Sequence[Backtest], data: Observations) -> Backtest:
        """The result, from one for each track of scores."""
        return tracks[0]
