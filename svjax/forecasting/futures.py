"""Batches of simulated days, and the loop that takes as many as each figure needs."""

from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Float, Int

from svjax.forecasting.outlook import Outlook
from svjax.forecasting.particles import Each

AIM = 0.007  # for a figure's Monte Carlo sd, over its distance from the forecast's centre
MOST_PATHS, _BATCH = 640_000, 10_000


class Step(NamedTuple):
    """One series on one day ahead, or its sum up to that day."""

    y: Each
    outlook: Outlook  # given all but the last shock
    error: Each  # y less its mean given the days before
    variance: Each  # of that error, given h
    settled: Outlook | None  # given all that moves later days too, if that is a normal law
    wider: Outlook | None = None  # with tau integrated out too, where that is worth its time
    holdings: Float[np.ndarray, "particles held"] | None = None  # their own y, in a portfolio

    def plus(self, day: Self) -> "Step":
        earlier = self.settled or Outlook(self.y, 0 * self.y)
        return Step(
            self.y + day.y,
            day.outlook.plus(earlier),
            self.error + day.error,
            self.variance + day.variance,
            day.settled and day.settled.plus(earlier),
            holdings=None if day.holdings is None else day.holdings + self.holdings,
        )


# For the number of a batch: each day's steps, of the series that are simulated together.
Futures = Callable[[int], Iterator[Sequence[Step]]]


class Estimate(Protocol):
    """Some figures of one series and step. Each stays as it is once its error is small enough."""

    @property
    def is_open(self) -> bool: ...

    @property
    def figures(self) -> Sequence[float]:
        """The last is the largest of their relative errors."""

    def take(self, step: Step) -> None: ...


class Question(NamedTuple):
    estimate: Callable[..., Estimate]  # of the first batch's step, and the options
    options: tuple
    cumulative: bool
    step: int  # from one


def batch_of(draws: int) -> Int[np.ndarray, " paths"]:
    """The draw behind each path of a batch."""
    return np.tile(np.arange(draws), -(-_BATCH // draws))


def answers(
    futures: Futures, questions: Sequence[Question]
) -> list[Float[np.ndarray, "series figures"]]:
    """No answer depends on which other questions are asked."""
    found: dict[Question, list[Estimate]] = {}
    unsettled = list(questions)
    for batch in count():
        by_step: dict[int, list[Question]] = {}
        for each in unsettled:
            by_step.setdefault(each.step, []).append(each)
        totals: Sequence[Step] = ()
        sums = any(each.cumulative for each in unsettled)
        for step, days in enumerate(islice(futures(batch), max(by_step)), 1):
            if sums:
                totals = [a.plus(b) for a, b in zip(totals, days, strict=False)] or days
            for question in by_step.get(step, []):
                steps = totals if question.cumulative else days
                if batch == 0:
                    found[question] = [question.estimate(s, *question.options) for s in steps]
                for estimate, own in zip(found[question], steps, strict=True):
                    if estimate.is_open:
                        estimate.take(own)
        unsettled = [each for each in unsettled if any(e.is_open for e in found[each])]
        if not unsettled:
            break
    return [np.array([each.figures for each in found[question]]) for question in questions]
