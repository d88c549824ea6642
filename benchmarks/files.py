"""The cases on reading price files."""

import tempfile
import timeit
import tracemalloc
import warnings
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
        "the same, with decimal commas": (bars, {"sep": ";", "decimal": ","}),
        "a tenth of them": (bars[: rows // 10], {}),
        "the 23 currencies": (svjax.load_exrates(), {}),
    }
    seconds = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, options) in cases.items():
            table.to_csv(path := Path(folder, "prices.csv"), **options)
            options.pop("date_format", None)
            theirs = partial(pd.read_csv, index_col="date", parse_dates=True, **options)
            readers = svjax.read_prices, theirs
            ours, peer = (min(timeit.repeat(partial(r, path), number=1, repeat=3)) for r in readers)
            seconds[name] = ours
            yield Figure(f"{name}: seconds", ours)
            yield Figure(f"{name}: time over pandas", ours / peer, at_most=6)
    growth = seconds["500,000 minutes"] / seconds["a tenth of them"]
    yield Figure("ten times the rows: time", growth, at_most=13)


def awkward_files() -> Figures:
    """Files whose table is far larger than they are, beside a plain file of the same size."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2024", periods=140_000, freq="s", name="date")
    prices = (100 + rng.random(len(times))).round(2)
    trades = pd.DataFrame({"ticker": rng.integers(3000, size=len(times)), "price": prices}, times)
    trades["ticker"] = "T" + trades["ticker"].astype(str)
    wide = pd.DataFrame(100 + rng.random((250, 1000)).round(2), times[:250])
    wide.columns = [f"{kind} T{i}" for kind in ("Close", "Volume") for i in range(500)]
    zeros = wide.copy()
    zeros.iloc[9, 500:] = 0
    cases = {
        "one of 3000 tickers' trades": (trades, trades.assign(ticker="T7"), "T7"),
        "500 tickers with a zero volume": (zeros, wide, None),
    }
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name, (*tables, columns) in cases.items():
            seconds, peaks = [], []
            for table in tables:
                table.to_csv(path := Path(folder, "prices.csv"))
                read = partial(svjax.read_prices, path, columns)
                seconds.append(min(timeit.repeat(read, number=1, repeat=3)))
                tracemalloc.start()
                read()
                peaks.append(tracemalloc.get_traced_memory()[1])
                tracemalloc.stop()
            yield Figure(f"{name}: seconds", seconds[0])
            yield Figure(f"{name}: time over the plain file", seconds[0] / seconds[1], at_most=2)
            yield Figure(f"{name}: peak MB", peaks[0] / 1e6)
            yield Figure(f"{name}: memory over the plain file", peaks[0] / peaks[1], at_most=2)
