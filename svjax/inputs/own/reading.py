"""From a `Likelihood`, of one series or of many, to checked observations and the model for them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from svjax.inputs.convert.labels import day_text
from svjax.inputs.observations import Observations
from svjax.inputs.own.checksum import checksums, probed, with_checksum
from svjax.inputs.own.parts import holds_likelihoods, parted
from svjax.inputs.regressors.variance import with_effects
from svjax.inputs.series.reading import DataOptions, Supplied, in_order_of_dates, require_usable
from svjax.models.kernel.own_law import require_density
from svjax.models.laws.own import IMPOSSIBLE, Stated, shape_under
from svjax.models.likelihood import Likelihood
from svjax.models.sv.own import SVWithLikelihood, refuse_with_a_likelihood


def read_likelihoods(
    given: Supplied, options: DataOptions, model: object
) -> tuple[SVWithLikelihood, Observations]:
    others = {k: v for k, v in vars(options).items() if k in ("offset", "keep_odd")}
    others |= {"zeros": None if options.zeros == "auto" else options.zeros}
    refuse_with_a_likelihood({"X": given.X, "realized": given.realized, **others})
    stated, y, rest = parted(given.y)
    data, given = in_order_of_dates(given._replace(y=y, X=rest))
    rest = None if rest is None else np.asarray(given.X)  # in that order too
    data = replace(data, given_X=rest, in_percent=options.in_percent)
    data = replace(data, checksum=checksums(stated, data), differences=bool(options.differences))
    require_usable(data, options.missing)
    found = SVWithLikelihood.of(model, with_checksum(stated, data))
    if sum(found.vectors.values()) + len(stated.priors) >= len(data.time):
        raise ValueError(f"The Likelihood has too many parameters for {len(data.time)} days.")
    _require_density(found, data)
    return found, with_effects(
        replace(data, own_vectors=found.vectors), given.Z, found.fixed(), True
    )


def with_code(model: SVWithLikelihood, data: Observations, given: Any) -> SVWithLikelihood:
    """A saved fit's model, with its functions back. The data and the priors stay the fit's."""
    if not holds_likelihoods(given):
        raise TypeError(f"Pass the fit's Likelihood; got {type(given).__name__}.")
    saved = model.likelihood
    if (stated := _as_the_fits(parted(given)[0], saved, data, data.checksum)) is None:
        raise ValueError(
            f"This Likelihood gives other densities than {saved.code.name} did for the fit. Pass "
            "the same function, arguments and parameters, with data of the same form."
        )
    return model.unchecked(likelihood=with_checksum(stated, data))


def later_days(stated: Stated, data: Observations, given: Any) -> tuple[Any, np.ndarray | None]:
    """y, and the rest of the data, for new days: as a `Likelihood` holds them, or within one."""
    if not holds_likelihoods(given):
        if not stated.layout.width and not isinstance(given, Mapping | tuple):
            return given, None
        code, arguments = stated.code, stated.arguments.values
        by_name = data.panel and isinstance(given, Mapping) and set(data.names) <= set(given)

        def wrapped(days: PyTree) -> Likelihood:
            return Likelihood(code.log_density, days, *arguments, **stated.priors)  # type: ignore[arg-type]

        given = {name: wrapped(given[name]) for name in data.names} if by_name else wrapped(given)
    new, y, rest = parted(given)
    if (new.layout.tree, new.layout.shapes) != (stated.layout.tree, stated.layout.shapes):
        raise ValueError("The new days' data must have the form of the fit's data.")
    new = replace(new, code=replace(new.code, layout=stated.layout))
    if _as_the_fits(new, stated, data, checksums(stated, data)) is None:
        raise ValueError("The new days need the fit's own function, arguments and parameters.")
    if rest is None or not data.panel or not isinstance(y, pd.DataFrame):
        return y, rest
    order = y.columns.get_indexer(data.names)  # one that is absent is refused with y
    return y, rest[order]


def _require_density(model: SVWithLikelihood, data: Observations) -> None:
    stated, labels = model.likelihood, [day_text(day) for day in data.index]
    for series, y in enumerate(data.values):
        found = probed(stated, data, series)
        varies = np.ptp(np.where(found > IMPOSSIBLE, found, found.max(axis=0)), axis=0) > 0
        if (lost := np.isnan(y) & varies & (stated.layout.width > 0)).any():
            raise ValueError(
                f"{data.subject(series)}: the first number of a day is its y, and NaN there marks "
                f"the day as missing. But {labels[lost.argmax()]} has other data that count. Put a "
                "number there, with a flag for log_density, or put another array first."
            )
        if series == 0 or (found.max(axis=0) <= IMPOSSIBLE)[~np.isnan(y)].any():
            days = stated.layout.joined(y, None if data.given_X is None else data.given_X[series])
            with jax.enable_x64(True):
                named = [f"{label} of {data.names[series]!r}" for label in labels]
                require_density(model, days, y, named if data.panel else labels)


def _as_the_fits(new: Stated, old: Stated, data: Observations, expected: Any) -> Stated | None:
    """With the fit's priors; None if it is another law."""
    width = 0 if data.given_X is None else data.given_X.shape[-1]
    if new.layout.width != width or _shapes(new) != _shapes(old):
        return None
    new = replace(new, given=tuple(old.priors[name] for name in new.priors))
    return new if np.allclose(checksums(new, data), expected, 1e-7, 1e-7) else None


def _shapes(stated: Stated) -> dict[str, tuple[int, ...]]:
    return {name: shape_under(prior) for name, prior in stated.priors.items()}
