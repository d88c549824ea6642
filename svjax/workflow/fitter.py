"""A model with the options of its fits: what `sample` and `backtest` have in common."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from svjax.fitting.contents import Choice
from svjax.inputs.observations import Observations
from svjax.inputs.series.reading import DataOptions, Supplied, doubts_of, read_observations
from svjax.inputs.warning import warn_of_data
from svjax.kinds.catalog import read_model
from svjax.kinds.kind import Kind
from svjax.models.protocol import Draw, Model
from svjax.running.driver import Display
from svjax.running.job import Job, Settings, Timing
from svjax.running.placement import Hardware, Hosts


@dataclass(frozen=True)
class Fitter:
    model: Model
    kind: Kind
    settings: Settings
    hardware: Hardware
    starts: int  # of the search

    @classmethod
    def of(
        cls,
        model: Model | None,
        settings: Settings,
        hardware: Hardware,
        starts: int | None = None,
        *,
        measured: bool = False,
    ) -> "Fitter":
        """`measured` says whether the data have a realized measure."""
        model, kind = read_model(model)
        return cls(model.with_measure(measured), kind, settings, hardware, kind.read_starts(starts))

    def read(self, given: Supplied, options: DataOptions) -> Observations:
        data = read_observations(given, options, self.model, self.settings.exact)
        self.kind.check(self.model, data)
        warn_of_data(doubts_of(data, options))
        return data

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
        if (choose := self.kind.chooser(self.model)) is None:
            return self, Choice(self.model, "", Timing(0, 0))
        choice = choose(job(), data.names, self.hardware, self.starts, display)
        if (display.progress or display.announce) and Hosts.of(self.hardware.devices).leads:
            print(choice.reason, file=sys.stderr, flush=True)
        return replace(self, model=choice.model), choice

    def search(self, job: Job, display: Display) -> tuple[Job, Timing]:
        return self.kind.search(job, self.hardware, self.starts, display)
