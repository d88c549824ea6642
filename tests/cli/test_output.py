"""Nothing is lost in --out."""

import signal

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, posix, printing_warnings, run_python

import svjax
from svjax.cli import main
from svjax.cli.output import OutputFolder
from svjax.running.ledger import Ledger

pytestmark = printing_warnings
MARK = "UNFINISHED-fit.txt"


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.setattr(OutputFolder, "write_figure", lambda *_: None)
    svjax.load_exrates()["USD"].iloc[2100 : 2101 + DAYS].to_csv(tmp_path / "usd.csv")
    options = ["--model", "sv", "--draws", "1500", "--burnin", "300", "--chains", "2"]
    return ["fit", str(tmp_path / "usd.csv"), *options, "--out", str(tmp_path / "out")]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    """A shell's background job ignores Ctrl-C."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def names(folder):
    return {path.name for path in folder.iterdir()}


def before(monkeypatch, owner, name, action):
    """The first call of that function does this first."""
    original, calls = getattr(owner, name), []

    def patched(*arguments, **options):
        if not calls:
            calls.append(1)
            action()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, patched)


def test_a_second_run_into_one_folder_is_refused(command, out, monkeypatch, capsys):
    second = []
    before(monkeypatch, svjax, "sample", lambda: second.append(main([*command, "--overwrite"])))
    assert main([*command, "--forecast", "2"]) == 0 and second == [1]
    assert "Another run is writing" in capsys.readouterr().err
    assert names(out) == {"fit.nc", "summary.csv", "volatility.csv", "forecast.csv", "checks.csv"}
    assert main([*command, "--overwrite"]) == 0 and "forecast.csv" not in names(out)


def test_files_that_come_during_a_run_stay(command, out, monkeypatch, capsys):
    theirs = [out / "summary.csv", out / "forecast.csv"]
    before(monkeypatch, svjax, "sample", lambda: [path.write_text("mine") for path in theirs])
    assert main([*command, "--overwrite"]) == 1 and "another program" in capsys.readouterr().err
    assert [path.read_text() for path in theirs] == ["mine"] * 2 and MARK in names(out)


def test_no_run_replaces_its_input_or_another_commands_summary(command, out, tmp_path, capsys):
    out.mkdir()
    file = (tmp_path / "usd.csv").rename(out / "forecast.csv")
    assert main(["fit", str(file), *command[2:], "--overwrite"]) == 1
    (out / "fit.nc").touch()
    assert main(["backtest", str(file), "--out", str(out), "--overwrite"]) == 1
    error = capsys.readouterr().err
    assert "which it reads" in error and "holds fit.nc" in error and file.stat().st_size


@posix
@pytest.mark.thorough
@pytest.mark.optimized
def test_a_killed_run_leaves_a_mark_and_the_same_command_finishes_it(command, out, capsys):
    assert main(command) == 0
    code = """
import os, sys, svjax.cli, svjax.cli.output
svjax.cli.output.OutputFolder.write_table = lambda *_: os.kill(os.getpid(), 9)
svjax.cli.main(sys.argv[1:])
"""
    other = [*command, "--seed", "1"]
    assert run_python("-c", code, *other, "--overwrite").returncode == -9 and MARK in names(out)
    assert main(["forecast", str(out)]) == 1 and "one whole run" in capsys.readouterr().err
    assert main(command) == 1 and main(other) == 0
    assert names(out) == {"fit.nc", "summary.csv", "volatility.csv", "checks.csv"}
    written = pd.read_csv(out / "summary.csv", index_col=0)
    np.testing.assert_allclose(written, svjax.load(out / "fit.nc").summary())


def test_ctrl_c_while_the_fit_is_written_loses_nothing(command, out, monkeypatch):
    before(monkeypatch, svjax.Fit, "save", lambda: signal.raise_signal(signal.SIGINT))
    assert main(command) == 130 and MARK in names(out)
    first = svjax.load(out / "fit.nc").posterior
    monkeypatch.setattr(Ledger, "enter", None)  # so that no draw can be made again
    assert main(command) == 0 and not [name for name in names(out) if name[0] in ".U"]
    assert first.sizes["draw"] == 1500 and first.equals(svjax.load(out / "fit.nc").posterior)


@pytest.mark.filterwarnings("always:Interrupted")
@pytest.mark.parametrize("own", [False, True], ids=["the folder's checkpoint", "--checkpoint"])
def test_the_same_command_resumes_after_ctrl_c(command, out, tmp_path, monkeypatch, own):
    command += ["--checkpoint", str(tmp_path / "run.checkpoint")] * own + ["--thin", "9"]
    enter, sent = Ledger.enter, []

    def interrupting(ledger, *arguments):
        enter(ledger, *arguments)
        if ledger.finished_draws() > 50 and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    monkeypatch.setattr(Ledger, "enter", interrupting)
    assert main(command) == 130 and MARK in names(out)
    part = svjax.load(out / "fit.nc").posterior["mu"]
    begun = []
    monkeypatch.setattr(Ledger, "begin", lambda *_: begun.append(1))
    assert main(command) == 0 and MARK not in names(out) and not begun
    whole = svjax.load(out / "fit.nc").posterior["mu"]
    assert len(part.draw) < 1500 == len(whole.draw) and part.equals(whole[:, : len(part.draw)])
