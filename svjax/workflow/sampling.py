"""`sample` and `extend`."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, TypeVar, Unpack, overload

import jax
import numpy as np
from jax.typing import DTypeLike

from svjax.arguments.checks import whole_number
from svjax.fitting.contents import stale_days
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.fitting.result import Result
from svjax.inputs.convert.arrays import Design, Table
from svjax.inputs.convert.labels import listing
from svjax.inputs.doubts.messages import repeat_doubts
from svjax.inputs.observations import Observations
from svjax.inputs.own.parts import Likelihoods
from svjax.inputs.series.reading import DataOptions, Missing, Offset, Supplied, Zeros
from svjax.inputs.warning import warn, warn_of_data
from svjax.models.factor.model import FactorSV
from svjax.models.naming import describe
from svjax.models.protocol import Model, Options, Sampler, SeriesModel
from svjax.running.checkpoint import Checkpoint
from svjax.running.driver import Display, Stages, run_job
from svjax.running.job import STRIDE, Job, Run, Settings, Timing, float_name
from svjax.running.memory import default_thin_latent, require_memory
from svjax.running.migration import FORMAT_1_DEFAULT
from svjax.running.placement import Hardware
from svjax.workflow.fitter import Fitter
from svjax.workflow.initial import read_initial
from svjax.workflow.keywords import HardwareKeywords, SampleKeywords
from svjax.workflow.stopping import Stopping, Thinning, first_look, has_enough, warn_if_short

F = TypeVar("F", bound=Result)

_DRAWS, _BURNIN, _BRIEF_BURNIN = 2500, 1000, 300
LONGEST = 10  # the `converge` of the command's factor fits, and the most of a refit


@overload
def sample(
    y: Table | Likelihoods,
    model: SeriesModel | Literal["auto"] | None = None,
    X: Design | None = None,
    **options: Unpack[SampleKeywords],
) -> Fit: ...
@overload
def sample(
    y: Table, model: FactorSV, X: Design | None = None, **options: Unpack[SampleKeywords]
) -> FactorFit: ...
@overload
def sample(
    y: Table, model: Model, X: Design | None = None, **options: Unpack[SampleKeywords]
) -> Result: ...
def sample(
    y: Table | Likelihoods,
    model: Model | Literal["auto"] | None = None,
    X: Design | None = None,
    *,
    Z: Design | None = None,
    realized: Table | None = None,
    draws: int = _DRAWS,
    ess: int | None = None,
    converge: int = 1,
    burnin: int | None = None,
    chains: int = 4,
    seed: int = 0,
    sampler: Sampler = "auto",
    exact: bool = True,
    progress: bool = True,
    thin: int = 1,
    thin_latent: int | None = None,
    thin_time: int = 1,
    keep_tau: bool = False,
    initial: Mapping[str, Table] | None = None,
    missing: Missing = "warn",
    zeros: Zeros = "auto",
    offset: Offset | None = None,
    in_percent: bool | None = None,
    differences: bool = False,
    keep_odd: bool | None = None,
    dtype: DTypeLike = "float64",
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[jax.Device] | None = None,
    threads: int | None = None,
    batch_size: int | None = None,
    parallel_time: bool | None = None,
    starts: int | None = None,
) -> Result:
    """Draw from the posterior of one series, or of each column of a table.

    Ctrl-C after the burn-in returns the draws so far, with a warning.

    Args:
        y: returns, as (days,) or (days, series). NaN is an unobserved day. Or a
            `Likelihood`; for several series, one of a table or a dict of them.
        model: `SV` (the default), `GARCH` or `Homoskedastic`, which give a `Fit`; or `FactorSV`,
            which takes the table as one model and gives a `FactorFit`. "auto" chooses an `SV`,
            its mean and its calendar effects from the data, and `fit.choice` says why.
        X: regressors as (days, k); one for each series, as (series, days, k) or a dict; or
            "constant", "ar1", "ar2", ... for a constant and lags of y. "level" or "ar1+level"
            adds the sum of y so far, for prices that revert.
        Z: regressors for the log-variance, as arrays or tables like X; "weekday" or "time_of_day"
            for dummies from the dates; or a list of those shorthands and one table.
        realized: a measure of each day's variance, such as `range_variance(high, low)`, laid out
            like y. With dates it may have further rows. NaN or zero says nothing.
        draws: the draws kept from each chain.
        ess: stop once every parameter has this bulk and tail ESS, and an R-hat of at most 1.01.
            `draws` is then the most, and a run that ends there warns. In a panel, the series that
            need longer are thinned to the others' number of draws.
        converge: in place of `ess`, run up to so many times as long until the fit has
            `converged`, and thin the run to `draws`.
        burnin: the iterations before the draws, which also tune the proposals. By default 1000;
            with `ess`, 300 for the models that need no more.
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
            By default the size of y decides.
        differences: y holds differences of levels, such as yields, and not returns. Its figures
            stay in its own units, and no move of it is taken for a split.
        keep_odd: True keeps bad prices, changes of unit and clear splits in y, and False sets them
            aside, as "auto" does by default. `fit.set_aside` lists them.
        dtype: "float64" or "float32", whatever JAX's own setting is.
        checkpoint: a file in which to keep progress. The same call resumes from it.
        devices: the JAX devices to shard over; by default all.
        threads: on one CPU device, the chains run at once; by default one for each core.
        batch_size: the chains that one device advances together under `vmap`. By default one on
            a CPU, and on an accelerator up to 4 million days in all, if its memory holds them.
        parallel_time: use the parallel twins of the scans over time. By default only an
            accelerator does.
        starts: for a `FactorSV`, the short runs from whose best the chains start; by default 8.
        chains, seed: how many chains run, and the seed of their random numbers.
        progress: show a bar.

    Returns:
        A `Fit`, or for a `FactorSV` a `FactorFit`.

    Example:
        >>> prices = svjax.load_exrates()["USD"][-301:]
        >>> fit = svjax.sample(svjax.log_returns(prices), X="constant")
    """
    settings = Settings(
        draws=draws,
        ess=ess,
        burnin=_BURNIN if burnin is None else burnin,
        chains=chains,
        seed=seed,
        thin=thin,
        thin_latent=thin_latent or 0,
        thin_time=thin_time,
        keep_tau=keep_tau,
        sampler=sampler,
        exact=exact,
        dtype=float_name(dtype),
    )
    if whole_number("converge", converge, 1) > 1 and ess is not None:
        raise ValueError("ess and converge each say when to stop. Leave one out.")
    fitter = Fitter.of(
        model,
        settings,
        Hardware(devices, threads, batch_size, parallel_time),
        starts,
        measured=realized is not None,
    )
    options = DataOptions(missing, zeros, offset, in_percent, differences, keep_odd)
    fitter, options = fitter.as_begun(options, checkpoint)
    fitter, data = fitter.read(Supplied(y, X, Z, realized), options)
    settings = fitter.settings
    if ess and burnin is None and fitter.model.settles_quickly(settings.options, data.sizes):
        fitter = replace(fitter, settings=(settings := replace(settings, burnin=_BRIEF_BURNIN)))
    if keep_tau and "tau" not in fitter.model.start_shapes(data.sizes):
        raise ValueError(
            "keep_tau needs an SV with Student-t errors, such as SV(nu=Exponential(0.1))."
        )
    start = read_initial(initial, fitter, data, len(fitter.job(data).y))
    if shortage := next(filter(None, fitter.shortages(data, data.y)), None):
        raise ValueError(shortage)
    fitter, choice = fitter.chosen(partial(fitter.job, data), data, Display(progress))
    job = replace(fitter.job(data), start=start)
    if thin_latent is None:
        expected = first_look(ess, chains) if ess else None
        job = replace(
            job, settings=replace(settings, thin_latent=default_thin_latent(job, expected))
        )
    job = _with_room(job, converge)
    require_memory(job)
    store = None if checkpoint is None else Checkpoint(checkpoint, job, fitter.starts)
    search = Timing(0, 0)
    if not (store and store.has_begun):
        job, search = fitter.search(job, Display(progress))

    def as_fit(run: Run, timing: Timing) -> Result:
        timing = timing.plus(search).plus(choice.timing)
        return fitter.kind.fit(fitter.model, job.settings, data, run, timing, choice=choice.reason)

    fit = _drawn(job, fitter.hardware, Display(progress), store, as_fit, converge)
    if data.reading == "drawn":
        warn_of_data(repeat_doubts(fit.data, stale_days(fit)))
    return fit


def extend(
    fit: F,
    draws: int | None = None,
    *,
    ess: int | None = None,
    sampler: Sampler | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    **hardware: Unpack[HardwareKeywords],
) -> F:
    """Go on with a fit's chains: the same as a longer run from the start.

    Args:
        fit: from `sample` or `load`. Each series keeps its thinning.
        draws: how many more each chain makes; with `ess` the most, by default 2500.
        ess: stop once the whole fit has this, as in `sample`.
        sampler: a loaded fit knows a hand-built one only by name, so pass it again.
        progress, checkpoint: as in `sample`.
        hardware: `devices`, `threads`, `batch_size` and `parallel_time`, as in `sample`.

    Returns:
        A new fit.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> longer = svjax.extend(fit, 500)
    """
    if not isinstance(fit, Result):
        raise TypeError(f"extend takes a fit from sample or load; got {type(fit).__name__}.")
    if draws is None and ess is None:
        raise TypeError("Say how far to extend the fit: give draws, ess, or both.")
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
    further = replace(settings, draws=_DRAWS if draws is None else draws, burnin=0, ess=ess)
    measured = fit.data.realized is not None
    fitter = Fitter.of(fit.model, further, Hardware(**hardware), measured=measured)
    fitter, _ = fitter.as_begun(DataOptions(), checkpoint)
    job = replace(fitter.job(fit.data), previous=fit.run.chains, first_draw=fit.run.draws)
    settings = replace(settings, ess=further.ess)
    if further.ess and has_enough(fit, further.ess):
        return replace(fit, settings=settings, _interrupted=False)
    require_memory(job, joins=fit.run)
    store = None if checkpoint is None else Checkpoint(checkpoint, job)

    def as_fit(more: Run, timing: Timing) -> F:
        return replace(
            fit, settings=settings, run=fit.run.then(more), timing=fit.timing.plus(timing)
        )

    return _drawn(job, fitter.hardware, Display(progress), store, as_fit)


def refit(fit: F, data: Observations, *, progress: bool = False) -> F:
    """The same model on the fit's data, revised or with later days. Its chains start where they
    ended, and may run twice as long as they did to converge."""
    burnin = min(fit.settings.burnin, _BRIEF_BURNIN)
    settings = replace(fit.settings, sampler="auto", burnin=burnin, ess=None)
    fitter = Fitter.of(fit.model, settings, Hardware(), measured=data.realized is not None)
    converge = min(2 * int(np.max(fit.run.chains.get(STRIDE, 1))), LONGEST)
    job = _with_room(replace(fitter.job(data), previous=fit.run.chains), converge)

    def as_fit(run: Run, timing: Timing) -> F:
        return replace(fit, settings=settings, data=data, later=None, run=run, timing=timing)

    return _drawn(job, fitter.hardware, Display(progress), None, as_fit, converge)


def _with_room(job: Job, converge: int) -> Job:
    return replace(job, settings=replace(job.settings, draws=converge * job.settings.draws))


def _drawn(
    job: Job,
    hardware: Hardware,
    display: Display,
    store: Checkpoint | None,
    as_fit: Callable[[Run, Timing], F],
    converge: int = 1,
) -> F:
    ess, most, earlier = job.settings.ess, job.settings.draws // converge, job.first_draw or 0
    so_far = partial(as_fit, timing=Timing(0, 0))  # type: ignore[call-arg]
    stages: Stages | None = Thinning(most, converge, so_far) if converge > 1 else None
    stages = Stopping(ess, most, so_far, earlier) if ess else stages
    outcome = run_job(job, hardware, display, store=store, stop_early=True, stages=stages)
    fit = as_fit(outcome.run, outcome.timing)
    settings = replace(fit.settings, draws=fit.run.draws)
    fit = replace(fit, settings=settings, _interrupted=outcome.interrupted)
    if outcome.interrupted:
        aim = f"draws, short of ess={ess}" if ess else f"of {earlier + most} draws"
        warn(
            f"Interrupted after {fit.run.draws} {aim}. The fit holds those, and svjax.extend "
            "continues it.",
            RuntimeWarning,
        )
    elif ess:
        warn_if_short(fit, ess, earlier + most)
    if not (broken := fit.run.broken).any():
        fit._review()
        return fit
    names = fit.data.names
    broken = np.broadcast_to(broken, len(names))  # series that are one model fail together
    failed = [names[series] for series in np.flatnonzero(broken)]
    message = (
        f"Sampling failed numerically for {listing(failed) if fit.data.panel else 'y'}. Look for "
        f"values, priors or starting values too extreme for {fit.settings.dtype}."
    )
    if broken.all():
        raise FloatingPointError(message)
    warn(f"{message} The fit leaves these out: see fit.failed.", RuntimeWarning)
    kept = np.flatnonzero(~broken).tolist()
    data, later = (
        fit.data.select(kept, panel=True),
        fit.later and fit.later.select(kept, panel=True),
    )
    return replace(
        fit, data=data, later=later, run=fit.run.select(kept), failed=[*fit.failed, *failed]
    )
