"""What every kind of fit can do: show its data, describe itself, and be saved."""

import copy
import html
import os
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from svjax.fitting import storage
from svjax.fitting.contents import Contents, M, stale_days
from svjax.fitting.diagnostics import Draws, has_converged
from svjax.inputs.convert.labels import day_text, listing
from svjax.inputs.doubts.stops import stopped_series, stops_in_words
from svjax.inputs.series.cleaning import set_aside, set_aside_in_words
from svjax.models.naming import describe
from svjax.running.job import STRIDE


@dataclass(frozen=True, eq=False, repr=False)
class Result(Contents[M]):
    _LAST_AXES: ClassVar[Mapping[str, str]] = {}  # in a saved file, of the arrays with one more

    @property
    def y(self) -> pd.Series | pd.DataFrame:
        return self.data.by_day(self.data.as_given(self.data.y))

    @property
    def repeats(self) -> pd.Series | pd.DataFrame:
        """How many days repeat the price before them, and how many were read each way."""
        total, stale = self.data.repeated.sum(axis=1), stale_days(self)
        counts = np.column_stack([total, stale, total - stale])
        return self.data.by_day(counts, pd.Index(["days", "no_price", "small_move"])).T

    @property
    def stopped(self) -> dict[Hashable, Hashable]:
        """The series whose prices stopped before y ends, each with its last date."""
        return stopped_series(self.data)

    @property
    def set_aside(self) -> pd.DataFrame:
        """The values that were left out as no real move: `series`, `date`, `value` and `why`."""
        return set_aside(self.data)

    @cached_property
    def converged(self) -> bool:
        """Whether each parameter has an R-hat of at most 1.05, and an ESS of at least 100."""
        return all(has_converged(self._watched(series)) for series in range(len(self.run.broken)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that `svjax.load` reads."""
        storage.save(self, path, self._LAST_AXES)

    def _noted(self, **changes: Any) -> Self:
        """With another `source` or `later`. What is known of the draws stays known."""
        fit = copy.copy(self)
        vars(fit).pop("_caught_up", None)
        vars(fit).update(changes)
        return fit

    @cached_property
    def _caught_up(self) -> Any:
        """The filter, after the `later` days."""
        return self._noted(later=None).filter(self.later)  # type: ignore[attr-defined]

    def _with_paths(self, most: int) -> Self:
        """With its stored paths thinned to about so many in all."""
        if (every := -(-self.run.latent["h"].shape[2] // max(1, most // self.settings.chains))) < 2:
            return self
        latent = {name: paths[:, :, ::every] for name, paths in self.run.latent.items()}
        settings = replace(self.settings, thin_latent=every * self.settings.thin_latent)
        return replace(self, settings=settings, run=self.run._replace(latent=latent))

    def _volatility_to_date(self, *, percent: bool = False) -> pd.DataFrame:
        """The fit's, and then the filter's on any `later` days."""
        parts: list[Any] = [self, *([] if self.later is None else [self._caught_up])]
        return pd.concat([each.volatility(percent=percent) for each in parts])

    def _watched(self, series: int) -> dict[str, Draws]:
        """What `ess` holds for, in one of the run's series."""
        fixed, watched = self.model.fixed(), dict[str, Draws]()
        for name, draws in self.run.parameters.items():
            labels = [f"{name}[{label}]" for label in self.data.vectors.get(name, [])] or [name]
            columns = np.atleast_3d(draws[series].astype(float)).transpose(2, 0, 1)
            watched |= {} if name in fixed else dict(zip(labels, columns, strict=True))
        return watched

    def _has_settled(self, series: int) -> bool:
        """Whether `converge` may stop."""
        return has_converged(self._watched(series))

    def _review(self) -> None:
        """Warn of what its user must know before asking for any figure."""

    def __repr__(self) -> str:
        lines = [
            f"  {topic + ':':<10}" + text.replace("\n", "\n" + 12 * " ")
            for topic, text in self._facts().items()
        ]
        return "\n".join([f"{type(self.model).__name__} fit", *lines])

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align: left">{}</td></tr>'
        rows = "".join(
            # The spans keep a notebook from reading dollar signs as mathematics.
            row.format(
                topic, html.escape(text).replace("$", "<span>$</span>").replace("\n", "<br>")
            )
            for topic, text in self._facts().items()
        )
        return f"<b>{type(self.model).__name__} fit</b><table>{rows}</table>"

    def _facts(self) -> dict[str, str]:
        data, settings, time = self.data, self.settings, self.data.time
        names = "" if data.names == [None] else f"{listing(data.names)}; "
        priors = self.model.fields()
        method = f"{describe(settings.sampler)}, {'exact' if settings.exact else 'approximate'}"
        repeats, stale = int(data.repeated.sum()), round(stale_days(self).sum())
        read = f"{stale} without a price, {repeats - stale} with a small move"
        strides = self.run.chains.get(STRIDE, np.ones(1, int))
        thin = " to ".join(map(str, settings.thin * np.unique([strides.min(), strides.max()])))
        aim = "" if settings.ess is None else f"; run for an ESS of {settings.ess}"
        spans = int(np.sum(data.span != 1))
        facts = {
            "data": f"{names}{len(time)} {data.period}s, {day_text(time[0])} to "
            + day_text(time[-1]),
            "later": ""
            if self.later is None
            else f"{len(self.later.index) - len(data.index)} more to "
            f"{day_text(self.later.index[-1])}, which forecasts take in by the filter",
            "order": data.note_on_order,
            "unit": "percent" * bool(data.in_percent),
            "spans": f"{spans} return(s) count by a length other than one {data.period}"
            * (spans > 0),
            "aside": "\n".join(set_aside_in_words(data)),
            "stopped": stops_in_words(data),
            "repeats": f"{repeats} {data.period}s: {read}" if repeats else "",
            "X": listing(data.coef),
            "Z": listing(data.effects),
            "realized": ""
            if data.realized is None
            else f"{np.isfinite(data.realized).sum()} values",
            "priors": ", ".join(
                f"{name}={prior}"
                for name, prior in priors.items()
                if prior is not None and (name != "beta" or data.coef) and name != "likelihood"
            ),
            "law": str(priors.get("likelihood", "")),
            "choice": self.choice,
            "draws": f"{settings.chains} chains of {self.run.draws}, thinned by {thin}, "
            f"after {settings.burnin} burn-in; {self.run.latent['h'].shape[2]} paths a chain{aim}",
            "sampler": f"{method}, {settings.dtype}, seed {settings.seed}",
            "time": "{:.1f} s compiling, {:.1f} s sampling".format(*self.timing),
            "failed": listing(self.failed),
        }
        return {topic: text for topic, text in facts.items() if text}
