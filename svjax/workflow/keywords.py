"""The keywords of `sample` and `backtest`, for their overloads. A test holds them equal."""

import os
from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

import jax
from jax.typing import DTypeLike

from svjax.forecasting.quantiles import Levels
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.series.portfolio import Weights
from svjax.inputs.series.reading import Missing, Offset, Zeros
from svjax.models.protocol import Sampler


class DeviceKeywords(TypedDict, total=False):
    devices: Sequence[jax.Device] | None
    threads: int | None
    batch_size: int | None


class HardwareKeywords(DeviceKeywords, total=False):
    parallel_time: bool | None


class _FitKeywords(HardwareKeywords, total=False):
    Z: Design | None
    realized: Table | None
    draws: int
    chains: int
    seed: int
    sampler: Sampler
    exact: bool
    progress: bool
    missing: Missing
    zeros: Zeros
    offset: Offset | None
    in_percent: bool | None
    differences: bool
    keep_odd: bool | None
    dtype: DTypeLike
    starts: int | None
    checkpoint: str | os.PathLike[str] | None


class SampleKeywords(_FitKeywords, total=False):
    burnin: int | None
    ess: int | None
    converge: int
    thin: int
    thin_latent: int | None
    thin_time: int
    keep_tau: bool
    initial: Mapping[str, Table] | None


class BacktestKeywords(_FitKeywords, total=False):
    burnin: int
    horizon: int
    cumulative: bool
    window: int | None
    method: Literal["filter", "refit"]
    refit_every: int | None
    quantiles: Levels
    predictive_draws: int
    weights: Weights | None
