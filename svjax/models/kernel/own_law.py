"""A `Likelihood` that a user hands to the kernel: checked, and parted from its closure."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from svjax.arguments.checks import is_traced
from svjax.models.likelihood import Likelihood
from svjax.models.protocol import KernelModel, Options
from svjax.models.sv.daily.own import Own, best_level
from svjax.models.sv.model import SV
from svjax.models.sv.priors import LAWS
from svjax.models.sv.samplers import require_true_law
from svjax.numerics.recursions import Path
from svjax.numerics.xla.meshes import AsTraced, varying_like, varying_over, whole


def read_likelihood(given: Likelihood) -> tuple[Likelihood, Path]:
    """Also gives ones in place of y, which set the number of days and the type."""
    leaves = jax.tree.leaves((given.data, given.arguments))
    floats = [each for each in leaves if jnp.issubdtype(jnp.result_type(each), jnp.floating)]
    dtype = jnp.promote_types(jnp.result_type(*floats, float), jnp.float32)
    days = _count_days(given.data)
    found = _with_closure_as_argument(given, dtype)
    if not is_traced(found):
        _require_finite(found, np.zeros(days, dtype))
    return found, jnp.ones(days, dtype)


def refuse_with_a_likelihood(model: KernelModel, options: Options, extras: dict[str, Any]) -> None:
    """All that describes the law of a y."""
    if not isinstance(model, SV):
        raise TypeError(f"A Likelihood needs an SV as its model; got {type(model).__name__}.")
    parts = {name: getattr(model, name) for name in (*LAWS, "rho")}
    parts |= {name: part for name, part in extras.items() if part is not None}
    parts |= {"zeros": None if options.zeros == "small" else options.zeros}
    if given := [name for name, part in parts.items() if part is not None and name != "Z"]:
        raise ValueError(
            f"A Likelihood is the whole law of a day's data, so it takes no {given[0]}. Leave "
            f"{given[0]} out, and write its part into log_density."
        )
    require_true_law(options, "a Likelihood")


def _count_days(data: PyTree) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(
            "Each array in the data of a Likelihood needs a first axis of days, all of one length; "
            f"got the shapes {shapes}. Pass what all days share as further arguments."
        )
    return shapes[0][0]


def _with_closure_as_argument(given: Likelihood, dtype: DTypeLike) -> Likelihood:
    """The step's inner `jit` and `vmap` must see every traced value that the function uses."""
    inputs = jax.tree.map(lambda leaf: whole(leaf)[0], given.data), *given.arguments
    inputs = varying_over(inputs, axes := jax.sharding.get_abstract_mesh().manual_axes)
    h = varying_like(jnp.zeros((), dtype), inputs)
    traced, result = jax.make_jaxpr(given.log_density, return_shape=True)(h, *inputs)
    if getattr(result, "shape", None) != () or jnp.dtype(result.dtype).kind not in "fi":
        found = jax.tree.map(lambda each: f"{each.dtype}{list(each.shape)}", result)
        raise ValueError(
            f"log_density must give one real number, a scalar, for one day's h and data; it gave "
            f"{found}. If a day has several terms, return their sum."
        )
    if not is_traced(traced.consts):
        return given
    data, arguments = varying_over((given.data, given.arguments), axes)
    return Likelihood(partial(_evaluate, traced.jaxpr), data, AsTraced(traced.consts), *arguments)


def _evaluate(jaxpr: Any, h: Array, day: PyTree, closure: AsTraced, *arguments: PyTree) -> Array:
    leaves = jax.tree.leaves((h, day, arguments))
    return jax.core.eval_jaxpr(jaxpr, closure.values, *leaves)[0]


def _require_finite(likelihood: Likelihood, zeros: Any) -> None:
    with jax.core.eval_context():  # inside a `jit` too, where the data are known
        found, never = map(np.asarray, _finite(likelihood, zeros))
    if not found:
        where = (
            f"day {never.argmax()}, nor {never.sum() - 1} other(s)" if never.any() else "all days"
        )
        raise ValueError(
            f"log_density is not finite at any h that was tried for {where}. Look for NaN or inf "
            "in the data and the arguments. For a day without data, let it give zero."
        )


@jax.jit
def _finite(likelihood: Likelihood, zeros: Path) -> tuple[Bool[Array, ""], Bool[Array, " n"]]:
    """Whether one level suits all days; and the days that fail at each of a few."""
    law = Own(whole(likelihood), zeros)
    days = jax.lax.map(lambda level: law.days(zeros + level), jnp.array([-9, 0, 9], zeros.dtype))
    return jnp.isfinite(best_level(law.days, zeros)), ~jnp.isfinite(days).any(axis=0)
