"""What a fit holds. The modules behind `Fit`'s methods work on this."""

from dataclasses import dataclass, field
from typing import Any

from svjax.inputs.observations import Observations
from svjax.models.protocol import Model
from svjax.running.job import Run, Settings, Timing


@dataclass(frozen=True, eq=False, repr=False)
class Contents:
    model: Model
    settings: Settings
    data: Observations
    run: Run
    timing: Timing
    failed: list[Any] = field(default_factory=list)
