"""`load`, and which class a fit is of."""

import os
from typing import Any

from svjax.fitting import storage
from svjax.fitting.contents import Contents
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit


def as_fit(contents: Contents) -> Any:
    return (FactorFit if contents.model.joint else Fit)(**vars(contents))


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `save` wrote: a `Fit`, or a `FactorFit`."""
    return as_fit(storage.read(path))
