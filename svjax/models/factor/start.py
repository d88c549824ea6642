"""A first state of the factor model, from principal components."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from svjax.models import regression
from svjax.models.data import Data
from svjax.models.factor.moves.sweep import Paths, calendar_of
from svjax.models.factor.priors import FactorPriors
from svjax.models.factor.state import FactorState, FactorTuning, how_hidden
from svjax.models.protocol import Draw
from svjax.models.repeats import is_usual
from svjax.models.sv.model import SV
from svjax.models.sv.state import State
from svjax.numerics import small
from svjax.numerics.priors import Shrinkage
from svjax.numerics.recursions import Parallel
from svjax.numerics.small import Factored

_ROUNDS = 10


@jax.default_matmul_precision("highest")
def first_state(
    model: FactorPriors, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
) -> FactorState:
    """`values` may hold the loadings, and under "series" and "factor" their parameters."""
    data = data._replace(
        observed=data.observed & ~jax.vmap(lambda each: each.repeated)(data), repeats=None
    )
    axes = 0, regression.series_axis(model.series.beta)
    beta = jax.vmap(regression.rough_coefficients, axes)(data, model.series.beta)
    y = jnp.where(data.observed, jax.vmap(Data.residual)(data, beta), 0)
    unit = _typical_sizes(y, data.observed)
    y, seen = y / unit[:, None], data.observed.astype(y.dtype)
    free, calm = model.free(len(y)), jnp.clip(y, -4, 4)
    if "loadings" in values:
        loadings = values["loadings"] / unit[:, None]
    else:
        loadings = _components(calm, seen, model.factors, spread)
    loadings, own = _factor_analysis(
        calm, seen, free, loadings * free, refine="loadings" not in values
    )
    f, variance = _scores(y, seen / own[:, None], loadings)
    # What the factors leave is too small by the part that they took in error.
    doubt = loadings**2 @ variance
    errors = (
        jnp.sqrt((y - loadings @ f) ** 2 + jnp.minimum(doubt, own[:, None]) / 2) * unit[:, None]
    )

    def started(block: str, sizes: Paths, observed: Array) -> State:
        def start(size: Array, observed: Array, given: Draw) -> State:
            log_square = 2 * jnp.log(size + 1e-30)
            one = calendar_of(data)._replace(y=size, observed=observed, log_square=log_square)
            return SV.start(getattr(model, block), one, spread, given, parallel)

        return jax.vmap(start)(sizes, observed, values.get(block, {}))

    shrinkage, zero = None, jnp.zeros((), y.dtype)
    if isinstance(prior := model.loadings, Shrinkage):
        sizes = jnp.sqrt(jnp.sum(loadings**2, axis=0) / free.sum(axis=0).astype(y.dtype))
        shrinkage = jnp.clip(sizes, 1.001 * prior.low, 0.999 * prior.high)
    factor = started(
        "factor",
        jnp.sqrt(f**2 + variance / 2),
        jnp.broadcast_to(data.observed.any(axis=0), f.shape),
    )
    series = started("series", errors, data.observed)
    tuning = FactorTuning(zero, zero, unit, hidden=0 * unit)
    state = FactorState(loadings * unit[:, None], f, series, factor, beta, shrinkage, tuning)
    hidden = how_hidden(state, data.observed.any(axis=0))
    return state._replace(tuning=tuning._replace(hidden=hidden))


def _typical_sizes(y: Paths, observed: Array) -> Float[Array, " m"]:
    """The sd of normal errors with this mean size. A series without data gets the others'."""
    usual = jax.vmap(is_usual)(y, observed)
    count = jnp.sum(usual, axis=1, dtype=y.dtype)
    size = 1.25 * jnp.sum(jnp.abs(y), axis=1, where=usual) / jnp.maximum(count, 1)
    return jnp.where(size > 0, size, jnp.where(jnp.max(size) > 0, jnp.max(size), 1))


def _components(
    y: Paths, seen: Paths, count: int, spread: Float[Array, " 2"]
) -> Float[Array, "m k"]:
    """Under a `spread`, the series get random weights, so that other groups of them lead."""
    word = lax.bitcast_convert_type(spread[0].astype(jnp.float32), jnp.uint32)
    normals = jax.random.normal(jax.random.fold_in(jax.random.key(0), word), (len(y),), y.dtype)
    weight = jnp.exp(jnp.abs(spread[1]) * normals)
    moments = y @ y.T / jnp.maximum(seen @ seen.T, 1)
    sizes, vectors = jnp.linalg.eigh(moments * jnp.outer(weight, weight))
    sizes, vectors = sizes[::-1][:count], vectors[:, ::-1][:, :count]
    return 0.9 * vectors * jnp.sqrt(jnp.maximum(sizes, 1e-4))[None, :] / weight[:, None] + 1e-3


def _factor_analysis(
    y: Paths, seen: Paths, free: np.ndarray, loadings: Array, *, refine: bool
) -> tuple[Array, Array]:
    """Loadings and own variances, after a few rounds of EM (Rubin and Thayer 1982)."""
    count = jnp.maximum(seen.sum(axis=1), 1)

    def improve(_: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
        loadings, own = current
        f, variance = _scores(y, seen / own[:, None], loadings)
        if refine:
            miss = seen * (y - loadings @ f) @ f.T - loadings * (seen @ variance.T)
            loadings += 0.5 * free * miss / (seen @ (f**2 + variance).T + 1)
        left = jnp.sum(seen * y * (y - loadings @ f), axis=1) / count
        return loadings, jnp.maximum(left, 0.003)

    return lax.fori_loop(0, _ROUNDS, improve, (loadings, 0.3 + 0 * count))


def _scores(y: Paths, weight: Paths, loadings: Array) -> tuple[Paths, Paths]:
    """Each day's posterior means and variances of the factors, were those standard normal."""
    size = loadings.shape[1]
    rows, columns = small.pairs(size)
    precision = small.outer(loadings).T @ weight + (rows == columns)[:, None]
    factored, identity = Factored.of(precision, size), jnp.eye(size, dtype=y.dtype)
    score = loadings.T @ (weight * y)
    variance = jax.vmap(lambda unit: factored.form(*[factored.forward(unit)] * 2))(identity)
    return factored.draw(score, jnp.zeros_like(score)), variance
