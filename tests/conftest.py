import gc
import math
import os
import random
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, QUICK_COMPILER, quick
from hypothesis import settings

import svjax
from svjax.cli import NOTICES
from svjax.running import programs

matplotlib.use("agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--compile-quickly",
        metavar="LEVEL",
        help="LLVM's level: 1 takes a fifth off compiling; 0 takes half, and gives slow code",
    )
    parser.addoption(
        "--slice", metavar="SEED", help="run a fortieth of the tests, drawn by this text"
    )


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    if seed := config.getoption("--slice"):
        items[:] = random.Random(seed).sample(items, math.ceil(len(items) / 40))


def pytest_configure(config):
    gc.set_threshold(200_000, 50, 100)  # tracing makes many objects, and little garbage
    for notice in () if os.environ.get("SVJAX_TEST_NOTICES") else NOTICES:
        config.addinivalue_line("filterwarnings", f"ignore::{notice.__name__}")
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin on another worker's core
    if (level := config.getoption("--compile-quickly")) and not hasattr(config, "workerinput"):
        options = {"xla_backend_optimization_level": level, **QUICK_COMPILER}
        flags = [f"--{name}={str(value).lower()}" for name, value in options.items()]
        os.environ["XLA_FLAGS"] = " ".join([*flags, os.environ.get("XLA_FLAGS", "")]).strip()


@pytest.fixture(scope="session", autouse=True)
def share_compiled_programs(tmp_path_factory, worker_id):
    """Compiling is most of the suite's time, and the workers need many of the same programs.

    SVJAX_TEST_CACHE names a folder in which several runs share them too.
    """
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "programs"
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SVJAX_CACHE", os.environ.get("SVJAX_TEST_CACHE", str(folder)))
        yield


@pytest.fixture(autouse=True)
def room_for_more_programs():
    """Each kernel of a program is mapped into memory, and XLA crashes at Linux's limit of maps."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 45_000:
        programs._remembered.cache_clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def returns():
    """One length for most tests, so that they share their compiled programs."""
    prices = svjax.load_exrates()[["USD", "JPY", "GBP"]].iloc[2100 : 2101 + DAYS]
    return svjax.log_returns(prices, demean=True)


@pytest.fixture(scope="session")
def y(returns):
    return returns["USD"]


@pytest.fixture(scope="session")
def X(y):
    return pd.DataFrame({"const": 1.0, "x": np.random.default_rng(0).normal(size=DAYS)}, y.index)


@pytest.fixture(scope="session")
def fit(y):
    return quick(y, draws=2500, chains=4)


@pytest.fixture(scope="session")
def panel(returns):
    return quick(returns, draws=1000)
