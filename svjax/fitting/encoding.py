"""Models, labels and indexes as JSON values, so that a saved fit needs no pickle."""

import datetime
import os
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from svjax.inputs.convert.labels import plain_index
from svjax.models.laws.own import Code, Stated
from svjax.numerics import priors
from svjax.numerics.node import Node, Uncast

_PRIORS = [
    each for each in vars(priors).values() if isinstance(each, type) and issubclass(each, Node)
]


def encode_node(value: Any) -> Any:
    if isinstance(value, Stated):  # without its code
        given = {name: encode_node(prior) for name, prior in value.priors.items()}
        return {"likelihood": value.code.name, "fields": given}
    if not isinstance(value, Node):
        return None if value is None else np.asarray(value).tolist()
    fields = {name: encode_node(field) for name, field in value.fields().items()}
    return {"type": type(value).__name__, "fields": fields}


def decode_node(value: Any, models: Collection[type]) -> Any:
    if not isinstance(value, dict):
        return value
    classes = {each.__name__: each for each in (*models, *_PRIORS)}
    fields = {name: decode_node(field, models) for name, field in value["fields"].items()}
    if "likelihood" in value:
        return Stated(tuple(fields.values()), Uncast(()), Code(value["likelihood"], tuple(fields)))
    return classes[value["type"]](**fields)


def encode_label(label: Any) -> Any:
    """A label of any other type is saved as its text."""
    if isinstance(label, datetime.datetime):
        return {"timestamp": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"period": label.ordinal, "freq": label.freqstr}
    if isinstance(label, datetime.time):
        return {"time": label.isoformat()}
    label = label.item() if isinstance(label, np.generic) else label
    return label if isinstance(label, str | int | float | None) else str(label)


def decode_label(label: Any) -> Any:
    if not isinstance(label, dict):
        return label
    if "date" in label:
        return datetime.date.fromisoformat(label["date"])
    if "period" in label:
        return pd.Period(ordinal=label["period"], freq=label["freq"])
    if "time" in label:
        return datetime.time.fromisoformat(label["time"])
    return pd.Timestamp(label["timestamp"])


def encode_index(index: pd.Index) -> dict[str, Any]:
    body: dict[str, Any]
    if isinstance(index, pd.CategoricalIndex):
        body = {"kind": "categorical", "values": index.codes.tolist(), "ordered": index.ordered}
        body |= {"categories": encode_index(index.categories)}
    elif (plain := plain_index(index)) is not index:
        body = {"kind": "typed", "values": encode_index(plain), "dtype": str(index.dtype)}
    elif isinstance(index, pd.IntervalIndex):
        ends = [encode_index(end) for end in (index.left, index.right)]
        body = {"kind": "interval", "values": ends, "closed": index.closed}
    elif isinstance(index, pd.RangeIndex):
        body = {"kind": "range", "values": [index.start, index.stop, index.step]}
    elif isinstance(index, pd.PeriodIndex):
        body = {"kind": "period", "values": index.asi8.tolist(), "freq": index.freqstr}
    elif isinstance(index, pd.TimedeltaIndex):
        body = {"kind": "timedelta", "values": index.asi8.tolist(), "unit": index.unit}
    elif isinstance(index, pd.DatetimeIndex) and (index.tz is None or _zone_name(index)):
        body = {"kind": "datetime", "values": index.asi8.tolist(), "unit": index.unit}
        body |= {"zone": _zone_name(index), "regular": index.freq is not None}
    else:  # in a zone that has no name, each time keeps its own offset from UTC
        body = {"kind": "labels", "values": [encode_label(label) for label in index]}
    return body | {"name": encode_label(index.name)}


def decode_index(body: dict[str, Any]) -> pd.Index:
    kind, values = body["kind"], body["values"]
    if kind == "categorical":
        categories = decode_index(body["categories"])
        index = pd.CategoricalIndex(pd.Categorical.from_codes(values, categories, body["ordered"]))
    elif kind == "typed":
        index = decode_index(values)
        with suppress(ImportError, TypeError, ValueError, NotImplementedError):  # no pyarrow here
            index = index.astype(body["dtype"])
    elif kind == "interval":
        index = pd.IntervalIndex.from_arrays(*map(decode_index, values), closed=body["closed"])
    elif kind == "range":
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


def encode_table(table: pd.DataFrame) -> dict[str, Any]:
    columns = table.reset_index().items()
    cells = {name: [encode_label(cell) for cell in column] for name, column in columns}
    return {"index": list(table.index.names), "columns": cells}


def decode_table(body: dict[str, Any]) -> pd.DataFrame:
    columns = {name: list(map(decode_label, cells)) for name, cells in body["columns"].items()}
    return pd.DataFrame(columns).set_index(body["index"])


def _zone_name(index: pd.DatetimeIndex) -> str | None:
    """A name that gives the same local times on any machine, if there is one."""
    if index.tz is None:
        return None
    file = str(getattr(index.tz, "_filename", "")).split("zoneinfo/")[-1]  # dateutil's
    offset = datetime.timezone(index[0].utcoffset()).tzname(None)
    for name in [f"dateutil/{file}"] * (bool(file) and not os.path.isabs(file)) + [
        str(index.tz),
        offset,
    ]:
        with suppress(KeyError, ValueError, OSError, TypeError):
            local = index.tz_convert(name).tz_localize(None)
            if name != "tzlocal()" and local.equals(index.tz_localize(None)):
                return name
    return None
