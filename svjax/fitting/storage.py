"""Fits as netCDF files. docs/files.md describes the format."""

import errno
import json
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from svjax.fitting import encoding
from svjax.fitting.contents import Contents
from svjax.inputs.observations import Observations
from svjax.inputs.series.reading import is_in_percent
from svjax.inputs.series.repeats import Found
from svjax.running import migration
from svjax.running.files import PatientFile, replacing
from svjax.running.job import Arrays, Run, Settings, Timing

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 3
_VERSION_KEY = "svjax_format_version"
# The group for each part of a run, and the names of its axes after (series, chain).
_GROUPS = {
    "posterior": ("draw",),
    "forecast_origin": ("draw",),
    "sample_stats": ("draw",),
    "latent": ("draw",),
    "chains": (),
}
_DATA = {
    "values": ("series", "row"),
    "positions": ("series",),
    "given_X": ("design", "row", "coef"),
    "given_Z": ("variance_design", "row", "effect"),
    "offset": ("series",),
    "reach": ("series", "row"),
    "stale": ("series", "row"),
    "given_realized": ("series", "row"),
    "measure_power": ("series",),
    "uses_X": ("series", "coef"),
    "uses_Z": ("series", "effect"),
    "spans": ("series", "row"),
    "odd": ("series", "row"),
    "odd_kind": ("series", "row"),
    "centre": ("series",),
    "checksum": ("series",),
}
_FLAGS = "stale", "uses_X", "uses_Z"  # netCDF has no booleans
_NOTES = (
    "reading",
    "in_percent",
    "differences",
    "calendar",
    "level",
    "spanned",
    "sets_aside",
    "own_vectors",
)


def save(fit: Contents, path: str | os.PathLike[str], last_axes: Mapping[str, str]) -> None:
    """`last_axes` names the axis after the draws, for the arrays that have one."""
    import xarray as xr

    def named(name: str, array: np.ndarray, axes: tuple[str, ...]) -> tuple[str, ...]:
        own = [last_axes[name]] if name in last_axes else [f"{name}_{i}" for i in range(3)]
        return ("series", "chain", *axes, *own)[: array.ndim]

    groups = {
        group: xr.Dataset({name: (named(name, a, axes), a) for name, a in arrays.items()})
        for (group, axes), arrays in zip(_GROUPS.items(), fit.run, strict=True)
    }
    data = {name: (axes, getattr(fit.later or fit.data, name)) for name, axes in _DATA.items()}
    groups["data"] = xr.Dataset(
        {
            name: (axes, array.astype(np.uint8) if name in _FLAGS else array)
            for name, (axes, array) in data.items()
            if array is not None
        }
    )
    header = np.frombuffer(json.dumps(_header(fit)).encode(), np.uint8)
    groups["/"] = xr.Dataset({"header": ("byte", header)}, attrs={_VERSION_KEY: FORMAT_VERSION})
    for group in groups.values():
        for variable in group.data_vars.values():
            variable.encoding = {"fletcher32": bool(variable.size), "_FillValue": None}
    with replacing(path) as temporary, PatientFile(temporary) as file:
        xr.DataTree.from_dict(groups).to_netcdf(file, engine="h5netcdf")


def read(path: str | os.PathLike[str], models: Collection[type]) -> tuple[Contents, dict[str, Any]]:
    """Also gives what had been found of the draws, by the name of the fit's attribute."""
    import xarray as xr

    path = Path(path).expanduser()
    version, options = None, {"engine": "h5netcdf", "decode_cf": False, "phony_dims": "sort"}
    with open(path, "rb") as file:  # given a name, HDF5 would ask for a lock that another may hold
        try:
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                file.seek(0)
                with xr.open_datatree(file, **options) as tree:  # type: ignore[arg-type]
                    version = tree.attrs.get(_VERSION_KEY)
                    if version in range(1, FORMAT_VERSION + 1):
                        return _read(tree, models)
        except (OSError, KeyError, ValueError, TypeError, RuntimeError, OverflowError) as error:
            if getattr(error, "errno", None) not in (None, errno.EINVAL):  # the system's fault
                raise
            raise ValueError(
                f"{path} is truncated or damaged. Copy it again, or save the fit again."
            ) from error
    if version is None:
        raise ValueError(f"{path} is not a saved svjax fit. Give a file that Fit.save wrote.")
    raise ValueError(
        f"{path} has format version {version}, from a newer svjax; this one reads up to "
        f"{FORMAT_VERSION}. Upgrade svjax."
    )


def _header(fit: Contents) -> dict[str, Any]:
    data = fit.later or fit.data
    labels = {"names": data.names, "coef": data.coef, "effects": data.effects, "failed": fit.failed}
    return {
        "model": encoding.encode_node(fit.model),
        "settings": fit.settings.as_saved(),
        "timing": fit.timing._asdict(),
        "index": encoding.encode_index(data.index),
        "panel": data.panel,
        "lags": data.lags,
        **{name: getattr(data, name) for name in _NOTES},
        "source": fit.source,
        "choice": fit.choice,
        "later": len(data.index) - len(fit.data.index),
        "findings": _findings(vars(fit)),
        **{key: [encoding.encode_label(label) for label in some] for key, some in labels.items()},
    }


def _read(tree: "xr.DataTree", models: Collection[type]) -> tuple[Contents, dict[str, Any]]:
    def arrays(group: str) -> Arrays:
        return {str(name): variable.values for name, variable in tree[group].data_vars.items()}

    header = json.loads(arrays("/")["header"].tobytes())
    names, coef, effects, failed = (
        [encoding.decode_label(label) for label in header.get(key, [])]
        for key in ("names", "coef", "effects", "failed")
    )
    given: dict[str, Any] = {name: header[name] for name in _NOTES if name in header}
    given |= {k: a.astype(bool) if k in _FLAGS else a for k, a in arrays("data").items()}
    data = Observations(
        index=encoding.decode_index(header["index"]),
        names=names,
        panel=header["panel"],
        lags=header["lags"],
        coef=coef,
        effects=effects,
        **given,
    )
    if "reading" not in header:
        data = data.with_repeats()
    elif data.reach is not None:  # a file may hold the verdict that its reading overrules
        data = data.with_verdict(Found(data.reach, data.is_stale))
    model, version = encoding.decode_node(header["model"], models), tree.attrs[_VERSION_KEY]
    settings = Settings(**migration.settings(header["settings"], version, model))
    run, timing = Run(*map(arrays, _GROUPS)), Timing(**header["timing"])
    run = run._replace(chains=migration.completed(run.chains))
    if version < 3:
        data = _in_the_users_terms(data, header.get("source") or {})
        model = model if coef else migration.without_first_beta(model)
    later, notes = None, (header.get("source"), header.get("choice", ""))
    if days := header.get("later"):
        later, data = data, data.without_last(days)
        data = data if data.reach is None else data.with_verdict(Found(data.reach, data.is_stale))
    findings = header.get("findings", {})
    findings |= {k: encoding.decode_table(v) for k, v in findings.items() if isinstance(v, dict)}
    return Contents(model, settings, data, run, timing, failed, *notes, later), findings


def _findings(known: Mapping[str, Any]) -> dict[str, Any]:
    """They take seconds to find, and a daily job needs them each day."""
    found = {name: known[name] for name in ("converged", "modes") if name in known}
    return found | (
        {"_checks": encoding.encode_table(known["_checks"])} if "_checks" in known else {}
    )


def _in_the_users_terms(data: Observations, source: dict[str, Any]) -> Observations:
    """Before format 3 the command subtracted the means, and y was in fractions unless stated."""
    means = source.pop("means", {})
    if any(centre := [means.get(name, 0.0) for name in data.names]):
        data = data.with_centre(np.array(centre))
    if data.in_percent or source.get("options", {}).get("positive"):
        return data
    return replace(data, in_percent=is_in_percent(data))
