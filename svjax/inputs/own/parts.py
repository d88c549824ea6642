"""A `Likelihood` of one series or of many, parted into its law, its y, and its other numbers."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.arguments.frames import as_pandas
from svjax.inputs.convert.labels import flat_labels
from svjax.models.kernel.own_law import ones_for, state_law, trace_a_day
from svjax.models.laws.layout import Layout
from svjax.models.laws.own import Stated
from svjax.models.likelihood import Likelihood, is_a_list_of_numbers
from svjax.numerics.node import cast

Likelihoods = Likelihood | Mapping[Any, Likelihood]


def holds_likelihoods(y: object) -> bool:
    parts = y.values() if isinstance(y, Mapping) else y if isinstance(y, list | tuple) else [y]
    return any(isinstance(each, Likelihood) for each in parts)


@jax.enable_x64(True)
def parted(given: Any) -> tuple[Stated, Any, Float[np.ndarray, "series n k"] | None]:
    """The law; y, with its labels; and the rest of each day's numbers."""
    panel, by_name = _by_series(given)
    first = next(iter(by_name.values()))
    for name, other in by_name.items():
        if not _are_alike(first, other):
            raise ValueError(
                f"The Likelihood of {name!r} differs from the first in more than its numbers. All "
                "need the same functions, arguments, priors and days; NaN marks a missing day."
            )
    stated = state_law(first)
    kinds = zip(*(Layout.of(each.data).kinds for each in by_name.values()), strict=True)
    layout = replace(
        stated.layout,
        first=_place_of_y(first),
        kinds=tuple("f" if "f" in each else each[0] for each in kinds),
    )
    if "c" in layout.kinds:
        raise TypeError("A fit holds real numbers. Pass the real and imaginary parts apart.")
    split = [layout.split(each.data) for each in by_name.values()]
    y, rest = map(np.stack, zip(*split, strict=True))
    table = pd.DataFrame(y.T, _index(first), pd.Index(list(by_name), object, tupleize_cols=False))
    stated = cast(replace(stated, code=replace(stated.code, layout=layout)), float, np)
    return stated, table if panel else table.iloc[:, 0], rest if layout.width else None


def _are_alike(first: Likelihood, other: Likelihood) -> bool:
    ours, theirs = (
        (jax.tree.structure(each), each.priors, len(ones_for(each)), Layout.of(each.data).shapes)
        for each in (first, other)
    )
    pairs = zip(*(jax.tree.leaves(each.arguments) for each in (first, other)), strict=True)
    same = ours == theirs and all(np.array_equal(a, b, equal_nan=True) for a, b in pairs)
    return same and _index(other).equals(_index(first))


def _by_series(given: Any) -> tuple[bool, dict[Hashable, Likelihood]]:
    """Also whether it is a panel. A table is one if the function gives a number for each column."""
    if not isinstance(given, Likelihood):
        found = dict(given) if isinstance(given, Mapping) else dict(enumerate(given))
        if not all(isinstance(each, Likelihood) for each in found.values()):
            raise TypeError("If one series is a Likelihood, each must be.")
        return True, found
    days, arrays = len(ones_for(given)), _labelled(given)
    shape: tuple[int, ...] = getattr(trace_a_day(given, float)[1], "shape", ())
    by_series = [len(shape) == 1 and np.shape(each) == (days, *shape) for each in arrays]
    if not any(by_series):
        name = getattr(arrays[_place_of_y(given)], "name", None)
        return False, {flat_labels(pd.Index([name], object, tupleize_cols=False))[0]: given}
    tables = [pd.DataFrame(each) for each in compress(arrays, by_series)]
    named = [each for each in tables if not each.columns.equals(pd.RangeIndex(shape[0]))] or tables
    if not all(each.columns.equals(named[0].columns) and each.columns.is_unique for each in named):
        raise ValueError("The tables in the data need the same columns, each with its own name.")

    def column(number: int) -> Likelihood:
        own = iter(each.iloc[:, number] for each in tables)
        leaves = [next(own) if flag else each for each, flag in zip(arrays, by_series, strict=True)]
        data = jax.tree.unflatten(jax.tree.structure(given.data), leaves)
        if isinstance(given.labelled, Mapping):
            data = {key: data[key] for key in given.labelled}
        return Likelihood(
            given.log_density, data, *given.arguments, draw=given.draw, **given.priors
        )

    return True, {name: column(i) for i, name in enumerate(flat_labels(named[0].columns))}


def _labelled(given: Likelihood) -> list[Any]:
    """Its arrays as they were given, in JAX's order."""
    data = given.data if given.labelled is None else given.labelled
    return [as_pandas(each) for each in jax.tree.leaves(data, is_a_list_of_numbers)]


def _index(given: Likelihood) -> pd.Index:
    found = [each.index for each in _labelled(given) if isinstance(each, pd.Series | pd.DataFrame)]
    found = [each for each in found if not each.equals(pd.RangeIndex(len(each)))]
    if not all(each.equals(found[0]) for each in found):
        raise ValueError("The tables in the data of a Likelihood have other dates. Align them.")
    return found[0] if found else pd.RangeIndex(len(ones_for(given)))


def _place_of_y(given: Likelihood) -> int:
    """Of the array called y; or else of the first with one number a day; or else of the first."""
    listed = list(given.labelled) if isinstance(given.labelled, Mapping) else []
    ranks = []
    for path, array in jax.tree.leaves_with_path(given.data):
        key = getattr(path[0], "key", None) if path else None
        ranks.append((key != "y", np.ndim(array) > 1, listed.index(key) if key in listed else 0))
    return ranks.index(min(ranks))
