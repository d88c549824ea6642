"""What an editor is told."""

import inspect
import sys

import pytest
from helpers import ROOT, run_python

import svjax
from svjax.workflow.keywords import BacktestKeywords, HardwareKeywords, SampleKeywords

SCRIPT = """
from typing import assert_type

import jax
import numpy as np
import svjax

y, table, key = np.ones(9), np.ones((9, 3)), jax.random.key(0)
factors = svjax.FactorSV(1)
assert_type(svjax.sample(y), svjax.Fit)
assert_type(svjax.sample([0.1, -0.2], svjax.SV(), "ar1", draws=9, dtype=np.float32), svjax.Fit)
assert_type(svjax.sample(y, model=svjax.GARCH(), X=table), svjax.Fit)
assert_type(svjax.sample({"a": y}, svjax.Homoskedastic(), offset=0.1), svjax.Fit)
assert_type(svjax.sample(y, Z=["weekday", table], initial={"phi": 0.9, "h": y}), svjax.Fit)
assert_type(svjax.sample(y, sampler=svjax.moves.Hamiltonian()).predict(2), svjax.Forecast)
assert_type(svjax.sample(table, factors, starts=2), svjax.FactorFit)
assert_type(svjax.extend(svjax.sample(table, factors), 9, threads=1), svjax.FactorFit)
assert_type(svjax.sample(table, factors).model, svjax.FactorSV)
assert_type(svjax.load("fit.nc"), svjax.Fit | svjax.FactorFit)
assert_type(svjax.init(y, burnin=9, phi=0.9), svjax.State)
assert_type(svjax.step(svjax.init(y, svjax.SV()), key, y, svjax.SV()), svjax.State)
assert_type(svjax.warmup(svjax.init(table, factors), key, table, factors), svjax.FactorState)
assert_type(svjax.backtest(y, start="2020-01-01"), svjax.Backtest)
assert_type(svjax.backtest(table, factors, start=-5, weights=[1, 1, 0]), svjax.JointBacktest)
assert_type(svjax.simulate(0, 9), svjax.Simulation)
assert_type(svjax.simulate(key, 9, loadings=table), svjax.FactorSimulation)
svjax.sample(y, drwas=9)  # type: ignore[call-overload]
svjax.sample(y).correlation()  # type: ignore[attr-defined]
"""


@pytest.mark.thorough
def test_mypy_follows_a_users_script(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    options = ["--warn-unused-ignores", "--follow-imports=silent", "--python-executable"]
    result = run_python("-m", "mypy", *options, sys.executable, tmp_path / "script.py", cwd=ROOT)
    assert result.returncode == 0, result.stdout


@pytest.mark.parametrize(
    ("function", "keywords"), [(svjax.sample, SampleKeywords), (svjax.backtest, BacktestKeywords)]
)
def test_the_overloads_have_every_keyword(function, keywords):
    parameters = inspect.signature(function).parameters.values()
    own = {each.name: each.annotation for each in parameters if each.kind == each.KEYWORD_ONLY}
    own.pop("start", None)
    assert own | HardwareKeywords.__annotations__ == keywords.__annotations__
