"""What a fit holds. The modules behind `Fit`'s methods work on this."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float

from svjax.inputs.observations import Observations
from svjax.models.protocol import Model
from svjax.running.job import Run, Settings, Timing

M = TypeVar("M", bound=Model, covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Contents(Generic[M]):
    model: M
    settings: Settings
    data: Observations
    run: Run
    timing: Timing
    failed: list[Hashable] = field(default_factory=list)
    source: dict[str, Any] | None = None  # how the command made y from a file
    choice: str = ""  # why the model is this one, if it was chosen from the data
    later: Observations | None = None  # the data with later days, which a filter takes in
    _interrupted: bool = False  # by Ctrl-C, in this process


class Choice(NamedTuple):
    model: Model
    reason: str
    timing: Timing


def stale_days(fit: Contents) -> Float[np.ndarray, " series"]:
    """How many each series has; where the sampler draws them, the posterior mean."""
    if fit.data.reading != "drawn" or fit.data.reach is None:
        return fit.data.is_stale.sum(axis=1, dtype=float)
    return (fit.run.origin["started"] + fit.run.origin["continued"]).mean(axis=(1, 2), dtype=float)
