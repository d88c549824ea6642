"""The two names of a kept program: by what it is, and by the recipe that would trace it.

Both rest on parts of JAX that may change. Those are imported where the cache catches a failure.
"""

import dataclasses
import hashlib
import os
import platform
import re
import sys
from collections.abc import Iterator, Sequence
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


def of_program(
    traced: Traced, text: str, options: object, devices: Sequence[jax.Device]
) -> str | None:
    """Of all that decides the machine code; None if that is for this process alone."""
    if "callback" in text:  # which is an address
        return None
    about = options, _spelled(devices), _signature(traced.jaxpr), _environment()
    digest = hashlib.sha256(f"{text}{about}".encode())
    for constant in _constants(traced.jaxpr):
        digest.update(constant.tobytes())
    return digest.hexdigest()


def of_trace(traced: Traced) -> str:
    """Of what a function computes, on any machine."""
    text = re.sub(r"\b\d{13,}\b", "", traced.lower().as_text())  # a callback's address
    constants = b"".join(each.tobytes() for each in _constants(traced.jaxpr))
    return hashlib.sha256(text.encode() + constants).hexdigest()


def of_recipe(*parts: object) -> str:
    """Of all that decides a trace. Raises TypeError if a part may hold code that is not svjax's."""
    about = _spelled(parts), sources.digest(), np.__version__, jax_settings(), _environment()
    return hashlib.sha256(repr(about).encode()).hexdigest()


def jax_settings() -> str:
    """As this thread sees them."""
    mesh = jax.sharding.get_abstract_mesh()
    return repr((sorted(jax.config.values.items()), mesh, jax.device_count()))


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


def _signature(closed: Any) -> list[tuple[str, bool]]:
    """Each argument's type, and whether it is used. The text shows only those that are."""
    from jax.interpreters.partial_eval import dce_jaxpr

    _, used = dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals))
    return list(zip(map(str, closed.in_avals), used, strict=True))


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


def _environment() -> list[object]:
    """What decides the machine code, beside the program and the options."""
    names = ("jax_disable_most_optimizations", "jax_optimization_level", "jax_memory_fitting_level")
    settings = [jax.config.values.get(name) for name in names]
    versions = jax.__version__, jaxlib.__version__, sys.version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    return [versions, settings, flags, _processor()]


@cache
def _processor() -> list[str]:
    """Its model and instruction sets; or else the host's name, since homes may be shared."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        first = file.read(2**14).split("\n\n")[0].splitlines()
        wanted = ("model", "flags", "Features", "CPU ", "isa")
        if lines := [line for line in first if line.startswith(wanted)]:
            return [platform.machine(), *lines]
    return [platform.machine(), platform.processor(), platform.node()]
