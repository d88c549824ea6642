"""The names of series and days: as text, and as a plain index."""

from collections.abc import Sequence
from typing import Any

import pandas as pd


def listing(labels: Sequence[Any], most: int = 8) -> str:
    shown = ", ".join(map(repr, labels[:most]))
    return shown if len(labels) <= most else f"{shown} and {len(labels) - most} more"


def day_text(label: Any) -> str:
    midnight = isinstance(label, pd.Timestamp) and label == label.normalize()
    return str(label.date() if midnight else label)


def flat_labels(labels: pd.Index) -> list[Any]:
    return [" / ".join(map(str, x)) if isinstance(x, tuple) else x for x in labels.tolist()]


def is_dated(index: pd.Index) -> bool:
    if index.inferred_type == "string":
        return bool(index.str.match(r"\d{4}-\d\d-\d\d").all())
    return index.inferred_type in ("datetime64", "datetime", "date", "period")
