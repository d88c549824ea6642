"""`load`."""

import os
from typing import cast

from svjax.fitting import storage
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.kinds.catalog import KINDS, read_model


def load(path: str | os.PathLike[str]) -> Fit | FactorFit:
    """Read a fit that `save` wrote, in this release or an earlier one.

    Args:
        path: of the file.

    Returns:
        A `Fit`, or a `FactorFit`.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> fit.save("fit.nc")
        >>> again = svjax.load("fit.nc")
    """
    contents = storage.read(path, KINDS)
    return cast(Fit | FactorFit, read_model(contents.model)[1].fit(**vars(contents)))
