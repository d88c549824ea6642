"""A user's day under the lowest versions that pyproject.toml allows (make test-lowest).

With `--pins` it prints those versions, and needs nothing installed.
"""

import sys
import tempfile
import tomllib
from importlib.metadata import version
from pathlib import Path

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
NEEDED = PROJECT["dependencies"] + PROJECT["optional-dependencies"]["parquet"]
LOWEST = dict(each.split(">=") for each in NEEDED)


def fit_save_load_and_forecast(folder):
    import jax
    import numpy as np
    from packaging.version import Version

    import svjax
    from svjax.cli import main

    for name, lowest in LOWEST.items():
        assert Version(version(name)) == Version(lowest), f"{name} is {version(name)}"
    prices = svjax.load_exrates()[["USD"]][-400:].rename(columns={"USD": "Dollars für 1 €"})
    prices[:-5].to_parquet(folder / "history.parquet")
    prices.to_csv(folder / "today.csv", sep=";", decimal=",", encoding="cp1252")
    out = str(folder / "out")
    flags = ["--model=sv", "--draws=1000", "--forecast=10", "--out", out]
    assert main(["fit", str(folder / "history.parquet"), *flags]) == 0
    assert main(["forecast", out, str(folder / "today.csv"), "--save"]) == 0

    fit = svjax.load(folder / "out" / "fit.nc")
    y = svjax.log_returns(prices).iloc[:, 0]
    assert 1.5 < np.asarray(fit.predict(1).value_at_risk(0.99)).item() / y.std() < 4
    assert fit.to_arviz().posterior["phi"].size == fit.posterior["phi"].size
    algorithm = svjax.as_blackjax(y.to_numpy())
    state, _ = jax.jit(algorithm.step)(jax.random.key(0), algorithm.init(None))
    assert np.isfinite(state.h).all()


if __name__ == "__main__":
    if sys.argv[1:] == ["--pins"]:
        print(*map("==".join, LOWEST.items()), sep="\n")
    else:
        with tempfile.TemporaryDirectory() as folder:
            fit_save_load_and_forecast(Path(folder))
