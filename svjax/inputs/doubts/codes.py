"""Numbers that stand for a missing value, such as -99.99."""

from collections.abc import Callable, Iterable
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from svjax.inputs.warning import DataWarning, warn
from svjax.models.repeats import is_usual

Kind = Literal["returns", "levels", "changes"]

_LONG = [-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.99, -99999]
# Each kind's codes, and how many times the usual size they must be. -66 basis points are real.
_CODES: dict[Kind, tuple[list[float], int]] = {
    "returns": ([-0.9999, -66, -77, -88, -99, *_LONG], 10),
    "levels": ([-99, *_LONG], 10),
    "changes": (_LONG, 100),
}


def is_code(values: Float[np.ndarray, " n"], kind: Kind = "returns") -> Bool[np.ndarray, " n"]:
    """Only where the other values could not have given it: they are far smaller, or positive."""
    if not (found := values < -0.99).any():
        return found
    codes, times = _CODES[kind]
    found[found] = np.isclose(values[found, None], codes, rtol=1e-6, atol=0).any(axis=1)
    others = values[~found & np.isfinite(values)]
    if not found.any() or not others.size or (others.size > 1 and others.min() > 0):
        return found
    others = others[is_usual(others, np.isfinite(others))]
    return found & (values < min(-times * np.abs(others).mean(), 2 * np.quantile(others, 0.001)))


def blank_codes(
    columns: Iterable[np.ndarray], subject: Callable[[int], str], kind: Kind = "returns"
) -> None:
    """Put NaN in their place, and warn once."""
    subjects, codes = [], []
    for position, values in enumerate(columns):
        if (found := is_code(values, kind)).any():
            subjects.append(subject(position))
            codes.extend(values[found])
            values[found] = np.nan
    if codes:
        more = f" and {len(subjects) - 1} more" * (len(subjects) > 1)
        shown = ", ".join(f"{code:g}" for code in np.unique(codes))
        warn(
            f"{subjects[0]}{more}: {shown} is a code for no value, so {len(codes)} value(s) are "
            "taken as missing.",
            DataWarning,
        )
