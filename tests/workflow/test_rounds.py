"""Backtests of many series: fitted together, stopped, resumed, and with one that fails."""

import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, ROOT, ignoring_jumps, quick, run_on_two_hosts

import svjax
from svjax.cli import main
from svjax.running import programs
from svjax.workflow import rounds

OPTIONS = {"start": 240, "refit_every": 12, "draws": 200, "burnin": 200, "chains": 2}
CONSTANT = svjax.Homoskedastic(svjax.InverseGamma(3, 2e-4), svjax.Normal(0, 0.5))
ignoring_thin_scores = pytest.mark.filterwarnings("ignore:.*fewer than 10 effective draws")


def run(y, model=None, X=None, **options):
    return svjax.backtest(y, model, X, **OPTIONS | {"progress": False} | options)


def assert_same_scores(first, second):
    assert first.time.equals(second.time)
    for name, scores in first.scores._asdict().items():
        np.testing.assert_array_equal(scores, getattr(second.scores, name), name)


@contextmanager
def counting_fits(interrupt_at=None):
    jobs, run_job = [], rounds.run_job

    def counted(job, *others):
        jobs.append(job)
        if len(jobs) == interrupt_at:
            raise KeyboardInterrupt
        return run_job(job, *others)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rounds, "run_job", counted)
        yield jobs


@pytest.fixture(scope="module")
def crashing(returns):
    """The crash needs a bridge, which puts that series' refits on other days than the others'."""
    y = returns.copy()
    y.iloc[245, 1] = -0.15
    return y


@ignoring_jumps
@ignoring_thin_scores
def test_series_are_fitted_together_and_score_as_they_would_alone(crashing):
    with counting_fits() as jobs:
        together = run(crashing, zeros="small")
    assert len(jobs[0].y) == 3 and len(jobs) < together.refitted.to_numpy().sum() / 2
    assert any(len(set(job.last)) > 1 for job in jobs)
    assert_same_scores(together["USD"], run(crashing["USD"], zeros="small"))
    beside_others = crashing.assign(USD=crashing["GBP"][::-1].to_numpy()).iloc[:, :2]
    assert_same_scores(run(crashing)["JPY"], run(beside_others)["JPY"])


def test_a_wide_panel_goes_in_several_jobs(returns, monkeypatch):
    whole = run(returns, CONSTANT)
    monkeypatch.setattr(rounds, "_LANES", 4)
    with counting_fits() as jobs:
        assert_same_scores(run(returns, CONSTANT), whole)
    assert {len(job.y) for job in jobs} == {1, 2}


@pytest.mark.filterwarnings("ignore:.*has no data before start")
@pytest.mark.thorough
def test_rounds_with_fewer_series_compile_nothing_new(returns, X):
    y, options = returns.copy(), {"start": 50, "refit_every": 100, "draws": 4000}
    y.iloc[:200, 1] = np.nan
    with counting_fits() as jobs:
        traced = programs._remembered.cache_info().misses
        batched = run(y, CONSTANT, X, batch_size=6, **options)
    assert len({len(job.y) for job in jobs}) > 1
    assert programs._remembered.cache_info().misses - traced == 3  # start, restart and advance
    np.testing.assert_allclose(batched.total, run(y, CONSTANT, X, **options).total)


@ignoring_jumps
@ignoring_thin_scores
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (None, {"predictive_draws": 3}),
        (CONSTANT, {"X": "ar1", "window": 100, "horizon": 2}),
        pytest.param(svjax.FactorSV(1), {"starts": 2}, marks=pytest.mark.thorough),
    ],
    ids=["SV", "window and lags", "factors"],
)
def test_ctrl_c_gives_the_days_so_far_and_a_checkpoint(crashing, model, options, tmp_path):
    y = crashing if model != svjax.FactorSV(1) else crashing.clip(-0.03)
    with counting_fits() as all_jobs:
        whole = run(y, model, **options)
    options = options | {"checkpoint": tmp_path / "backtest"}
    with counting_fits(interrupt_at=1), pytest.raises(KeyboardInterrupt):
        run(y, model, **options)
    with counting_fits(interrupt_at=4), pytest.warns(RuntimeWarning, match="Interrupted after"):
        part = run(y, model, **options)
    days = len(part.time)
    assert 0 < days < 60 and part.time.equals(y.index[240 : 240 + days])
    assert part.log_predictive.equals(whole.log_predictive[:days])
    assert np.all(part.mcse > 0)
    np.testing.assert_array_equal(part.scores.variance, whole.scores.variance[:, :days])
    assert len(svjax.compare({"a": part, "b": part})) and "backtest" in repr(part)
    with counting_fits() as jobs:
        assert_same_scores(run(y, model, **options), whole)
    assert 0 < len(jobs) < len(all_jobs)
    with counting_fits() as jobs:
        assert_same_scores(run(y, model, **options), whole)
    assert not jobs
    if isinstance(whole, svjax.JointBacktest):
        assert part.portfolio.log_predictive.equals(whole.portfolio.log_predictive[:days])
        with pytest.raises(ValueError, match="other weights"):
            run(y, model, weights=[1, 0, 0], **options)


@pytest.mark.thorough
@pytest.mark.optimized
def test_a_killed_backtest_resumes_to_the_same_scores(returns, tmp_path):
    path, options = tmp_path / "backtest", OPTIONS | {"refit_every": 3, "draws": 400}
    returns.to_pickle(tmp_path / "y")
    call = f"svjax.backtest(pandas.read_pickle('y'), checkpoint='backtest', **{options})"

    def day():
        with np.load(path) as stored:
            return stored["0/mark/day"]

    command = [sys.executable, "-c", f"import pandas, svjax; {call}"]
    with subprocess.Popen(command, cwd=tmp_path) as process:
        while process.poll() is None and not (path.exists() and day() > 240):
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
    assert 240 < day() < DAYS
    assert_same_scores(run(returns, checkpoint=path, **options), run(returns, **options))


def test_a_checkpoint_of_another_backtest_is_refused_and_kept(y, X, tmp_path):
    call = {"y": y, "model": CONSTANT, "X": X, "checkpoint": (path := tmp_path / "backtest")}
    run(**call)
    content = path.read_bytes()
    for what, change in [
        ("data", {"y": 2 * y}),
        ("data", {"X": X + 1}),
        ("priors", {"model": svjax.Homoskedastic()}),
        ("settings", {"seed": 1}),
        ("start, horizon", {"start": 241}),
        ("start, horizon, window", {"window": 200}),
        ("quantiles", {"quantiles": [0.01]}),
    ]:
        with pytest.raises(ValueError, match=f"other {what}"):
            run(**call | change)
    with pytest.raises(ValueError, match="not a checkpoint of sample"):
        quick(y, checkpoint=path)
    assert path.read_bytes() == content
    for other in (content[:999], (ROOT / "tests/fixtures/format-2.checkpoint").read_bytes()):
        path.write_bytes(other)
        with pytest.raises(ValueError, match="damaged, or not a checkpoint of backtest"):
            run(**call)
        assert path.read_bytes() == other


def test_a_backtest_checkpoint_of_format_1_resumes(tmp_path):
    """The fixture is of this call, stopped at its third round of fits."""
    cells = pd.read_csv(ROOT / "tests/fixtures/backtest-1.csv", index_col="date", dtype=object)
    returns = cells.astype(float)  # to the last bit, which another processor's logs may not give
    path = shutil.copy(ROOT / "tests/fixtures/backtest-1.checkpoint", tmp_path)
    with counting_fits() as jobs:
        resumed = run(returns[["USD", "GBP"]], checkpoint=path, chains=1)
    assert jobs[0].previous and jobs[0].last.min() > 240
    whole = run(returns[["USD", "GBP"]], chains=1)
    assert resumed.log_predictive.notna().all(axis=None)
    assert np.all(np.abs(resumed.total - whole.total) < 4.5 * np.hypot(resumed.mcse, whole.mcse))


@pytest.mark.parametrize("day", [100, 250], ids=["at once", "midway"])
@pytest.mark.filterwarnings("ignore::svjax.DataWarning", "ignore::svjax.ConvergenceWarning")
def test_a_series_that_fails_is_reported_and_the_others_go_on(returns, day):
    y = returns.copy()
    y.iloc[day, 1] = 1e-60  # beyond float32
    options = {"model": CONSTANT, "dtype": "float32"}
    with pytest.warns(RuntimeWarning, match="'JPY' failed.*failed numerically"):
        result = run(y, **options)
    sound = run(returns, **options)
    assert result.failed == ["JPY"] and sound.failed == [] and "Failed: 'JPY'" in repr(result)
    assert_same_scores(result["GBP"], sound["GBP"])
    assert result.log_predictive["JPY"].count() == (0 if day == 100 else 12)
    assert np.isnan(result.total["JPY"]) and np.isnan(result.summary().loc["JPY", "mcse"])
    other = run(y, CONSTANT)
    table = svjax.compare({"failed": result, "other": other})
    assert table.loc["JPY", "failed"].isna().all() and table.loc["GBP"].notna().all(axis=None)
    assert table.loc[("JPY", "other"), "log_predictive"] == pytest.approx(other.total["JPY"])
    assert svjax.compare({"a": result, "b": result}).loc["JPY"].isna().all(axis=None)
    assert other.log_bayes_factor(result)["JPY"].count() == result.log_predictive["JPY"].count()
    with pytest.raises(FloatingPointError, match="failed numerically"):
        run(y["JPY"], **options)


@pytest.mark.filterwarnings("always:Interrupted after")
def test_the_command_is_interrupted_and_resumes(returns, tmp_path, capsys):
    returns["USD"].to_csv(file := tmp_path / "returns.csv")
    command = ["backtest", str(file), "--returns", "--models", "sv", "homoskedastic", "garch"]
    command += [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    command += ["--checkpoint", str(tmp_path / "progress")]
    with counting_fits(interrupt_at=8):
        assert main([*command, "--out", str(tmp_path / "part")]) == 130
    assert "24 days from" in (printed := capsys.readouterr().out) and "Interrupted" in printed
    days = pd.read_csv(tmp_path / "part/summary.csv").set_index("model")["days"]
    assert days.to_dict() == {"sv": 60, "homoskedastic": 24}
    command.remove("garch")
    with counting_fits() as jobs:
        assert main(command) == 0
    assert len(jobs) == 3 and "60 days from" in capsys.readouterr().out


HOST = """
import pandas, pytest, svjax
result = svjax.backtest(pandas.read_pickle(folder + "/y"), checkpoint=folder + "/backtest", **{})
result.log_predictive.to_pickle(f"{{folder}}/{{jax.process_index()}}")
with pytest.raises(ValueError, match="hosts differ in their fits that are due"):
    svjax.backtest(result.y, start=5 + jax.process_index())
other = result.y.copy()
other.iloc[-1, 0] += jax.process_index() / 100
with pytest.raises(ValueError, match="hosts differ in their data"):
    svjax.backtest(other, start=5)
"""


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::svjax.DataWarning", "ignore::svjax.ConvergenceWarning")
@pytest.mark.optimized
def test_23_series_on_two_processes_agree_with_one(tmp_path):
    y = svjax.log_returns(svjax.load_exrates().iloc[2100 : 2101 + DAYS], demean=True)
    y.to_pickle(tmp_path / "y")
    options = OPTIONS | {"start": 280, "zeros": "small", "progress": False}
    run_on_two_hosts(HOST.format(options), tmp_path)
    first, second = (pd.read_pickle(tmp_path / rank) for rank in "01")
    assert first.equals(second) and first.shape == (20, 23)
    alone = run(y, **options)
    # Rounding can grow into another chain, though in most series it does not.
    miss = np.abs(first.sum() - alone.total)
    assert np.all(miss < 4.5 * 2**0.5 * alone.mcse) and np.median(miss) < 1e-3
    assert run(y, checkpoint=tmp_path / "backtest", **options).log_predictive.equals(first)
