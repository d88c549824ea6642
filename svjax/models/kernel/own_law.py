"""A `Likelihood` that a user hands over: checked, and parted into a model and its days."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, PyTree

from svjax.arguments.checks import is_traced
from svjax.models.data import Data, make_data
from svjax.models.laws.layout import Layout
from svjax.models.laws.own import Code, Stated, shape_under
from svjax.models.likelihood import Likelihood
from svjax.models.sv.daily.peaks import anchors
from svjax.models.sv.model import SV
from svjax.models.sv.own import SVWithLikelihood
from svjax.models.sv.own_start import possible_values
from svjax.numerics.node import Uncast, cast
from svjax.numerics.priors import Beta
from svjax.numerics.recursions import Path
from svjax.numerics.xla.meshes import AsTraced, varying_like, varying_over, whole


def ones_for(given: Likelihood) -> Path:
    """In place of y. They set the number of days and the type."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(given.data)]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in [(), (0,)]:
        raise ValueError(
            "Each array in the data of a Likelihood needs a first axis of days, all of one length; "
            f"got the shapes {shapes}. Pass what all days share as further arguments."
        )
    leaves = jax.tree.leaves((given.data, given.arguments))
    floats = [each for each in leaves if jnp.issubdtype(jnp.result_type(each), jnp.floating)]
    return jnp.ones(shapes[0][0], jnp.promote_types(jnp.result_type(*floats, float), jnp.float32))


def state_law(given: Likelihood) -> Stated:
    """Any traced value that the function closes over becomes an argument, for an inner `jit`."""
    traced, result = trace_a_day(given, ones_for(given).dtype)
    if getattr(result, "shape", None) != () or jnp.dtype(result.dtype).kind not in "fi":
        found = jax.tree.map(lambda each: f"{each.dtype}{list(each.shape)}", result)
        raise ValueError(
            f"log_density must give one real number, a scalar, for one day's h and data; it gave "
            f"{found}. If a day has several terms, return their sum."
        )
    function, arguments = given.log_density, given.arguments
    if is_traced(traced.consts):
        arguments = varying_over(arguments, jax.sharding.get_abstract_mesh().manual_axes)
        function = partial(_evaluate, traced.jaxpr)
        arguments = (AsTraced(traced.consts), *arguments)
    code = Code(given.name, tuple(given.priors), function, given.draw, Layout.of(given.data))
    return Stated(tuple(given.priors.values()), Uncast(arguments), code)


def trace_a_day(given: Likelihood, dtype: DTypeLike) -> tuple[Any, Any]:
    """The jaxpr of the log density, and the shape of its result."""
    for name, prior in given.priors.items():
        if len(shape := shape_under(prior)) > 1:
            raise ValueError(
                f"The prior for {name} has shape {shape}, but a parameter is a number or a vector. "
                "Flatten it, and reshape it in log_density."
            )
    values = {name: jnp.zeros(shape_under(prior), dtype) for name, prior in given.priors.items()}
    inputs = jax.tree.map(lambda leaf: whole(leaf)[0], given.data), given.arguments, values
    inputs = varying_over(inputs, jax.sharding.get_abstract_mesh().manual_axes)

    def call(h: Array, day: PyTree, arguments: tuple, values: dict[str, Array]) -> Any:
        return given.log_density(h, day, *arguments, **values)

    h = varying_like(jnp.zeros((), dtype), inputs)
    return jax.make_jaxpr(call, return_shape=True)(h, *inputs)


def _evaluate(
    jaxpr: Any, h: Array, day: PyTree, closure: AsTraced, /, *arguments: PyTree, **values: Array
) -> Array:
    leaves = jax.tree.leaves((h, day, arguments, values))
    leaves = varying_over(leaves, jax.sharding.get_abstract_mesh().manual_axes)
    return jax.core.eval_jaxpr(jaxpr, closure.values, *leaves)[0]


def require_density(model: SVWithLikelihood, days: PyTree, y: Any, labels: Any = None) -> None:
    """For data that are known now, inside a `jit` too. y is NaN on the days that do not count."""
    if is_traced((model.likelihood, days)):
        return
    with jax.core.eval_context():
        never, halved = jax.tree.map(np.asarray, _examined(model.likelihood, days, y))
    if never.any():
        day = never.argmax() if labels is None else labels[never.argmax()]
        raise ValueError(
            f"log_density is not finite at any h that was tried for day {day}, nor for "
            f"{never.sum() - 1} other(s). Look for NaN, inf or impossible values in the data and "
            "the arguments, or give the parameters priors nearer to where it is finite."
        )
    if names := [name for name in halved if halved[name]]:
        raise ValueError(
            f"log_density is never finite for a negative {names[0]}, but Beta is a prior on "
            f"(x + 1) / 2, for x from -1 to 1. For a probability, use ({names[0]} + 1) / 2."
        )


@jax.jit
def _examined(stated: Stated, days: PyTree, y: Path) -> tuple[Bool[Array, " n"], dict[str, Array]]:
    """The days without a density at the start; and whether each Beta loses its lower half."""
    model = cast(SVWithLikelihood.of(SV(), whole(stated)), y.dtype)
    data: Data = model.with_days(make_data(y), whole(days))
    params, heights = possible_values(model, data, jnp.zeros(2, y.dtype), {})

    def is_lost(name: str) -> Array:
        negative = params._replace(**{name: jnp.full_like(getattr(params, name), -0.01)})
        found = anchors(data.likelihood.under(negative).days, data.y)[1]
        return jnp.all(jnp.isinf(found) | ~data.observed)

    shares = [name for name, prior in stated.priors.items() if isinstance(prior, Beta)]
    return jnp.isinf(heights), {name: is_lost(name) for name in shares}
