"""A density of one series' data, for many values of the parameters."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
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
from svjax.running.narrowing import halved_if_out_of_memory, width_that_fits
from svjax.running.placement import Hardware, Placement, place, thread_count
from svjax.running.programs import Program, program

Density = Callable[[SeriesModel, Draw, Data], Scalar]

_WIDEST = 16  # points that an accelerator takes at once
_ADVICE = "Load the fit in a process with JAX_PLATFORMS=cpu, where this needs little."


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

    def narrow(width: int) -> Placement:
        nonlocal placement
        placement = place(replace(hardware, batch_size=width), _WIDEST, len(data.time), 8)
        return placement

    while True:
        with halved_if_out_of_memory(placement, narrow, "point(s)", _ADVICE):
            rows = np.arange(-(-count // placement.batch) * placement.batch) % count
            batches = [
                {name: values[batch] for name, values in points.items()}
                for batch in rows.reshape(-1, placement.batch)
            ]
            with jax.enable_x64(True):
                compiled = program(_at_a_point, placement, shared, batches[0], density=density)
                compiled.compile(lambda: None)
            if (width := width_that_fits(placement, [compiled])) < placement.width:
                narrow(width)
                continue
            with ThreadPoolExecutor(thread_count(hardware, placement)) as pool:
                found = list(pool.map(partial(_in_float64, compiled, shared), batches))
            return np.concatenate(found)[:count] + data.log_jacobian[~np.isnan(arrays[0])].sum()


def _in_float64(compiled: Program, *arguments: Any) -> np.ndarray:
    with jax.enable_x64(True):  # which each thread has to itself
        return compiled(*arguments)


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
