"""`make gpu-check`, at its size for a CPU."""

import json
import os
import sys
import time

import numpy as np
import pytest
from helpers import ROOT, run_python
from reference import NUTS
from scipy import stats

if sys.platform != "linux":
    pytest.skip("it pins processes to cores", allow_module_level=True)

from benchmarks.gpu_check import right
from benchmarks.gpu_check.tasks import Task, results

ABSENT = [
    "arviz",
    "arviz_stats",
    "blackjax",
    "bs4",
    "cchardet",
    "h5netcdf",
    "platformdirs",
    "python_calamine",
]


def check(folder, *options):
    """Without the libraries that a machine with a GPU may lack."""
    for name in ABSENT:
        (folder / f"{name}.py").write_text("raise ImportError")
    command = "-m", "benchmarks.gpu_check", "--json", folder / "found.json", *options
    run = run_python(*command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(folder)})
    return run, json.loads((folder / "found.json").read_text())


@pytest.mark.thorough
@pytest.mark.optimized
def test_it_judges_a_posterior_and_times_a_batch(tmp_path):
    options = "--parts", "currencies", "step", "--dtypes", "float32", "--profile", tmp_path
    run, found = check(tmp_path, *options, "--series", "2")
    assert run.returncode == 0, run.stdout + run.stderr
    assert found["currencies in float32"]["passed"] and "says nothing of a GPU" in run.stdout
    step, one = found["step of 2 series"], found["sample on one core"]
    assert step["over one core"] == step["ESS a second"] / one["ESS a second"] > 0
    assert step["peak GB"] > 0 and all(f"] {title}: " in run.stdout for title in found)
    assert list(tmp_path.glob("step-2/**/*.xplane.pb"))


@pytest.mark.slow
@pytest.mark.parametrize("part", right.CASES)
def test_each_posterior_passes_in_both_precisions(part, tmp_path):
    run, found = check(tmp_path, "--parts", part)
    assert [each.get("passed") for each in found.values()] == [None, True, True], run.stdout


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        (lambda x: x, True),
        (lambda x: x + 0.15, False),
        (lambda x: 0.85 * x, False),
        (lambda x: np.sort(x, axis=1), False),
        (lambda x: np.where(x > 3, np.nan, x), False),
    ],
    ids=["the same", "shifted", "too narrow", "hardly moving", "not finite"],
)
def test_only_the_same_posterior_passes(change, passes):
    long, short = (np.random.default_rng(n).normal(size=(8, n)) for n in (7500, 1000))
    assert right.verdict({"x": change(short)}, {"x": right.summarized(long)})["passed"] is passes


@pytest.mark.parametrize("currency", ["CHF", "TRY"])
def test_the_references_are_the_posteriors_of_nuts(currency):
    """The mean and sd that three quantiles give, by Swanson's rule and as for a normal law."""
    stored = json.loads(right.REFERENCES.read_text())["currencies"]
    for name, (mean, sd, _) in NUTS[currency].items():
        quantiles = np.array(stored[f"{currency} {name}"])[:, 0]
        assert quantiles @ [0.3, 0.4, 0.3] == pytest.approx(mean, abs=0.12 * sd)
        assert np.ptp(quantiles) / 2 / stats.norm.ppf(0.9) == pytest.approx(sd, rel=0.1)


def test_a_task_that_fails_or_is_late_is_reported():
    task = Task("a", "tasks.no_such_function", {})
    ((_, failed),) = results([task], 1, time.monotonic() + 60)
    ((_, late),) = results([task], 1, time.monotonic())
    assert "AttributeError" in failed["error"] and "time ran out" in late["error"]
