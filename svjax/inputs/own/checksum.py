"""How a fit knows its function again, though no file holds any code."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from svjax.inputs.observations import Observations
from svjax.models.laws.own import OwnLaw, Stated, shape_under
from svjax.numerics.priors import Fixed

_PROBES = np.array([-20.0, -5, 0, 5, 20])  # of h; a saved checksum rests on them


def checksums(stated: Stated, data: Observations) -> Float[np.ndarray, " series"]:
    return np.array(
        [
            np.arcsinh(probed(stated, data, series)).sum(where=~np.isnan(y))
            for series, y in enumerate(data.values)
        ]
    )


def with_checksum(stated: Stated, data: Observations) -> Stated:
    return replace(stated, code=replace(stated.code, checksum=f"{np.sum(data.checksum):.9g}"))  # type: ignore[arg-type]


def probed(stated: Stated, data: Observations, series: int) -> Float[np.ndarray, "probes n"]:
    """Each day's log density at a few values of h, and at one of the parameters."""

    def probe(name: str, prior: Any) -> np.ndarray:
        if isinstance(prior, Fixed):
            return np.asarray(prior.value)
        shape = shape_under(prior)
        return 0.2 + 0.1 * np.sin(sum(name.encode()) + np.arange(np.prod(shape))).reshape(shape)

    law = OwnLaw(stated, {name: probe(name, prior) for name, prior in stated.priors.items()})
    law = law.given(None if data.given_X is None else data.given_X[series])
    return law.log_density(law.at(data.values[series], _PROBES[:, None]))
