"""The rival of the command's backtests: GJR (Glosten, Jagannathan and Runkle 1993) with t errors.

`arch` finds its maximum likelihood. Our own loop then scores it, on the same days as any model.
"""

import warnings
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from svjax.kinds.series import SeriesKind
from svjax.models.garch import GARCH
from svjax.models.laws.law import Law, Random, Values
from svjax.models.laws.student import Student
from svjax.models.protocol import Draw
from svjax.running.job import Job, Run

_COPIES = 2000  # of the estimate, which stand in for draws


@dataclass(frozen=True, eq=False, repr=False)
class WholeStudent(Student):
    """The shock is the whole error, since all of that moves the next variance."""

    is_plain: ClassVar[bool] = False
    has_tau: ClassVar[bool] = False

    @property
    def of_shock(self) -> Self:  # type: ignore[override]
        return self

    def draw_shock(self, random: Random) -> Values:
        shape, rate = self.tau_law()
        return random.normal() * np.sqrt(rate / random.gamma(shape))


@dataclass(frozen=True, eq=False, repr=False)
class GJR(GARCH):
    """A fall adds `fall` to GARCH's a1. Only `backtest` can fit it."""

    def law(self, draw: Draw) -> Law:
        return WholeStudent.on(None, draw)

    def next_law(
        self, draw: Draw, h: np.ndarray, shock: np.ndarray | float, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        a1 = draw["a1"] + draw["fall"] * np.where(observed, np.less(shock, 0), 0.5)
        return super().next_law({**draw, "a1": a1}, h, shock, observed)


class RivalKind(SeriesKind):
    def estimate(self, job: Job) -> Run:
        from arch.univariate import GARCH as Threshold
        from arch.univariate import LS, StudentsT, ZeroMean

        seen = ~np.isnan(job.y[0])
        y, X = job.y[0, seen], None if job.X is None else job.X[0, seen]
        unit = y.std()  # arch's optimizer wants a variance near one
        sizes = None if X is None else np.sqrt(np.mean(X**2, axis=0))
        model = ZeroMean(y / unit) if X is None else LS(y / unit, X / sizes, constant=False)
        model.volatility, model.distribution = Threshold(o=1), StudentsT()
        with warnings.catch_warnings(action="ignore"):
            fit = model.fit(disp="off", show_warning=False)
        *beta, a0, a1, fall, a2, nu = fit.params
        draw = {"a0": a0 * unit**2, "a1": a1, "fall": fall, "a2": a2, "nu": nu}
        draw |= {} if X is None else {"beta": unit * np.array(beta) / sizes}
        sd = fit.conditional_volatility[-1]
        origin = GJR().next_law(draw, 2 * np.log(unit * sd), fit.resid[-1] / sd, True)
        parameters, start = (
            {k: np.broadcast_to(v, (1, 1, _COPIES, *np.shape(v))) for k, v in part.items()}
            for part in (draw, dict(zip(("mean", "sd"), origin, strict=True)))
        )
        return Run(parameters, start, {}, {}, {})
