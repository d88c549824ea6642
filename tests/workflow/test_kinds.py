"""A third kind of model needs files of its own, and one line in the catalogue."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from helpers import quick

import svjax
from svjax.fitting.result import Result
from svjax.kinds.catalog import KINDS
from svjax.kinds.series import SeriesKind
from svjax.running.job import Timing


@dataclass(frozen=True, eq=False, repr=False)
class Constant(svjax.Homoskedastic):
    """Stands for a new model."""


class ConstantFit(Result):
    def sigma(self):
        return self.run.parameters["sigma"].mean()


class ConstantBacktest(svjax.Backtest):
    pass


class ThirdKind(SeriesKind):
    fit = ConstantFit

    def read_starts(self, starts):
        return starts or 0

    def search(self, job, hardware, starts, display):
        return replace(job, streams=job.streams + starts), Timing(0, 100 * starts)

    def backtest(self, tracks, data):
        return ConstantBacktest(**vars(tracks[0]))


def test_one_line_takes_it_through_every_entry_point(y, tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, Constant, ThirdKind())
    fit, plain = quick(y, Constant(), starts=1), quick(y, svjax.Homoskedastic())
    assert fit.timing.sampling > 100 and fit.sigma() != plain.run.parameters["sigma"].mean()
    assert fit.sigma() == pytest.approx(plain.run.parameters["sigma"].mean(), rel=0.02)
    fit.save(tmp_path / "fit.nc")
    longer = svjax.extend(svjax.load(tmp_path / "fit.nc"), 5, progress=False)
    assert type(longer) is ConstantFit and longer.model == Constant() and longer.run.draws == 205
    ours, theirs = (
        svjax.backtest(y, model, start=-5, progress=False)
        for model in (Constant(), svjax.Homoskedastic())
    )
    assert type(ours) is ConstantBacktest
    np.testing.assert_array_equal(ours.log_predictive, theirs.log_predictive)
