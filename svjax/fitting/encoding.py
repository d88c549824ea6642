"""Models, labels and indexes as JSON values, so that a saved fit needs no pickle."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from svjax.models.catalog import MODELS
from svjax.numerics import priors
from svjax.numerics.node import Node

_NODES = {
    kind.__name__: kind
    for kind in (*MODELS, *vars(priors).values())
    if isinstance(kind, type) and issubclass(kind, Node)
}


def encode_node(value: Any) -> Any:
    if not isinstance(value, Node):
        return None if value is None else np.asarray(value).tolist()
    fields = {name: encode_node(field) for name, field in value.fields().items()}
    return {"type": type(value).__name__, "fields": fields}


def decode_node(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return _NODES[value["type"]](**{k: decode_node(field) for k, field in value["fields"].items()})


def encode_label(label: Any) -> Any:
    """A label of any other type is saved as its text."""
    if isinstance(label, datetime.datetime):
        return {"timestamp": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def decode_label(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    if "date" in label:
        return datetime.date.fromisoformat(label["date"])
    return pd.Timestamp(label["timestamp"])


def encode_index(index: pd.Index) -> dict[str, Any]:
    body: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        body = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.PeriodIndex):
        body = {"kind": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    elif isinstance(index, pd.TimedeltaIndex):
        body = {"kind": "timedelta", "values": index.asi8.tolist(), "unit": index.unit}
    elif isinstance(index, pd.DatetimeIndex):
        body = {"kind": "datetime", "values": index.asi8.tolist(), "unit": index.unit}
        body |= {"zone": _zone_name(index), "regular": index.freq is not None}
    else:
        body = {"kind": "labels", "values": [encode_label(label) for label in index]}
    return body | {"name": encode_label(index.name)}


def decode_index(body: dict[str, Any]) -> pd.Index:
    kind, values = body["kind"], body["values"]
    if kind == "range":
        index = pd.RangeIndex(*values)
    elif kind == "period":
        index = pd.PeriodIndex.from_ordinals(values, freq=body["freq"])
    elif kind == "timedelta":
        index = pd.TimedeltaIndex(np.array(values, f"timedelta64[{body['unit']}]"))
    elif kind == "datetime":
        index = pd.DatetimeIndex(np.array(values, f"datetime64[{body['unit']}]"))
        index = index.tz_localize("UTC").tz_convert(body["zone"]) if body["zone"] else index
        index = pd.DatetimeIndex(index, freq="infer") if body["regular"] else index
    else:
        index = pd.Index([decode_label(label) for label in values])
    return index.rename(decode_label(body["name"]))


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """UTC stands in for a zone that has no portable name; the instants are the same."""
    if index.tz is None:
        return None
    try:
        index[:1].tz_convert(str(index.tz))
    except (KeyError, ValueError):
        return "UTC"
    return str(index.tz)
