"""The result of `run`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from svjax.fitting import summary
from svjax.fitting.datasets import as_arviz
from svjax.fitting.diagnostics import SHORTEST_CHAIN, Draws, has_converged
from svjax.forecasting.quantiles import DEFAULT_LEVELS, Levels, as_levels
from svjax.inputs.convert.labels import day_text, listing, plain_index, portable_index
from svjax.inputs.warning import warn
from svjax.models.sv.params import Params
from svjax.running.convergence import ConvergenceWarning
from svjax.running.job import Run, Settings, Timing

if TYPE_CHECKING:
    import xarray as xr

Axes = dict[str, dict[str, pd.Index]]  # for each name, its axes after the draws


@dataclass(frozen=True, eq=False, repr=False)
class RunResult:
    """What a sweep of your own kept.

    Attributes:
        last: each chain's last state, stacked.
        settings, timing: as in a `Fit`.

    Example:
        >>> def sweep(x, key):
        ...     x = 0.5 * x + jax.random.normal(key)
        ...     return x, {"x": x}
        >>> table = svjax.run(sweep, 0.0).summary()
    """

    run: Run
    settings: Settings
    timing: Timing
    last: Any
    _axes: Axes

    @cached_property
    def posterior(self) -> "xr.Dataset":
        """Each name over (chain, draw), and then its own axes."""
        return self._dataset(plain_index)

    @property
    def converged(self) -> bool:
        """Whether all that varies has an R-hat of at most 1.05, and an ESS of at least 100."""
        return not (self.run.broken.any() or self._frozen) and has_converged(self._watched(0))

    def summary(
        self, quantiles: Levels = DEFAULT_LEVELS, *, names: Sequence[str] | None = None
    ) -> pd.DataFrame:
        """As `Fit.summary`, with a row for each entry of these names; by default of all."""
        names = [names] if isinstance(names, str) else names
        if unknown := [name for name in names or [] if name not in self._axes]:
            raise ValueError(
                f"{unknown[0]!r} was not kept. Choose from {listing(list(self._axes))}."
            )
        return self._reviewed(dict(self._entries(names)), as_levels(quantiles))

    def to_arviz(self) -> Any:
        """As `Fit.to_arviz`."""
        return as_arviz(self._dataset(portable_index))

    def __repr__(self) -> str:
        kept = [f"{name}{list(map(len, axes.values())) or ''}" for name, axes in self._axes.items()]
        return f"{self.settings.chains} chains of {self.run.draws} draws of {', '.join(kept)}"

    def _reviewed(self, draws: dict[str, Draws], levels: np.ndarray) -> pd.DataFrame:
        """Their table, with a warning of what it shows."""
        with np.errstate(all="ignore"):
            table = summary.table(draws, levels)
        broken = [name for name, each in draws.items() if not np.isfinite(each).all()]
        problems = [f"{listing(broken)}: some draws are not finite"] * bool(broken)
        varying = {
            name: each for name, each in draws.items() if name not in broken and np.ptp(each)
        }
        varying |= {
            name: each for name, each in draws.items() if name.partition("[")[0] in self._frozen
        }
        if self.run.draws < SHORTEST_CHAIN:
            problems.append(summary.TOO_FEW)
        else:
            problems += summary.mixing_problems(
                varying, table.loc[list(varying)], "look at your sweep"
            )
        if problems:
            warn(" ".join(map(summary.sentence, problems)), ConvergenceWarning)
        return table

    @cached_property
    def _frozen(self) -> list[str]:
        """The floats of which no entry ever changes, but for a model's fixed parameters."""
        parts = jax.tree.leaves(self.last, lambda node: isinstance(node, Params))
        fixed = [
            np.ravel(each) for each in jax.tree.leaves([p for p in parts if isinstance(p, Params)])
        ]
        return [
            name
            for name, (each,) in self.run.parameters.items()
            if each.dtype.kind == "f"
            and (each == each[0, 0]).all()
            and not np.isin(each[0, 0], np.concatenate([[], *fixed])).all()
        ]

    def _watched(self, series: int) -> dict[str, Draws]:
        """What `ess` holds for."""
        return {name: each for name, each in self._entries(None) if np.ptp(each)}

    def _entries(
        self, names: Sequence[str] | None, most: int = 2**62
    ) -> Iterator[tuple[str, Draws]]:
        """Of each name at most so many, evenly spaced."""
        for name in names or self._axes:
            draws, axes = self.run.parameters[name][0], self._axes[name].values()
            size = int(np.prod(draws.shape[2:]))
            for entry in np.unique(np.linspace(0, size - 1, min(size, most)).round().astype(int)):
                place = np.unravel_index(entry, draws.shape[2:])
                label = ", ".join(day_text(axis[i]) for axis, i in zip(axes, place, strict=True))
                yield f"{name}[{label}]" if place else name, draws[:, :, *place].astype(float)

    def _dataset(self, convert: Any) -> "xr.Dataset":
        import xarray as xr

        coords = {"chain": np.arange(self.settings.chains), "draw": np.arange(self.run.draws)}
        coords |= {k: convert(v) for axes in self._axes.values() for k, v in axes.items()}
        variables = {
            name: (("chain", "draw", *axes), self.run.parameters[name][0])
            for name, axes in self._axes.items()
        }
        return xr.Dataset(variables, {name: (name, values) for name, values in coords.items()})


def read_axes(shapes: Mapping[str, tuple[int, ...]], labels: Mapping[str, Any] | None) -> Axes:
    """An index that has a name gives its axis that name, which several values may then share."""
    if unknown := [name for name in labels or {} if name not in shapes]:
        raise ValueError(f"labels has {unknown[0]!r}, but the sweep keeps {listing(list(shapes))}.")
    found: Axes = {}
    taken: dict[str, pd.Index | None] = dict.fromkeys([*shapes, "chain", "draw"])
    for name, shape in shapes.items():
        given = (labels or {}).get(name, [None] * len(shape))
        given = [given] if len(shape) == 1 and name in (labels or {}) else given
        indexes = [
            pd.RangeIndex(size) if each is None else pd.Index(each)
            for each, size in zip(given, shape, strict=False)
        ]
        if (
            len(given) != len(shape)
            or tuple(map(len, indexes)) != shape
            or not all(each.is_unique for each in indexes)
        ):
            raise ValueError(
                f"{name} has the shape {shape}, so its labels must be distinct and as many; for "
                "several axes, a list with the labels of each, or None."
            )
        found[name] = {}
        for number, index in enumerate(indexes):
            axis = index.name
            if (
                not isinstance(axis, str)
                or axis in found[name]
                or not index.equals(taken.get(axis, index))
            ):
                axis = f"{name}_dim_{number}"
            found[name][axis] = taken[axis] = index
    return found
