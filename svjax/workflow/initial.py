"""The starting values that a user gives to `sample`."""

from collections.abc import Mapping

import numpy as np

from svjax.inputs.convert.arrays import Table, as_floats
from svjax.inputs.observations import Observations
from svjax.running.job import Arrays
from svjax.workflow.fitter import Fitter


def read_initial(
    initial: Mapping[str, Table] | None, fitter: Fitter, data: Observations, models: int
) -> Arrays:
    """Each value with the leading axes (series, chain), for data that are fitted as `models`."""
    if not isinstance(initial, Mapping | None):
        raise TypeError(f"initial must be a dict, such as {{'phi': 0.95}}; got {initial!r}.")
    start = {
        name: as_floats(value, f"initial[{name!r}]") for name, value in (initial or {}).items()
    }
    fitter.validate(data, start)
    series = (models,) if data.panel and models == len(data.names) else ()
    for name, value in start.items():
        own = fitter.model.start_shapes(data.sizes).get(name, ())
        shape = (fitter.settings.chains, *series, *own)
        if value.shape == (*own, *series) != (*series, *own):  # laid out like y
            value = value.T
        if value.shape != shape[len(shape) - value.ndim :] or not np.isfinite(value).all():
            raise ValueError(
                f"initial[{name!r}] must be finite, with the shape {shape} or its last axes; "
                f"got shape {value.shape}."
            )
        value = np.broadcast_to(value, shape)
        start[name] = np.swapaxes(value, 0, 1) if series else value[None]
    return start
