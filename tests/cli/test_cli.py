import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, posix, printing_warnings, run_python

import svjax
from svjax.cli import main

pytestmark = printing_warnings
FAST = ["--draws", "300", "--burnin", "300", "--chains", "2"]


@pytest.fixture
def file(returns, tmp_path):
    prices = svjax.load_exrates()[list(returns)].iloc[2100:2401]
    prices.rename(columns={"JPY": "=1+1", "GBP": "../$\\frac$"}).to_csv(tmp_path / "prices.csv")
    return str(tmp_path / "prices.csv")


def test_a_fit_is_printed_and_written(file, tmp_path, capsys):
    out = tmp_path / "out"
    priors = ["--mu", "Normal(-10, sd=1)", "--seed", "3"]
    command = [
        "fit",
        file,
        "--columns",
        "USD",
        *FAST,
        *priors,
        "--forecast",
        "5",
        "--out",
        str(out),
    ]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "exp(mu/2)" in printed and "VaR 99%" in printed
    fit = svjax.load(out / "fit.nc")
    assert fit.model == svjax.SV(mu=svjax.Normal(-10, 1)) and fit.settings.seed == 3
    np.testing.assert_allclose(fit.y, svjax.log_returns(svjax.read_prices(file)["USD"]))
    table = pd.read_csv(out / "volatility.csv", index_col=0)
    np.testing.assert_allclose(table, fit.volatility(percent=True))
    assert (out / "plot.png").stat().st_size > 10_000 and len(
        pd.read_csv(out / "forecast.csv")
    ) == 5
    assert main(command) == 1 and "--overwrite" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 0


def test_names_stay_text_in_a_panels_files(file, tmp_path):
    assert main(["fit", file, *FAST, "--forecast", "2", "--out", str(tmp_path / "out")]) == 0
    for name in ("summary.csv", "volatility.csv", "forecast.csv"):
        series = pd.read_csv(tmp_path / "out" / name)["series"].unique()
        assert list(series) == ["USD", "'=1+1", "../$\\frac$"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "prices.csv"]


def test_the_model_options(file, monkeypatch, fit, returns):
    calls = []
    monkeypatch.setattr(svjax, "sample", lambda *arguments, **_: calls.append(arguments) or fit)
    main(["fit", file, "--student-t", "--leverage", "--phi", "0.9", "--mean", "ar1"])
    returns.to_csv(other := f"{file}.returns")
    main(["fit", other, "--model", "garch", "--returns", "--no-demean"])
    for options in ([], ["--model", "sv"], ["--phi", "0"], ["--sampler", "asis"]):
        main(["fit", file, *options])
    expected = svjax.SV(phi=svjax.Fixed(0.9), nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4))
    assert calls[0][1:] == (expected, "ar1") and calls[1][1:] == (svjax.GARCH(), None)
    np.testing.assert_allclose(calls[1][0], returns)
    stated = [(svjax.SV(), "constant"), (svjax.SV(phi=svjax.Fixed(0)), "constant")]
    assert [call[1:] for call in calls[2:]] == [("auto", None), *stated, ("auto", None)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--columns", "EUR"], "no column 'EUR'"),
        (["--mu", "print(1)"], "cannot read"),
        (["--mu", "Normal(0)"], "'sd'"),
        (["--phi", "Gamma(1, 1)"], "prior for phi"),
        (["--model", "garch", "--leverage"], "has no rho"),
        (["--model", "auto", "--leverage"], "--leverage states it"),
        (["--returns"], "looks like prices"),
        (["--draws", "0"], "draws must be"),
        (["--forecast", "-1"], "--forecast"),
        (["--forecast", "1000000"], "--forecast must be from"),
        (["--forecast", "9999", "--draws", "99999999"], "Forecast fewer steps"),
        (["--level", "0.95", "99"], "got 99"),
        (["--position", "-1e6"], "Add --forecast"),
        (["--position", "nan", "--forecast", "1"], "--position is"),
    ],
)
def test_errors_are_one_line(file, options, message, capsys):
    assert main(["fit", file, *options]) == 1
    error = capsys.readouterr().err
    assert error.count("\n") == 1 and message in error


def test_the_module_runs_and_help_loads_nothing_heavy():
    result = run_python("-X", "importtime", "-m", "svjax", "fit", "--help")
    assert result.returncode == 0 and "--forecast" in result.stdout
    assert not {"numpy", "jax", "pandas"} & set(result.stderr.split())
    for arguments in (["fit", "absent.csv"], ["fit"]):
        result = run_python("-m", "svjax", *arguments)
        assert result.returncode and result.stderr.count("\n") == 1


def test_the_printed_summary_imports_nothing_that_it_does_not_need(tmp_path):
    svjax.load_exrates()["USD"].iloc[: DAYS + 1].to_csv(path := tmp_path / "usd.csv")
    code = f"""
import sys, svjax.cli
assert svjax.cli.main(["fit", {str(path)!r}]) == 0
heavy = {{"arviz", "arviz_stats", "blackjax", "h5py", "matplotlib", "scipy.stats", "xarray"}}
assert not heavy & set(sys.modules), heavy & set(sys.modules)
"""
    result = run_python("-c", code)
    assert result.returncode == 0 and "r_hat" in result.stdout, result.stderr


@posix
@pytest.mark.thorough
@pytest.mark.optimized
def test_on_a_full_disk_the_summary_is_printed_with_one_line_of_error(file, tmp_path):
    code = """
import resource, sys, matplotlib.font_manager, svjax.cli
resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
sys.exit(svjax.cli.main(sys.argv[1:]))
"""
    result = run_python(
        "-c", code, "fit", file, "--columns", "USD", "--out", tmp_path / "out", *FAST
    )
    assert result.returncode == 1 and "r_hat" in result.stdout
    assert result.stderr.count("\n") == 1 and "fit.nc, volatility.csv, plot.png" in result.stderr
    left = {path.name for path in (tmp_path / "out").iterdir()}
    assert left == {"summary.csv", "checks.csv", "UNFINISHED-fit.txt"}


@pytest.mark.filterwarnings("always")
def test_a_librarys_notice_is_not_printed_as_the_commands_own(monkeypatch, capsys):
    def run(arguments):
        for kind in (FutureWarning, DeprecationWarning, svjax.DataWarning):
            warnings.warn_explicit(kind.__name__, kind, "library.py", 1)
        return 0

    monkeypatch.setattr("svjax.cli.fit.run", run)
    assert main(["fit", "prices.csv"]) == 0
    assert capsys.readouterr().err == "svjax: warning: DataWarning\n"
