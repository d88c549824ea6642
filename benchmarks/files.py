"""The case on reading price files."""

import tempfile
import timeit
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import svjax
from benchmarks.speed import Figure, Figures


def reading() -> Figures:
    """Clean files of bars, beside `pandas.read_csv` with its dates parsed; the best of three."""
    rng, rows = np.random.default_rng(0), 500_000
    prices = np.outer(np.exp(rng.normal(0, 1e-3, rows).cumsum()), [100, 101, 99, 100.2])
    minutes = pd.date_range("2020", periods=rows, freq="min", name="date")
    bars = pd.DataFrame(prices.round(4), minutes, ["open", "high", "low", "close"])
    bars["volume"] = rng.integers(1, 10**6, rows)
    tickers = {f"T{i}": bars.iloc[: rows // 100] for i in range(100)}
    cases = {
        "500,000 minutes": (bars, {}),
        "the same, with US dates": (bars, {"date_format": "%m/%d/%Y %H:%M"}),
        "the same, 100 tickers in a long table": (pd.concat(tickers, names=["ticker"]), {}),
        "the 23 currencies": (svjax.load_exrates(), {}),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, options) in cases.items():
            table.to_csv(path := Path(folder, "prices.csv"), **options)
            readers = svjax.read_prices, partial(pd.read_csv, index_col="date", parse_dates=True)
            ours, peer = (min(timeit.repeat(partial(r, path), number=1, repeat=3)) for r in readers)
            yield Figure(f"{name}: seconds", ours)
            yield Figure(f"{name}: time over pandas", ours / peer, at_most=5)
