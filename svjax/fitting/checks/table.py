"""Findings as a table, with a bar for each that allows for how many there are."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

LEVEL = 0.02  # the chance that a right model fails any check; under 5%, as the tests are asymptotic
FEWEST_DAYS = 20
CONVERGENCE = "convergence"
_MOST_NAMED = 4


class ModelWarning(UserWarning):
    """The model does not suit the data, so a figure may be wrong.

    Example:
        >>> import warnings
        >>> warnings.simplefilter("error", svjax.ModelWarning)
    """


class Finding(NamedTuple):
    check: str
    found: float
    expected: float
    p_value: float  # NaN if there are too few days
    finding: str
    advice: str


def two_sided(z: Any) -> Any:
    """The p-value of each standard normal statistic."""
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))


def check_table(rows: Sequence[tuple[Hashable, Finding]], *, by_series: bool) -> pd.DataFrame:
    """Each kind of check gets an equal part of the level, and shares it out among its rows."""
    names, findings = zip(*rows, strict=True)
    table = pd.DataFrame(findings)
    counts = Counter(table["check"])
    table.insert(4, "threshold", LEVEL / len(counts) / table["check"].map(counts))
    table.insert(5, "passed", table["p_value"] >= table["threshold"])
    untested = f"Not tested: there are under {FEWEST_DAYS} observations."
    table["finding"] = table["finding"].mask(table["p_value"].isna(), untested)
    table["advice"] = table["advice"].mask(table["passed"] | table["p_value"].isna(), "")
    series = pd.Index(names, name="series", tupleize_cols=False)
    return table.set_index([series, "check"] if by_series else "check")


def with_convergence(table: pd.DataFrame, converged: bool) -> pd.DataFrame:
    """Chains that have not converged fail a check of their own, since all others rest on them."""
    if converged:
        return table
    finding = "The chains have not converged, so neither the figures nor the other checks count."
    row = np.nan, np.nan, 0.0, LEVEL, False, finding, "Raise burnin and draws, or pass ess=1000."
    label = pd.Index([("all", CONVERGENCE) if table.index.nlevels > 1 else CONVERGENCE])
    return pd.concat(
        [table, pd.DataFrame([row], label.set_names(table.index.names), table.columns)]
    )


def failures(table: pd.DataFrame) -> pd.DataFrame:
    """A check that could not be made has neither passed nor failed."""
    return table[table["p_value"] < table["threshold"]]


def failures_in_words(table: pd.DataFrame) -> dict[str, str]:
    """A paragraph for each check that fails, with the clearest cases first."""
    paragraphs = {}
    for check, rows in failures(table).groupby(level="check", sort=False):
        shown = rows.sort_values("p_value", kind="stable").head(_MOST_NAMED)
        more = [f"And {len(rows) - len(shown)} more."] * (len(rows) > len(shown))
        paragraphs[check] = " ".join([*shown["finding"], *more, *shown["advice"].unique()])
    return paragraphs
