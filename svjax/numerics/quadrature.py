"""Nodes for an integral against the standard normal law, whatever shape the integrand has."""

from typing import Any

import numpy as np

from svjax.numerics.namespace import namespace

_REACH = 6.5  # sds


def fanned_nodes(centre: Any, spread: Any, count: int, offset: Any = 0.5) -> tuple[Any, Any]:
    """Scores along a new first axis, and the logs of their weights.

    They lie close within `spread` of `centre`, and fan out to cover the whole law: the trapezoidal
    rule under a sinh. With an `offset` that is uniform from 0 to 1, it has no bias.
    """
    xp = namespace(centre, spread)
    ends = (
        xp.minimum(centre - _REACH * spread, -_REACH),
        xp.maximum(centre + _REACH * spread, _REACH),
    )
    low, high = (xp.arcsinh((end - centre) / (2 * spread)) for end in ends)
    places = xp.asarray(np.arange(count).reshape(-1, *[1] * low.ndim), low.dtype) + offset
    u = low + places * (width := (high - low) / count)
    score = centre + 2 * spread * xp.sinh(u)
    log_normal = -(score**2 + float(np.log(2 * np.pi))) / 2
    return score, xp.log(2 * spread * xp.cosh(u) * width) + log_normal
