"""Batches, devices, hosts, and runs that are continued, killed or interrupted."""

import asyncio
import errno
import signal
import subprocess
import sys
import time
from functools import partial

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import quick, run_on_two_hosts, run_python

import svjax
from svjax.inputs import free_memory
from svjax.running import memory, programs, runner
from svjax.running.job import Job, Settings

OPTIONS = {"draws": 40, "burnin": 40, "chains": 1, "progress": False}
TWO_DEVICES = "import sys, jax; folder = sys.argv[1]; jax.config.update('jax_num_cpu_devices', 2)"
SCRIPT = f"""
import numpy, svjax
assert jax.device_count() == 2
fit = svjax.sample(numpy.load(folder + "/y.npy"), **{OPTIONS})
fit.save(f"{{folder}}/{{jax.process_index()}}.nc")
if jax.process_count() > 1:  # and each host a job of its own
    own = {{"devices": jax.local_devices(), "checkpoint": f"{{folder}}/{{rank}}.checkpoint"}}
    svjax.sample(numpy.load(folder + "/y.npy"), svjax.Homoskedastic(), **own, **{OPTIONS})
"""


def assert_same_draws(first, second):
    """Other programs round differently, so these are short runs compared up to rounding."""
    xr.testing.assert_allclose(first.posterior, second.posterior, rtol=1e-3, atol=1e-4)
    xr.testing.assert_allclose(first.latent, second.latent, rtol=1e-3)


@pytest.mark.thorough
@pytest.mark.versions
def test_the_batch_size_changes_no_draw_and_one_program_serves_all_batches(returns):
    y, alone = returns.to_numpy(), svjax.sample(returns.to_numpy(), **OPTIONS)
    assert_same_draws(svjax.sample(y, batch_size=2, **OPTIONS), alone)
    traced = programs._remembered.cache_info().misses
    assert_same_draws(svjax.sample(np.tile(y, 3), batch_size=2, **OPTIONS)[[0, 1, 2]], alone)
    assert programs._remembered.cache_info().misses == traced


@pytest.mark.thorough
@pytest.mark.versions
def test_devices_share_an_uneven_batch(returns, tmp_path):
    np.save(tmp_path / "y.npy", returns.to_numpy())
    result = run_python("-c", TWO_DEVICES + SCRIPT, tmp_path)
    assert result.returncode == 0, result.stderr
    assert_same_draws(svjax.load(tmp_path / "0.nc"), svjax.sample(returns.to_numpy(), **OPTIONS))


@pytest.mark.thorough
@pytest.mark.versions
def test_two_processes_share_a_batch(returns, tmp_path):
    np.save(tmp_path / "y.npy", returns.to_numpy())
    run_on_two_hosts(SCRIPT, tmp_path)
    for rank in "01":
        assert (tmp_path / f"{rank}.checkpoint").exists()
        assert_same_draws(
            svjax.load(tmp_path / f"{rank}.nc"), svjax.sample(returns.to_numpy(), **OPTIONS)
        )


UNLIKE_HOSTS = f"""
import numpy, pytest, svjax
y, rank, model = numpy.random.default_rng(0).normal(size=100), int(rank), svjax.Homoskedastic()
revised = numpy.append(y[:-1], y[-1] + 1e-3 * rank)
calls = [
    ("data", dict(y=revised, model=model)),
    ("data", dict(y=y[10 * rank :], model=model)),
    ("settings", dict(y=y, model=model, seed=rank)),
]
for part, given in calls:
    with pytest.raises(ValueError, match="hosts differ in their " + part):
        svjax.sample(**given, **{OPTIONS})
with pytest.raises(ValueError, match="hosts differ in their data, start or sweep"):
    svjax.run(lambda state, key: (state, dict(x=state * revised)), 1.0)
for _ in range(2):  # only the first host writes it, so then the second lacks it
    try:
        svjax.sample(y, model, checkpoint=folder + "/" + str(rank), **{OPTIONS} | dict(chains=2))
    except ValueError as error:
        open(folder + "/refused" + str(rank), "x").write(str(error))
"""


@pytest.mark.thorough
def test_hosts_with_other_data_or_arguments_are_refused(tmp_path):
    run_on_two_hosts(UNLIKE_HOSTS, tmp_path)
    assert all("or checkpoint" in (tmp_path / f"refused{rank}").read_text() for rank in "01")


@pytest.mark.thorough
def test_a_failing_series_is_named_and_spoils_no_other(returns):
    with pytest.warns(RuntimeWarning, match="failed numerically for 'JPY'"):
        fit = quick(returns * [1, 1e50, 1], dtype="float32")
    sound = quick(returns, dtype="float32")
    assert fit.failed == ["JPY"]
    xr.testing.assert_equal(fit.posterior, sound[["USD", "GBP"]].posterior)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_data_beyond_float32_is_not_misread(y, scale):
    with pytest.raises(FloatingPointError, match="too extreme for float32"):
        quick(y * scale, svjax.Homoskedastic(), dtype="float32")


def test_default_paths_keep_to_their_budget():
    settings = Settings(draws=2500, burnin=1000, chains=4, seed=0)

    def thinning(series, days):
        return memory.default_thin_latent(
            Job(svjax.SV(), settings, np.zeros((series, days)), None, None)
        )

    for series, days in [(1, 300), (23, 3139), (1, 100_000)]:
        every = thinning(series, days)
        assert 100 <= (paths := 4 * len(range(0, 2500, every))) <= 1000
        assert paths * series * days * 8 <= memory.PATH_BUDGET
    assert thinning(1000, 1000) == 0


def test_an_extended_fit_is_a_longer_run(returns):
    options = {"thin": 2, "thin_latent": 7}
    whole = quick(returns, draws=500, **options)
    pieces = svjax.extend(quick(returns, draws=110, **options), 390, progress=False)
    assert pieces.settings == whole.settings
    jax.tree.map(np.testing.assert_array_equal, pieces.run, whole.run)


@pytest.mark.thorough
@pytest.mark.optimized
def test_a_killed_run_resumes_to_the_same_draws(y, tmp_path):
    path, options = (
        tmp_path / "run.checkpoint",
        {"draws": 5000, "thin": 8, "chains": 2, "progress": False},
    )
    np.save(tmp_path / "y.npy", y.to_numpy())
    call = f"svjax.sample(numpy.load('y.npy'), checkpoint='{path.name}', threads=1, **{options})"
    code = f"import numpy, svjax; {call}"

    def progress():
        with np.load(path) as stored:
            return stored["done"].min()

    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as process:
        while process.poll() is None and not (path.exists() and progress() > 1100):
            time.sleep(0.05)
        process.kill()
    assert 1100 < progress() < 41_000
    resumed = svjax.sample(y, checkpoint=path, **options)
    jax.tree.map(np.testing.assert_array_equal, resumed.run, svjax.sample(y, **options).run)
    assert svjax.sample(y, checkpoint=path, **options).timing.sampling < resumed.timing.sampling


def test_a_checkpoint_of_another_run_is_refused_and_kept(y, tmp_path):
    path = tmp_path / "run.checkpoint"
    quick(y, checkpoint=path)
    content = path.read_bytes()
    for what, arguments in {
        "data": {"y": 2 * y},
        "settings": {"y": y, "seed": 1},
        "priors": {"y": y, "model": svjax.SV(mu=svjax.Normal(0, 10))},
    }.items():
        with pytest.raises(ValueError, match=f"other {what}"):
            quick(**arguments, checkpoint=path)
    assert path.read_bytes() == content
    path.write_bytes(content[:999])
    with pytest.raises(ValueError, match="damaged"):
        quick(y, checkpoint=path)


@pytest.mark.parametrize("in_event_loop", [False, True])
def test_ctrl_c_returns_the_finished_draws(y, in_event_loop, monkeypatch, request):
    previous = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    enter, chunks = runner.Ledger.enter, []

    def interrupt_soon(*arguments):
        chunks.append(1)
        if len(chunks) == 8:
            signal.raise_signal(signal.SIGINT)
        enter(*arguments)

    monkeypatch.setattr(runner.Ledger, "enter", interrupt_soon)
    run = partial(quick, y, draws=100_000, thin_latent=50)

    async def awaiting():
        handler, fit = signal.getsignal(signal.SIGINT), run()
        assert signal.getsignal(signal.SIGINT) is handler
        await asyncio.sleep(0)  # where a task that was cancelled would find out
        return fit

    with pytest.warns(RuntimeWarning, match="Interrupted after"):
        fit = asyncio.run(awaiting()) if in_event_loop else run()
    assert len(chunks) < 12 and fit.settings.draws == fit.posterior.sizes["draw"] > 0
    xr.testing.assert_equal(fit.posterior, quick(y, draws=fit.settings.draws).posterior)
    assert svjax.extend(fit, 5, progress=False).posterior.sizes["draw"] == fit.settings.draws + 5
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_failed_checkpoint_warns_once_and_the_run_goes_on(y, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full)
    with pytest.warns(RuntimeWarning, match="checkpoint.*No space") as caught:
        fit = quick(y, checkpoint=tmp_path / "run.checkpoint")
    assert len(caught) == 1 and not list(tmp_path.iterdir())
    xr.testing.assert_equal(fit.posterior, quick(y).posterior)


def test_the_memory_guard_counts_the_copy_that_extend_makes(fit, monkeypatch):
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(fit.run))
    monkeypatch.setattr(memory, "available_bytes", lambda: 0.9 * size)
    with pytest.raises(MemoryError, match="copies the draws"):
        svjax.extend(fit, 1, progress=False)


@pytest.mark.parametrize(
    ("group", "files"),
    [
        (
            "0::/a/b",
            {
                "a/b/memory.max": "max",
                "a/memory.max": 900,
                "a/memory.current": 700,
                "a/memory.stat": "anon 9\ninactive_file 300",
            },
        ),
        ("0::/seen/from/the/host", {"memory.max": 900, "memory.current": 400}),
        (
            "5:cpu,cpuacct:/x\n4:memory:/a/b",
            {
                "memory/a/b/memory.limit_in_bytes": 2**63 - 4096,
                "memory/a/memory.limit_in_bytes": 900,
                "memory/a/memory.usage_in_bytes": 700,
                "memory/a/memory.stat": "total_inactive_file 300",
            },
        ),
    ],
    ids=["v2, nested", "v2, in a container", "v1, nested"],
)
def test_the_memory_guard_reads_control_groups(group, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": group}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert free_memory.available_bytes(tmp_path) == 500
