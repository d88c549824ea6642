"""`sample` and `extend`."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

import numpy as np

from svjax.fitting.contents import Contents, stale_days
from svjax.fitting.factor.diagnostics import warn_of_modes
from svjax.fitting.factor.search import read_starts, searched
from svjax.fitting.result import Result
from svjax.inputs.convert.arrays import as_floats
from svjax.inputs.convert.labels import listing
from svjax.inputs.doubts.messages import repeat_doubts
from svjax.inputs.observations import Observations
from svjax.inputs.series.reading import read_observations
from svjax.inputs.warning import DataWarning
from svjax.models.catalog import read_model
from svjax.models.naming import describe
from svjax.models.protocol import Model, Options
from svjax.running.checkpoint import Checkpoint, predates_repeats
from svjax.running.driver import run_job
from svjax.running.files import writable_path
from svjax.running.job import Arrays, Run, Settings
from svjax.running.memory import default_thin_latent, require_memory
from svjax.running.migration import FORMAT_1_DEFAULT
from svjax.running.placement import Hardware
from svjax.workflow.loading import as_fit

F = TypeVar("F", bound=Result)


def sample(
    y: Any,
    model: Model | None = None,
    X: Any = None,
    *,
    Z: Any = None,
    draws: int = 2500,
    burnin: int = 1000,
    chains: int = 4,
    seed: int = 0,
    sampler: Any = "auto",
    exact: bool = True,
    progress: bool = True,
    thin: int = 1,
    thin_latent: int | None = None,
    thin_time: int = 1,
    keep_tau: bool = False,
    initial: Mapping[str, Any] | None = None,
    missing: Literal["warn", "ignore", "raise"] = "warn",
    zeros: Literal["auto", "missing", "small"] = "auto",
    offset: Any = None,
    in_percent: bool = False,
    dtype: Any = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
    threads: int | None = None,
    batch_size: int | None = None,
    parallel_time: bool | None = None,
    starts: int | None = None,
) -> Any:
    """Draw from the posterior of one series, or of each column of a table.

    Ctrl-C after the burn-in returns the draws so far, with a warning.

    Args:
        y: returns, as (days,) or (days, series). NaN is an unobserved day.
        model: `SV` (the default), `GARCH` or `Homoskedastic`, which give a `Fit`; or `FactorSV`,
            which takes the table as one model and gives a `FactorFit`.
        X: regressors as (days, k); one for each series, as (series, days, k) or a dict; or
            "constant", "ar1", "ar2", ... for a constant and lags of y.
        Z: regressors for the log-variance, as arrays or tables like X; "weekday" or "time_of_day"
            for dummies from the dates; or a list of those shorthands and one table.
        draws: the draws kept from each chain.
        burnin: the iterations before them, which also tune the proposals.
        sampler: "auto", "collapsed", "asis", "asis-noncentered", "centered", "noncentered", or a
            move built from `svjax.moves`.
        exact: target the true posterior, or if False the mixture approximation.
        thin: the iterations for each kept draw.
        thin_latent: store the path of every so many draws, or none if 0. By default the paths
            are thinned to 1000 a series and 512 MiB in all.
        thin_time: store every so many days of a path, counted back from the last.
        keep_tau: store the Student-t scale factors with the paths.
        initial: starting values by name, such as {"phi": 0.95}; each may be given for all, by
            series, or by (chain, series).
        missing: what to do about gaps inside a series.
        zeros: how to read a repeated price. "auto" lets the data decide between a day without a
            price ("missing") and a move too small to record ("small"). Under `exact=False` or an
            `offset`, "auto" is "small".
        offset: add this to every squared error, and take zeros as they are.
        in_percent: y is in percent, so that `volatility(percent=True)` does not scale it again.
        dtype: "float64" or "float32", whatever JAX's own setting is.
        checkpoint: a file in which to keep progress. The same call resumes from it.
        devices: the JAX devices to shard over; by default all.
        threads: on one CPU device, the chains run at once; by default one for each core.
        batch_size: the chains that one device advances together under `vmap`.
        parallel_time: use the parallel twins of the scans over time. By default only an
            accelerator does, for narrow batches.
        starts: for a `FactorSV`, the short runs from whose best the chains start; by default 8.
    """
    model = read_model(model)
    settings = Settings(
        draws=draws,
        burnin=burnin,
        chains=chains,
        seed=seed,
        thin=thin,
        thin_latent=thin_latent or 0,
        thin_time=thin_time,
        keep_tau=keep_tau,
        sampler=sampler,
        exact=exact,
        dtype=dtype,
    )
    hardware = Hardware(devices, threads, batch_size, parallel_time)
    if zeros == "auto" and checkpoint is not None and predates_repeats(checkpoint):
        zeros = "small"
    data = read_observations(
        y,
        X,
        Z,
        model,
        missing=missing,
        zeros=zeros,
        offset=offset,
        exact=exact,
        in_percent=in_percent,
    )
    if keep_tau and (model.joint or "nu" not in model.parameter_names()):
        raise ValueError(
            "keep_tau needs an SV with Student-t errors, such as SV(nu=Exponential(0.1))."
        )
    starts = read_starts(starts, model)
    start = _read_initial(initial, model, data, settings)
    for series, row in enumerate(data.y):
        require_enough(model, data, series, row)
    job = data.job(model, settings, start=start)
    if thin_latent is None:
        job = replace(job, settings=replace(settings, thin_latent=default_thin_latent(job)))
    require_memory(job)
    if checkpoint is not None:
        writable_path(checkpoint)
    job, search = searched(job, hardware, starts, progress=progress)
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    job = store.job if store else job
    run, timing = run_job(job, hardware, progress=progress, store=store, stop_early=True)
    fit = _finish(as_fit(Contents(model, job.settings, data, run, timing.plus(search))))
    if data.reading == "drawn":
        for message in repeat_doubts(fit.data, stale_days(fit)):
            warnings.warn(message, DataWarning, stacklevel=2)
    return fit


def extend(
    fit: F,
    draws: int,
    *,
    sampler: Any = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **hardware: Any,
) -> F:
    """A new fit with `draws` more in each chain: the same as a longer run from the start.

    A loaded fit knows a hand-built `sampler` only by name, so pass it again. `devices`,
    `threads`, `batch_size` and `parallel_time` are as in `sample`.
    """
    if not isinstance(fit, Result):
        raise TypeError(f"extend takes a fit from sample or load; got {type(fit).__name__}.")
    name = describe(fit.settings.sampler)
    if sampler == "auto" and name == FORMAT_1_DEFAULT:  # as a fit of format 1 knew it
        sampler = name
    settings = replace(fit.settings, sampler=sampler or fit.settings.sampler)
    try:
        fit.model.validate(Options(settings.sampler), 0, {})
        matches = describe(settings.sampler) == name
    except ValueError:
        matches = False
    if not matches:
        raise ValueError(f"This fit was drawn with the sampler {name}. Pass that as sampler=.")
    further = replace(settings, draws=draws, burnin=0)
    job = fit.data.job(fit.model, further, previous=fit.run.chains, first_draw=fit.run.draws)
    require_memory(job, joins=fit.run)
    store = None if checkpoint is None else Checkpoint(checkpoint, job)
    more, timing = run_job(
        job, Hardware(**hardware), progress=progress, store=store, stop_early=True
    )
    joined = [
        {name: np.concatenate([old[name], new[name]], axis=2) for name in old}
        for old, new in zip(fit.run[:4], more[:4], strict=True)
    ]
    return _finish(
        replace(
            fit,
            settings=replace(settings, draws=fit.run.draws + further.draws),
            run=Run(*joined, more.chains),  # type: ignore[call-arg]
            timing=fit.timing.plus(timing),
        )
    )


def require_enough(model: Model, data: Observations, series: int, y: np.ndarray) -> None:
    count, least = np.isfinite(y).sum(), model.minimum_observations(len(data.coef))
    if count < least:
        purpose = "for a proper posterior, since its priors are not proper"
        purpose = "to place it among the others" if model.joint else purpose
        raise ValueError(
            f"{data.subject(series)} has {count} observed days to fit, but {type(model).__name__} "
            f"needs {least} {purpose}. Give it more."
        )


def broken_series(run: Run) -> np.ndarray:
    """Which series have a draw that is not finite."""
    arrays = [*run.parameters.values(), *run.origin.values()]
    finite = [np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in arrays]
    return ~np.all(finite, axis=0)


def _read_initial(initial: Any, model: Model, data: Observations, settings: Settings) -> Arrays:
    """Each value with the leading axes (series, chain)."""
    if not isinstance(initial, Mapping | None):
        raise TypeError(f"initial must be a dict, such as {{'phi': 0.95}}; got {initial!r}.")
    start = {
        name: as_floats(value, f"initial[{name!r}]") for name, value in (initial or {}).items()
    }
    model.validate(Options(settings.sampler, settings.exact), len(data.coef), start)
    model.validate_effects(len(data.effects), start)
    vectors: dict[str, tuple[int, ...]] = {
        name: (len(columns),) for name, columns in data.vectors.items()
    }
    vectors["loadings"] = len(data.names), getattr(model, "factors", 0)
    panel = data.panel and not model.joint
    days, series = len(data.time), (len(data.names),) if panel else ()
    for name, value in start.items():
        own = {"h": (days,), "tau": (days,), **vectors}.get(name, ())
        shape = (settings.chains, *series, *own)
        if value.shape == (*own, *series) != (*series, *own):  # laid out like y
            value = value.T
        if value.shape != shape[len(shape) - value.ndim :] or not np.isfinite(value).all():
            raise ValueError(
                f"initial[{name!r}] must be finite, with the shape {shape} or its last axes; "
                f"got shape {value.shape}."
            )
        value = np.broadcast_to(value, shape)
        start[name] = np.swapaxes(value, 0, 1) if panel else value[None]
    return start


def _finish(fit: Any) -> Any:
    if fit.run.draws < fit.settings.draws:
        warnings.warn(
            f"Interrupted after {fit.run.draws} of {fit.settings.draws} draws. The fit holds "
            "those, and svjax.extend continues it.",
            RuntimeWarning,
            stacklevel=3,
        )
        fit = replace(fit, settings=replace(fit.settings, draws=fit.run.draws))
    if not (broken := broken_series(fit.run)).any():
        if fit.model.joint:
            warn_of_modes(fit.modes, stacklevel=3)
        return fit
    failed = [fit.data.names[series] for series in np.flatnonzero(broken)]
    message = (
        "Sampling failed numerically for "
        f"{listing(failed) if fit.data.panel and not fit.model.joint else 'y'}. Look for "
        f"values, priors or starting values too extreme for {fit.settings.dtype}."
    )
    if broken.all():
        raise FloatingPointError(message)
    warnings.warn(f"{message} The fit leaves these out: see fit.failed.", RuntimeWarning, 3)
    kept = [fit.data.names[series] for series in np.flatnonzero(~broken)]
    return replace(fit[kept], failed=[*fit.failed, *failed])
