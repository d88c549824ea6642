"""A model with the options of its fits: what `sample` and `backtest` have in common."""

import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.auto.choice import choose_parts
from svjax.fitting.contents import Choice
from svjax.inputs.observations import Observations
from svjax.inputs.own.parts import holds_likelihoods
from svjax.inputs.own.reading import read_likelihoods
from svjax.inputs.regressors.variance import with_shorthands
from svjax.inputs.series.reading import (
    DataOptions,
    Supplied,
    doubts_of,
    read_values,
    refuse_levels,
    with_design,
)
from svjax.inputs.warning import warn_of_data
from svjax.kinds.catalog import AUTO, read_model
from svjax.kinds.kind import Kind
from svjax.models.protocol import Draw, Model
from svjax.models.sv.own import without_likelihood
from svjax.running.driver import Display
from svjax.running.job import Job, Settings, Timing
from svjax.running.migration import Begun, with_first_priors
from svjax.running.placement import Hardware, Hosts


@dataclass(frozen=True)
class Fitter:
    model: Model
    kind: Kind
    settings: Settings
    hardware: Hardware
    starts: int  # of the search
    chooses: bool = False  # the mean and the model's parts, when it reads the data
    choice: Choice | None = None

    @classmethod
    def of(
        cls,
        model: Model | str | None,
        settings: Settings,
        hardware: Hardware,
        starts: int | None = None,
        *,
        measured: bool = False,
    ) -> "Fitter":
        """`measured` says whether the data have a realized measure."""
        chooses = isinstance(model, str) and model == AUTO
        found, kind = read_model(None if chooses else model)  # type: ignore[arg-type]
        found = found if chooses else found.with_measure(measured)
        return cls(found, kind, settings, hardware, kind.read_starts(starts), chooses)

    def as_begun(
        self, options: DataOptions, checkpoint: str | os.PathLike[str] | None
    ) -> tuple["Fitter", DataOptions]:
        """With the defaults of the release that began the run in this checkpoint."""
        begun, model = Begun.of(checkpoint), self.model
        options = replace(options, openings=begun.knows_openings)
        if not begun.knows_repeats and options.zeros == "auto":
            options = replace(options, zeros="small")
        if not begun.knows_own_returns:
            model, options = (
                with_first_priors(model),
                replace(options, spanned=False, keep_odd=True),
            )
        settings = replace(self.settings, sampler=begun.sampler(self.settings.sampler, model))
        return replace(self, model=model, settings=settings), options

    def read(
        self,
        given: Supplied,
        options: DataOptions,
        known: Callable[[pd.Index], int | None] = lambda index: None,
    ) -> tuple["Fitter", Observations]:
        """`known` gives the number of rows that a choice or a default may rest on."""
        if holds_likelihoods(given.y):
            return self._with_likelihood(given, options)
        without_likelihood(self.model)
        data, given = read_values(given, options)
        sets_aside = options.sets_aside(by_default=self.chooses)
        data = replace(data, sets_aside=sets_aside, known=known(data.index))
        if self.chooses:
            fitter, data = self._with_parts(data, given, options)
        else:
            fitter, data = self, with_design(data, given, options, self.model, self.settings.exact)
        fitter.kind.check(fitter.model, data)
        warn_of_data(doubts_of(data, options))
        return fitter, data

    def _with_likelihood(
        self, given: Supplied, options: DataOptions
    ) -> tuple["Fitter", Observations]:
        if self.chooses:
            raise ValueError('A Likelihood is the whole law, so "auto" has nothing to choose.')
        model, data = read_likelihoods(given, options, self.model)
        warn_of_data(doubts_of(data, options))
        return replace(self, model=model), data

    def _with_parts(
        self, bare: Observations, given: Supplied, options: DataOptions
    ) -> tuple["Fitter", Observations]:
        began, exact, own_mean = time.perf_counter(), self.settings.exact, given.X is not None
        if not own_mean:
            refuse_levels(bare, options.in_percent)
            given = given._replace(X="constant")
        data = with_design(bare, given, options, self.model, exact)
        parts = choose_parts(data, self.settings.options, own_mean=own_mean)
        if not own_mean:
            bare, given = replace(bare, uses_X=parts.uses_X), given._replace(X=parts.mean)
        realized = None if parts.model.realized is None else given.realized
        given = given._replace(Z=with_shorthands(given.Z, parts.calendar), realized=realized)
        data = with_design(bare, given, options, parts.model, exact)
        data = replace(data, uses_Z=parts.uses_Z(data)) if parts.calendar else data
        choice = Choice(parts.model, parts.reason, Timing(0, time.perf_counter() - began))
        return replace(self, model=parts.model, chooses=False, choice=choice), data

    def validate(self, data: Observations, start: Draw) -> None:
        self.model.validate(self.settings.options, len(data.coef), start)
        self.model.validate_effects(len(data.effects), start)

    def shortages(self, data: Observations, y: Float[np.ndarray, "series days"]) -> list[str]:
        """For each series, why these days are too few to fit; empty if they are not."""
        least = self.model.minimum_observations(len(data.coef))
        need = f"{type(self.model).__name__} needs {least} {self.kind.why_more_days}"
        return [
            f"{data.subject(series)} has {count} observed days to fit, but {need}. Give it more."
            if count < least
            else ""
            for series, count in enumerate(np.isfinite(y).sum(axis=1))
        ]

    def job(self, data: Observations) -> Job:
        return self.kind.job(self.model, self.settings, data)

    def chosen(
        self, job: Callable[[], Job], data: Observations, display: Display
    ) -> tuple["Fitter", Choice]:
        """With what the model leaves open taken from this job's days."""
        if (choose := self.kind.chooser(self.model)) is not None:
            choice = choose(job(), data.names, self.hardware, self.starts, display)
        elif (choice := self.choice) is None:  # type: ignore[assignment]
            return self, Choice(self.model, "", Timing(0, 0))
        if (display.progress or display.announce) and Hosts.of(self.hardware.devices).leads:
            print(choice.reason, file=sys.stderr, flush=True)
        return replace(self, model=choice.model), choice

    def search(self, job: Job, display: Display) -> tuple[Job, Timing]:
        return self.kind.search(job, self.hardware, self.starts, display)
