"""What to run, and what comes of it."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from svjax.arguments.checks import whole_number
from svjax.models.naming import describe
from svjax.models.protocol import Model, Options, Sampler, Scale

Arrays = dict[str, np.ndarray]
STRIDE = "stride"  # in a run's chains, if some series are thinned more than the settings say


def float_name(dtype: DTypeLike) -> str:
    with suppress(TypeError):
        if (name := np.dtype(dtype).name) in ("float32", "float64"):
            return name
    raise ValueError(f"dtype must be 'float64' or 'float32', got {dtype!r}.")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that decide the draws. `sample` describes them."""

    draws: int
    burnin: int
    chains: int
    seed: int
    thin: int = 1
    thin_latent: int = 0  # zero stores no paths
    thin_time: int = 1
    keep_tau: bool = False
    sampler: Sampler = "auto"
    exact: bool = True
    dtype: str = "float64"
    ess: int | None = None  # if set, `draws` is only the most until the run has ended

    def __post_init__(self) -> None:
        for name in ("draws", "burnin", "chains", "seed", "thin", "thin_latent", "thin_time"):
            least = 0 if name in ("burnin", "seed", "thin_latent") else 1
            vars(self)[name] = whole_number(name, getattr(self, name), least)
        if self.ess is not None:
            vars(self)["ess"] = whole_number("ess", self.ess, 1)
        for name in ("exact", "keep_tau"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, got {value!r}.")
            vars(self)[name] = bool(value)

    @property
    def options(self) -> Options:
        return Options(self.sampler, self.exact)

    @property
    def iterations(self) -> int:
        return self.burnin + self.draws * self.thin

    def as_saved(self) -> dict[str, Any]:
        """Without an `ess` that is not set, so that they are as the first releases wrote them."""
        named = vars(self) | {"sampler": describe(self.sampler)}
        return {name: value for name, value in named.items() if value is not None}

    def stored_days(self, days: int) -> slice:
        """Every `thin_time`-th day, counted back from the last."""
        return slice((days - 1) % self.thin_time, None, self.thin_time)


@dataclass(frozen=True)
class Job:
    """A batch of series to fit. A lane is one chain of one series.

    For a joint model there is one such series, the whole table: its y, X and reach have a second
    axis for the series proper.
    """

    model: Model
    settings: Settings
    y: Float[np.ndarray, "series n"]
    X: Float[np.ndarray, "series n k"] | None
    streams: Int[np.ndarray, "series words"]  # with the seed and the chain, each one's identity
    offset: Float[np.ndarray, " series"] | None = None
    reach: Float[np.ndarray, "series n"] | None = None  # of the repeats that the model is to draw
    Z: Float[np.ndarray, "series n j"] | None = None
    last: Int[np.ndarray, " series"] | None = None  # the day to forecast from, if not the final one
    length: Int[np.ndarray, " series"] | None = None  # the days in use, if y ends in padding
    start: Arrays = field(default_factory=dict)  # starting values, by series and chain
    previous: Arrays | None = None  # the chains of an earlier run
    first_draw: int | None = None  # if set, `previous` goes on; if not, it is only a warm start
    room: int = 0  # series to lay the batches out for, so that jobs with fewer share the programs
    realized: Float[np.ndarray, "series n"] | None = None
    scale: Scale | None = None

    @property
    def lanes(self) -> int:
        return len(self.y) * self.settings.chains

    @property
    def footprint(self) -> tuple[int, int]:
        """The numbers in a lane's draw, and the paths in its record."""
        coefficients = sum(each.shape[-1] for each in (self.X, self.Z) if each is not None)
        return self.model.footprint(self.y[0].size // self.y.shape[-1], coefficients)

    @property
    def padded(self) -> bool:
        """A hand-built sampler may hold moves that know nothing of padding."""
        return isinstance(self.settings.sampler, str)

    @property
    def strides(self) -> Int[np.ndarray, " series"]:
        """By how much more than `thin` the run that this one continues was thinned."""
        if self.first_draw is None or STRIDE not in (self.previous or {}):
            return np.ones(len(self.y), int)
        return (self.previous or {})[STRIDE][:, 0]

    def path_draws(self, draws: int) -> Int[np.ndarray, " paths"]:
        """Which of the first `draws` draws store their path."""
        if not (every := self.settings.thin_latent):
            return np.arange(0)
        return np.arange(-(self.first_draw or 0) % every, draws, every)


class Goal(NamedTuple):
    """So many draws of each series, for which it makes `strides` times as many."""

    draws: int
    strides: Int[np.ndarray, " series"]


class Run(NamedTuple):
    """The output of a job. Each array starts with the axes (series, chain)."""

    parameters: Arrays
    origin: Arrays  # the mean and sd of the next day's log-variance; with repeats, the `Spells`
    acceptance: Arrays
    latent: Arrays
    chains: Arrays  # where each chain stands, with its running moments of h

    @property
    def draws(self) -> int:
        return next(iter((self.origin or self.parameters).values())).shape[2]

    @property
    def broken(self) -> Bool[np.ndarray, " series"]:
        """Which series have a draw that is not finite."""
        arrays = [*self.parameters.values(), *self.origin.values()]
        finite = [np.isfinite(array).all(axis=tuple(range(1, array.ndim))) for array in arrays]
        return ~np.all(finite, axis=0)

    def select(self, series: slice | list[int]) -> "Run":
        return Run(*({name: array[series] for name, array in part.items()} for part in self))

    def then(self, more: "Run") -> "Run":
        joined = [
            {name: np.concatenate([old[name], new[name]], axis=2) for name in old}
            for old, new in zip(self[:4], more[:4], strict=True)
        ]
        return Run(*joined, more.chains)  # type: ignore[call-arg]


class Timing(NamedTuple):
    """Seconds of wall-clock time."""

    compiling: float
    sampling: float

    def plus(self, other: "Timing") -> "Timing":
        return Timing(self.compiling + other.compiling, self.sampling + other.sampling)
