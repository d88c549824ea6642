"""`load`."""

import os
from dataclasses import replace
from typing import cast

from svjax.fitting import storage
from svjax.fitting.factor.fit import FactorFit
from svjax.fitting.fit import Fit
from svjax.inputs.own.parts import Likelihoods
from svjax.inputs.own.reading import with_code
from svjax.kinds.catalog import KINDS, read_model
from svjax.models.sv.own import SVWithLikelihood


def load(path: str | os.PathLike[str], likelihood: Likelihoods | None = None) -> Fit | FactorFit:
    """Read a fit that `save` wrote, in this release or an earlier one.

    Args:
        path: of the file.
        likelihood: that of the fit, if it had one, since a file holds no code. It is needed for all
            that evaluates the law: `extend`, `filter`, forecasts, checks and comparisons.

    Returns:
        A `Fit`, or a `FactorFit`.

    Example:
        >>> fit = svjax.sample(svjax.simulate(0, 300).y)
        >>> fit.save("fit.nc")
        >>> again = svjax.load("fit.nc")
    """
    contents, findings = storage.read(path, [*KINDS, SVWithLikelihood])
    if likelihood is not None:
        if not isinstance(contents.model, SVWithLikelihood):
            raise ValueError("This fit had no Likelihood. Leave that out.")
        contents = replace(contents, model=with_code(contents.model, contents.data, likelihood))
    fit = read_model(contents.model)[1].fit(**vars(contents))
    return cast(Fit | FactorFit, fit._noted(**findings))
