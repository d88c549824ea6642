"""Programs kept between processes."""

import io
import os
import shutil
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import ROOT, ignoring_repeats, posix, quick, run_python

import svjax
from svjax.running import cache, digests, programs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def run(folder, monkeypatch):
    """A quick fit as a new process would do it. Gives its draws, and how much it compiled."""
    compiled, hits, compile = [], [], jax.stages.Lowered.compile

    def listen(event, **_):
        if event.endswith("/cache_hits"):
            hits.append(threading.current_thread())

    def counted(*arguments):
        before = hits.count(threading.current_thread())
        found = compile(*arguments)
        compiled.extend([1] * (hits.count(threading.current_thread()) == before))
        return found

    def run(model=svjax.Homoskedastic(svjax.InverseGamma(1, 1)), days=41, **options):  # noqa: B008
        compiled.clear()
        monkeypatch.setattr(programs, "_remembered", programs._remembered.__wrapped__)
        fit = quick(np.sin(np.arange(days) ** 2), model, draws=5, burnin=0, **options)
        monkeypatch.setattr(programs, "_remembered", remembered)
        return fit.posterior["sigma"].values.tolist(), len(compiled)

    remembered = programs._remembered
    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    jax.monitoring.register_event_listener(listen)
    yield run
    jax.monitoring.unregister_event_listener(listen)


def entries(folder):
    return set(folder.glob("programs-*/*"))


def test_a_later_run_compiles_nothing_and_draws_the_same(run, folder, monkeypatch):
    settings = dict(jax.config.values)
    draws, compiled = run()
    assert compiled == 2 and run() == (draws, 0) and run(days=44)[1] == 0
    kept = entries(folder)
    jax.jit(lambda x: x * 7.5)(1.0)  # the user's own programs stay out
    assert dict(jax.config.values) == settings and entries(folder) == kept
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert run() == (draws, 2)


@pytest.fixture
def traces(monkeypatch):
    batched, seen = programs.batched, []
    monkeypatch.setattr(programs, "batched", lambda *given: seen.append(1) or batched(*given))
    return seen


@ignoring_repeats
def test_a_later_run_traces_nothing_unless_its_recipe_differs(run, traces):
    @dataclass(frozen=True, eq=False, repr=False)
    class Own(svjax.Homoskedastic):
        pass

    def traced(*given, **options):
        traces.clear()
        draws, compiled = run(*given, **options)
        return len(traces), compiled, draws

    (*first, draws), wider = traced(), svjax.Homoskedastic(svjax.InverseGamma(3, 9))
    assert first == [2, 2] and traced() == (0, 0, draws)
    assert traced(wider)[:2] == (0, 0) and traced(wider)[2] != draws
    assert traced(exact=False) == (1, 0, draws)
    with jax.numpy_rank_promotion("warn"):
        assert [traced(), traced()] == [(2, 0, draws), (0, 0, draws)]
    with jax.threefry_partitionable(False):
        assert traced()[2] != draws
    assert [traced(Own())[0] for _ in range(2)] == [2, 2]


def test_a_setting_that_changes_within_a_process_gives_no_stale_program(y):
    def draws():
        return quick(y, svjax.Homoskedastic()).run.parameters["sigma"].tolist()

    before = draws()
    with jax.threefry_partitionable(False):
        assert draws() != before
    assert draws() == before


@pytest.mark.thorough
def test_a_changed_source_file_gives_no_stale_program(folder, tmp_path):
    shutil.copytree(ROOT / "svjax", tmp_path / "svjax")
    code = """
import pathlib, sys, numpy, svjax
model, file = svjax.Homoskedastic(), pathlib.Path("svjax/models/homoskedastic.py")
if "edit" in sys.argv:  # after its import, so this process still runs the old code
    file.write_text(file.read_text().replace("split(key)", "split(key)[::-1]"))
fit = svjax.sample(numpy.sin(numpy.arange(1, 42) ** 2), model, draws=5, burnin=0, progress=False)
print(fit.run.parameters["sigma"].tolist())
"""
    results = [run_python("-c", code, step, cwd=tmp_path) for step in ("", "edit", "")]
    assert {result.returncode for result in results} == {0}, [result.stderr for result in results]
    assert results[0].stdout == results[1].stdout != results[2].stdout


@pytest.mark.thorough
@pytest.mark.versions
def test_a_new_process_can_call_lapack_from_a_program_that_it_never_traced(folder):
    code = """
import sys, numpy, svjax, svjax.running.programs
if "later" in sys.argv:
    svjax.running.programs.batched = None
y, model = numpy.sin(numpy.arange(1, 42) ** 2), svjax.Homoskedastic()
print(svjax.sample(y, model, "ar1", draws=5, burnin=0, progress=False).run.parameters)
"""
    results = [run_python("-c", code, step) for step in ("first", "later")]
    assert {result.returncode for result in results} == {0}, [result.stderr for result in results]
    assert results[0].stdout == results[1].stdout


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty"])
@pytest.mark.thorough
def test_a_damaged_entry_is_compiled_again(run, folder, damage):
    draws, _ = run()
    for path in entries(folder):
        own = path.read_bytes()
        flipped = own[:-9] + bytes([own[-9] ^ 1]) + own[-8:]
        path.write_bytes({"cut": own[:99], "flipped": flipped, "empty": b""}[damage])
    assert run() == (draws, 2) and run()[0] == draws and run() == (draws, 0)


@posix
def test_nothing_that_others_can_write_is_used(run, folder):
    run()
    for each in (folder, *folder.iterdir()):
        assert each.stat().st_mode & 0o077 == 0
        each.chmod(0o777)
        assert run()[1] == 2
        each.chmod(0o700)


@pytest.mark.thorough
def test_a_folder_that_cannot_be_written_costs_only_time(run, folder, monkeypatch):
    folder.write_text("a file is in the way")
    draws, _ = run()
    folder.unlink()

    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    monkeypatch.setattr("jax._src.lru_cache.LRUCache.put", full)
    assert run() == (draws, 2) and not entries(folder)


@pytest.mark.thorough
def test_another_processor_or_version_finds_nothing(run, traces, monkeypatch):
    run()
    monkeypatch.setattr(jax, "__version__", jax.__version__ + ".1")
    run()
    monkeypatch.setattr(digests, "of_processor", lambda: "other")
    assert run()[1] == 2 and len(traces) == 6


@pytest.mark.thorough
@pytest.mark.versions
def test_an_argument_that_a_program_does_not_use_still_counts(run):
    wide = svjax.Homoskedastic(
        svjax.InverseGamma(1, 1), svjax.MultivariateNormal([0, 0], np.eye(2))
    )
    assert run()[0] == run(wide)[0]


@pytest.mark.thorough
@pytest.mark.versions
def test_two_samplers_of_one_name_are_told_apart(run):
    def scaling(factor):
        table = jax.numpy.full(5000, factor)  # a constant that a printer might cut short
        table = table.at[:9].set(1).at[-9:].set(1)

        def move(sweep):
            params = sweep.state.params._replace(
                sigma=table[sweep.data.last] * sweep.state.params.sigma
            )
            return replace(sweep, state=sweep.state._replace(params=params))

        return move

    (halved, _), (doubled, _) = (run(None, sampler=scaling(f)) for f in (0.5, 2.0))
    assert halved[0][1] / halved[0][0] == 0.5 and doubled[0][1] / doubled[0][0] == 2
    assert run(None, sampler=scaling(2.0)) == (doubled, 0)


@pytest.mark.thorough
def test_the_oldest_entries_go_and_nothing_else(run, folder, monkeypatch):
    run()
    for path in (old := entries(folder)):
        os.utime(path, (0, 0))
    monkeypatch.setattr(cache, "MOST_BYTES", 1.4 * sum(path.stat().st_size for path in old))
    (foreign := folder / "notes.export").write_text("mine")
    run(days=99)
    assert foreign.exists() and not old <= entries(folder) and run(days=99)[1] == 0


def test_a_program_that_cannot_be_exported_is_traced_but_not_compiled_again(run, monkeypatch):
    monkeypatch.delattr("jax.export.export")
    draws, compiled = run()
    assert compiled == 2 and run() == (draws, 0)


def test_the_compilers_flags_are_part_of_an_entrys_name(run, monkeypatch):
    run()
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    assert run()[1] == 2


def test_the_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.delenv(cache.VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.folder() == tmp_path / "svjax"
    for word, expected in [*((w, tmp_path / "svjax") for w in ("on", "1", "True")), ("OFF", None)]:
        monkeypatch.setenv(cache.VARIABLE, word)
        assert cache.folder() == expected


@pytest.mark.thorough
def test_a_terminal_is_told_of_compiling_and_a_file_is_not(run, monkeypatch):
    for terminal, days, expected in [(True, 41, True), (True, 41, False), (False, 99, False)]:
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        stream.isatty = lambda terminal=terminal: terminal
        monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
        run(days=days, progress=True)
        assert ("Compiling" in stream.getvalue()) == expected


@pytest.mark.thorough
@pytest.mark.versions
def test_processes_share_the_default_sampler_even_at_once(folder, tmp_path, monkeypatch):
    code = """
import numpy, svjax
fit = svjax.sample(numpy.sin(numpy.arange(1, 99) ** 2), draws=200, burnin=200, progress=False)
print(fit.posterior["sigma"].values.tolist())
"""
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda _: run_python("-c", code), range(2)))
    results.append(run_python("-c", code))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "jax"))  # which then serves
    results.append(run_python("-c", code))
    assert {(result.returncode, result.stderr) for result in results} == {(0, "")}
    assert len({result.stdout for result in results}) == 1 and list((tmp_path / "jax").iterdir())


def test_a_function_without_a_module_is_traced(folder):
    def typed_at_a_prompt():
        pass

    typed_at_a_prompt.__module__ = None
    assert cache.place_of(1).parents[1] == folder and cache.place_of(typed_at_a_prompt) is None
