"""A density of one series' data, for many values of the parameters."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from svjax.fitting.contents import Contents
from svjax.models.data import Data, make_data
from svjax.models.protocol import Draw, SeriesModel
from svjax.models.sv.likelihood import IRREGULAR, LARGEST_ERROR
from svjax.models.sv.own import SVWithLikelihood
from svjax.numerics.node import cast
from svjax.numerics.recursions import Scalar
from svjax.running.job import Arrays
from svjax.running.placement import Hardware, place, thread_count
from svjax.running.programs import program

Density = Callable[[SeriesModel, Draw, Data], Scalar]

_WIDEST = 16  # points that an accelerator takes at once


def densities(
    density: Density, fit: Contents[SeriesModel], series: int, points: Arrays
) -> Float[np.ndarray, " points"]:
    """On the days with trading, in float64. Like a sampler's, the program is kept."""
    data, count = fit.data.select([series], panel=False), len(next(iter(points.values())))
    arrays = data.traded(), data.X, data.offset, data.Z, data.traded_realized, data.scale
    given = fit.model, jax.tree.map(lambda each: each[0], list(arrays))
    with jax.enable_x64(True):
        shared, points = cast((given, points), float, np)
    hardware = Hardware(jax.local_devices()[:1])
    placement = place(hardware, _WIDEST, len(data.time), 8)
    rows = np.arange(-(-count // placement.batch) * placement.batch) % count
    batches = [
        {name: values[batch] for name, values in points.items()}
        for batch in rows.reshape(-1, placement.batch)
    ]
    with jax.enable_x64(True):
        compiled = program(_at_a_point, placement, shared, batches[0], density=density)
        compiled.compile(lambda: None)

    def evaluate(batch: Arrays) -> np.ndarray:
        with jax.enable_x64(True):  # which each thread has to itself
            return compiled(shared, batch)

    with ThreadPoolExecutor(thread_count(hardware, placement)) as pool:
        found = np.concatenate(list(pool.map(evaluate, batches)))[:count]
    return found + data.log_jacobian[~np.isnan(arrays[0])].sum()


def require_a_regular_law(fit: Contents[SeriesModel], series: int) -> None:
    """By a few of the draws."""
    if isinstance(fit.model, SVWithLikelihood):
        draws = {name: each[series, 0, -8:] for name, each in fit.run.parameters.items()}
        errors = densities(SVWithLikelihood.error_of_likelihood, fit, series, draws)  # type: ignore[arg-type]
        if not np.median(errors) <= LARGEST_ERROR:
            raise ValueError(f"{fit.data.subject(series)}: {IRREGULAR}")


def _at_a_point(shared: tuple[SeriesModel, list[Any]], point: Draw, *, density: Density) -> Scalar:
    model, (y, X, offset, Z, realized, scale) = shared
    data = model.prepared(make_data(y, X, offset, Z=Z, realized=realized))
    return density(model.with_scale(scale), point, data)
