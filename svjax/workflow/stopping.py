"""`ess=` and `converge=`: how far each series runs, decided in stages from its draws so far.

A fit has as many draws of each series. So a hard one runs for a multiple of them, and is thinned.
The stages follow from the draws alone, so a resumed run goes through the same ones.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Int

from svjax.fitting.diagnostics import Draws, diagnostics, tail_ess
from svjax.fitting.result import Result
from svjax.inputs.warning import warn
from svjax.running.convergence import ConvergenceWarning
from svjax.running.job import Goal, Run, Settings

FINE_RHAT = 1.01
_FEWEST_DRAWS = 100  # of a chain; with fewer, the estimates of the ESS are too rough to act on
_FIRST = 1.5  # draws for each effective one, at the first look
_THINNED_FROM = 2  # the same; with fewer, thinning would waste much of the run
_AIM, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.15, 2.0


class Watched(Protocol):
    """A fit, or the result of `run`."""

    @property
    def run(self) -> Run: ...

    @property
    def settings(self) -> Settings: ...

    def _watched(self, series: int) -> dict[str, Draws]: ...


class Standing(NamedTuple):
    """Of one series: its least ESS, bulk or tail, with that parameter; and its largest R-hat."""

    ess: float
    name: str
    r_hat: float

    @classmethod
    def of(cls, parameters: dict[str, Draws]) -> "Standing":
        if not parameters:
            return cls(np.inf, "", 1)
        found = np.array([(*diagnostics(each)[1:], tail_ess(each)) for each in parameters.values()])
        sizes = np.nan_to_num(found[:, [0, 2]]).min(axis=1)
        r_hat = np.nan_to_num(found[:, 1], nan=np.inf, posinf=np.inf).max()
        return cls(sizes.min(), list(parameters)[sizes.argmin()], r_hat)

    def growth(self, ess: int) -> float:
        """By what factor its run should grow; one if it has enough."""
        if self.ess >= ess and self.r_hat <= FINE_RHAT:
            return 1.0
        least = _LEAST_GROWTH if self.r_hat <= FINE_RHAT else _LEAST_GROWTH**2
        return float(np.clip(_AIM * ess / max(self.ess, 1), least, _MOST_GROWTH))


class Stopping:
    def __init__(self, ess: int, most: int, as_fit: Callable[[Run], Watched], earlier: int) -> None:
        """`as_fit` adds any `earlier` draws to a run, which may have `most` of its own."""
        self._ess, self._most, self._as_fit, self._earlier = ess, most, as_fit, earlier

    def first(self, series: int, chains: int) -> Goal:
        draws = max(first_look(self._ess, chains) - self._earlier, _FEWEST_DRAWS)
        return Goal(min(draws, self._most), np.ones(series, int))

    def next(self, goal: Goal, run: Run) -> Goal | None:
        """Given the run that has reached `goal`. None ends it."""
        fit = self._as_fit(run)
        growth = np.array([each.growth(self._ess) for each in standings(fit)])
        done, earlier = goal.draws * goal.strides, self._earlier
        wanted = np.minimum(np.ceil((earlier + done) * growth).astype(int) - earlier, self._most)
        if (wanted == done).all():
            return None
        # The earlier draws must stay as they are.
        fewest = self._most if earlier else _THINNED_FROM * self._ess / fit.settings.chains
        return cheapest(wanted, max(fewest, _FEWEST_DRAWS), self._most)


class Thinning:
    """So many draws of each series. Those that have not converged run on, and are thinned."""

    def __init__(self, draws: int, most: int, as_fit: Callable[[Run], Result]) -> None:
        """`most` is the largest stride."""
        self._draws, self._most, self._as_fit = draws, most, as_fit

    def first(self, series: int, chains: int) -> Goal:
        return Goal(self._draws, np.ones(series, int))

    def next(self, goal: Goal, run: Run) -> Goal | None:
        fit = self._as_fit(run)
        done = [broken or fit._has_settled(i) for i, broken in enumerate(run.broken)]
        strides = np.where(done, goal.strides, np.minimum(-(-4 * goal.strides // 3), self._most))
        return None if (strides == goal.strides).all() else Goal(goal.draws, strides)


def first_look(ess: int, chains: int) -> int:
    return max(int(np.ceil(_FIRST * ess / chains)), _FEWEST_DRAWS)


def cheapest(wanted: Int[np.ndarray, " series"], fewest: float, most: int) -> Goal:
    """The least work that runs each series as far as is wanted, and none beyond `most`.

    The easiest is not thinned, and none to under `fewest` draws.
    """
    longest = int(wanted.max())
    fewest = min(max(fewest, wanted.min()), longest)
    spaced = np.ceil(np.linspace(fewest, longest, 32)).astype(int)
    counts = np.unique([*spaced, *-(-longest // np.arange(1, 33))])[::-1]
    counts = counts[counts >= fewest]
    strides = -(-wanted // counts[:, None])
    work, allowed = counts * strides.sum(axis=1), counts * strides.max(axis=1) <= most
    best = np.where(allowed, work, np.inf).argmin()
    return Goal(int(counts[best]), strides[best])


def standings(fit: Watched) -> list[Standing]:
    """A series that has failed numerically gains nothing from a longer run."""
    return [
        Standing(np.inf, "", 1) if broken else Standing.of(fit._watched(series))
        for series, broken in enumerate(fit.run.broken)
    ]


def has_enough(fit: Result, ess: int) -> bool:
    return all(each.growth(ess) == 1 for each in standings(fit))


def warn_if_short(fit: Watched, ess: int, most: int) -> None:
    found = standings(fit)
    short = np.array([each.growth(ess) > 1 for each in found])
    if not short.any():
        return
    failing = [each for each, fails in zip(found, short, strict=True) if fails]
    least, r_hat = min(failing), max(each.r_hat for each in failing)
    problems = [f"the ESS of {least.name} is only {least.ess:.0f}"] * bool(least.ess < ess)
    problems += [f"R-hat is {r_hat:.3f}, above {FINE_RHAT}"] * bool(r_hat > FINE_RHAT)
    subjects, way_on = "The run", ""
    if isinstance(fit, Result):
        subjects = fit.data.subjects(np.broadcast_to(short, len(fit.data.names)))
        way_on = f", or go on with svjax.extend(fit, ess={ess})"
    warn(
        f"{subjects}: stopped short of ess={ess} at the limit of {most} draws, where "
        f"{' and '.join(problems)}. Raise draws{way_on}.",
        ConvergenceWarning,
    )
