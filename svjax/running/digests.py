"""Names for a program: by what it computes, and by the recipe that would trace it."""

import dataclasses
import hashlib
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.stages import Traced
from jax.tree_util import PyTreeDef

from svjax.running import sources


def of_trace(traced: Traced) -> str:
    """Of what a function computes, on any machine."""
    text = re.sub(r"\b\d{13,}\b", "", traced.lower().as_text())  # a callback's address
    constants = b"".join(each.tobytes() for each in _constants(traced.jaxpr))
    return hashlib.sha256(text.encode() + constants).hexdigest()


def of_recipe(*parts: object) -> str:
    """Of all that decides a trace. Raises TypeError if a part may hold code that is not svjax's."""
    versions = np.__version__, jax.__version__, jaxlib.__version__, sys.version
    about = _spelled(parts), sources.digest(), versions, jax_settings()
    return hashlib.sha256(repr(about).encode()).hexdigest()


def jax_settings() -> str:
    """As this thread sees them, but for those of the cache, which come and go."""
    settings = sorted(each for each in jax.config.values.items() if "cache" not in each[0])
    return repr((settings, jax.sharding.get_abstract_mesh(), jax.device_count()))


def _spelled(part: Any) -> object:
    """In plain values, whose text is the same in every process and leaves nothing out."""
    if part is None or type(part) in (bool, int, float, str):
        return part
    if type(part) in (tuple, list):
        return [_spelled(each) for each in part]
    if isinstance(part, np.dtype):
        return part.str
    if isinstance(part, jax.Device):
        return part.id, part.device_kind, part.client.platform_version
    if isinstance(part, PyTreeDef):
        return _spelled([part.node_data(), part.children()])
    if isinstance(part, type | FunctionType):
        module, name = part.__module__, part.__qualname__
        if module.partition(".")[0] in ("svjax", "builtins") and "<" not in name:
            return module, name
    elif dataclasses.is_dataclass(part):
        return _spelled([type(part), *vars(part).items()])
    raise TypeError(f"Only a trace can tell what {type(part).__name__} does.")


def _constants(jaxpr: Any) -> Iterator[np.ndarray]:
    """The arrays that a function closes over. Newer JAX leaves them out of the program's text."""
    from jax.extend import core

    inner = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [*inner.outvars, *(atom for equation in inner.eqns for atom in equation.invars)]
    literals = [atom.val for atom in atoms if isinstance(atom, core.Literal)]
    for value in [*getattr(jaxpr, "consts", ()), *literals]:
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
            value.dtype, jax.dtypes.prng_key
        )
        yield np.asarray(jax.random.key_data(value) if is_key else value)
    for equation in inner.eqns:
        for each in core.jaxprs_in_params(equation.params):
            yield from _constants(each)


@cache
def of_processor() -> str:
    """Of its model and instruction sets; or else of the host's name, since homes may be shared."""
    lines = []
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0].splitlines()
        lines = [x for x in first if x.startswith(("model", "flags", "Features", "CPU ", "isa"))]
    about = platform.machine(), lines or (platform.processor(), platform.node())
    return hashlib.sha256(repr(about).encode()).hexdigest()[:16]
