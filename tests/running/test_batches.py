"""The width of a batch, on a device with little memory."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import quick

import svjax
from svjax.running import narrowing, placement, programs, runner

MODEL, OPTIONS = svjax.Homoskedastic(), {"chains": 4, "draws": 1200, "burnin": 0}


@pytest.fixture
def calls(monkeypatch):
    """The width of each call, with its program's bytes. Widths in `fail` run out of memory."""
    call = programs.Program.__call__

    class Calls(list):
        fail, after, message = (), 0, "RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes."

    def counted(program, shared, inputs, *others):
        width = len(jax.tree.leaves(inputs)[0])
        if width in seen.fail and len(seen) >= seen.after:
            raise jax.errors.JaxRuntimeError(seen.message)
        seen.append((width, program.bytes_needed))
        return call(program, shared, inputs, *others)

    monkeypatch.setattr(programs.Program, "__call__", counted)
    return (seen := Calls())


def assert_same_fit(first, second):
    xr.testing.assert_allclose(first.posterior, second.posterior)
    xr.testing.assert_allclose(first.latent, second.latent)


@pytest.mark.thorough
def test_the_compilers_figures_decide_the_width(returns, calls, monkeypatch):
    whole = quick(returns, MODEL, batch_size=12, **OPTIONS)
    needed = max(size for _, size in calls)
    for budget, widths in [(needed, {12}), (needed // 2, {2, 3, 4, 6}), (1, {1})]:
        for module in (placement, narrowing):
            monkeypatch.setattr(module, "memory_budget", lambda _, budget=budget: budget)
        calls.clear()
        assert_same_fit(quick(returns, MODEL, **OPTIONS), whole)
        assert all(width in widths and (size <= budget or width == 1) for width, size in calls)


@pytest.mark.thorough
@pytest.mark.parametrize("after", [0, 2], ids=["at the start", "midway"])
def test_a_device_that_runs_out_goes_on_with_half_the_batch(returns, calls, after):
    whole = quick(returns, MODEL, batch_size=12, **OPTIONS)
    calls.clear()
    calls.fail, calls.after = (12, 6), after
    with pytest.warns(RuntimeWarning, match="ran out of memory.*batch size of [63]"):
        assert_same_fit(quick(returns, MODEL, batch_size=12, **OPTIONS), whole)
    assert list(dict.fromkeys(width for width, _ in calls)) == [12, 3][not after :]


def test_what_halving_cannot_mend_is_an_error(y, calls):
    calls.fail = np.arange(9)
    with pytest.raises(MemoryError, match=r"1 chain.*float32"):
        quick(y, MODEL, **OPTIONS)
    calls.message = "INTERNAL: another fault"
    with pytest.raises(jax.errors.JaxRuntimeError, match="another fault"):
        quick(y, MODEL, **OPTIONS)


@pytest.mark.thorough
@pytest.mark.parametrize("figure", ["dic", "log_marginal_likelihood"])
def test_a_figure_of_many_points_has_the_same_guard(fit, figure, calls, monkeypatch):
    def found(budget):
        for module in (placement, narrowing):
            monkeypatch.setattr(module, "memory_budget", lambda _: budget)
        calls.clear()
        return list(getattr(fit, figure)(32))

    whole = found(2**40)
    ((width, needed),) = set(calls)
    assert width == 16
    monkeypatch.setattr(placement, "_FEWEST_PATHS", 1)  # so that the first guess is too wide
    assert found(needed // 2) == pytest.approx(whole)
    assert all(size <= needed // 2 for _, size in calls)
    calls.fail = (16,)
    with pytest.warns(RuntimeWarning, match="ran out of memory with 16 point"):
        assert found(2**40) == pytest.approx(whole)
    calls.fail = (1,)
    with pytest.raises(MemoryError, match="JAX_PLATFORMS=cpu"):
        found(1)


@pytest.mark.parametrize("lanes", [23, 1024, 8192, 10**5])
def test_an_accelerator_has_long_chunks_and_no_slots_that_stay_empty(lanes):
    gpu = SimpleNamespace(
        platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": 2**37}
    )
    hardware = SimpleNamespace(devices=[gpu], batch_size=None, parallel_time=None)
    found = placement.place(hardware, lanes, 3328, 4, paths=False)
    assert min(lanes, 1024) <= found.width <= 1260 and found.chunk > 450 and found.slots == 0
    assert placement.place(hardware, lanes, 3328, 4).slots == 16


@pytest.mark.thorough
def test_a_run_without_slots_has_the_same_draws(returns, monkeypatch):
    options = OPTIONS | {"thin_latent": 0}
    whole = quick(returns, MODEL, **options)
    monkeypatch.setattr(runner, "place", lambda *a, paths: replace(placement.place(*a), slots=0))
    bare = quick(returns, MODEL, **options)
    xr.testing.assert_allclose(bare.posterior, whole.posterior)
    np.testing.assert_allclose(bare.volatility(), whole.volatility())
