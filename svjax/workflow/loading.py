"""`load`."""

import os
from typing import cast

from svjax.fitting import storage
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.kinds.catalog import KINDS, read_model


def load(path: str | os.PathLike[str]) -> Fit | FactorFit:
    """Read a fit that `save` wrote: a `Fit`, or a `FactorFit`."""
    contents = storage.read(path, KINDS)
    return cast(Fit | FactorFit, read_model(contents.model)[1].fit(**vars(contents)))
