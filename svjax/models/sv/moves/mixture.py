"""The Gaussian stand-in for the likelihood, and the weight that makes up for it.

z = log(error^2) - h is log chi-squared, which ten normals approximate (Omori, Chib, Shephard and
Nakajima 2007, table 1). Their tails are wrong, so the exact sampler departs from them at both
ends; otherwise one outlier could make it reject every proposal. docs/sampler.md has the algebra.
"""

import math
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from svjax.models.sv.moves import tables
from svjax.models.sv.moves.tables import OUTLIER_FROM, OUTLIER_WIDTH, Table
from svjax.numerics.noise import normal_quantile
from svjax.numerics.recursions import Path
from svjax.numerics.xla.hints import once

FLOOR = 16.0  # the mixture sees no log square further than this below their mean


class Leverage(NamedTuple):
    """What tomorrow's log-variance says about today's shock."""

    rho: Float[Array, ""]
    eta: Path  # tomorrow's standardized innovation
    shock: Path  # today's true standardized error
    linked: Bool[Array, " n"]  # the day is observed and has a tomorrow

    def log_density(self, shock: Array) -> Array:
        """Of eta, up to a function of rho, were today's error `shock`."""
        rho, eta = self.rho.astype(shock.dtype), self.eta.astype(shock.dtype)
        half_precision = jnp.where(self.linked, 0.5 / (1 - rho**2), 0)
        return -half_precision * (eta - rho * shock) ** 2


class Squares(NamedTuple):
    """The errors, as the mixture sees them."""

    true: Path  # log(error^2 / tau)
    floored: Path  # the same, but no further than FLOOR below the mean
    observed: Bool[Array, " n"]


class Indicators(NamedTuple):
    """The components drawn, as the linear Gaussian model that they select:

    value_t ~ N(h_t, 1 / precision_t), and under leverage
    eps_t = shock_t + shock_slope_t * (value_t - h_t).
    """

    value: Path
    precision: Path
    shock: Path | None
    shock_slope: Path | None
    squares: Squares
    outlier: Bool[Array, " n"] | None
    knot: Path | None  # where an outlier's likelihood is expanded

    def linear_shock(self, h: Path) -> Path:
        assert self.shock is not None and self.shock_slope is not None
        return self.shock + self.shock_slope * (self.value - h)


def draw_indicators(
    squares: Squares, h: Path, leverage: Leverage | None, uniform: Path, *, exact: bool
) -> Indicators:
    dtype = h.dtype
    uniform, outlier = _single(uniform), None
    if exact:
        z = _single(squares.true - h)
        chance = jax.nn.sigmoid(_outlier_log_odds(z))
        outlier = (uniform < chance) & squares.observed
        uniform = jnp.where(outlier, uniform, uniform - chance) / jnp.where(
            outlier, chance, 1 - chance
        )

    table = _choose_table(exact, leverage)
    _, cumulative = _component_sums(table, _single(squares.floored - h), leverage)
    threshold = uniform * cumulative[-1]
    component = once(sum(_single(partial < threshold) for partial in cumulative[:-1]))

    def look_up(column: np.ndarray) -> Path:
        found = jnp.full_like(component, column[0])
        for row, entry in enumerate(column[1:].tolist()):
            found = jnp.where(component > row, entry, found)
        return found.astype(dtype)

    fields = [squares.floored - look_up(table.mean), look_up(1 / table.variance)]
    if leverage is not None:
        fields += [look_up(table.shock), look_up(table.slope)]
    knot = None
    if outlier is not None:
        knot = jnp.where(outlier, z + OUTLIER_WIDTH * normal_quantile(uniform), 0)
        expansion = _expand_at(knot, squares.true)
        fields = [jnp.where(outlier, expansion[i], field) for i, field in enumerate(fields)]
    value, precision = (jnp.where(squares.observed, field, 0) for field in fields[:2])
    if leverage is None:
        return Indicators(value, precision, None, None, squares, outlier, knot)
    sign = jnp.where(leverage.linked, jnp.sign(leverage.shock), 0)
    return Indicators(value, precision, sign * fields[2], sign * fields[3], squares, outlier, knot)


def log_weight(indicators: Indicators, h: Path, leverage: Leverage | None) -> Path:
    """Each day's log of true over approximate density, up to a constant; in float32."""
    squares, knot = indicators.squares, indicators.knot
    assert knot is not None and indicators.outlier is not None
    z, floored = _single(squares.true - h), _single(squares.floored - h)
    odds = _outlier_log_odds(z)
    top, cumulative = _component_sums(_choose_table(True, leverage), floored, leverage)
    gap = _single(indicators.value - h)
    expanded = odds + 0.5 * (
        _single(indicators.precision) * gap**2 - ((z - knot) / OUTLIER_WIDTH) ** 2
    )
    true = 0.5 * (floored - jnp.exp(z)) - jnp.maximum(odds, 0)
    if leverage is not None:
        true += leverage.log_density(_single(leverage.shock))
        expanded -= leverage.log_density(_single(indicators.linear_shock(h)))
    ordinary = ~indicators.outlier
    divisor = (1 + jnp.exp(-jnp.abs(odds))) * jnp.where(ordinary, cumulative[-1], 1)
    weight = true + jnp.where(ordinary, -top, expanded) - jnp.log(divisor)
    return jnp.where(squares.observed, weight, 0)


def log_density(z: Path, leverage: Leverage | None, *, exact: bool) -> Path:
    """Of z, and under leverage of eta, up to a constant: the true law, or Omori's mixture."""
    if exact:
        return (z - jnp.exp(z)) / 2 + (
            0 if leverage is None else leverage.log_density(leverage.shock)
        )
    top, cumulative = _component_sums(tables.OMORI, _single(z), leverage)
    return (top + jnp.log(cumulative[-1])).astype(z.dtype)


def _choose_table(exact: bool, leverage: Leverage | None) -> Table:
    if not exact:
        return tables.OMORI
    return tables.PROPOSAL if leverage is None else tables.LEVERAGE_PROPOSAL


def _component_sums(table: Table, z: Path, leverage: Leverage | None) -> tuple[Path, list[Path]]:
    """(top, sums): the partial sums of the components' densities, divided by exp(top)."""
    sign = None if leverage is None else jnp.sign(_single(leverage.shock))
    logs = []
    for weight, mean, variance, shock, slope in np.transpose(table).tolist():
        logs.append(math.log(weight / variance**0.5) - 0.5 / variance * (z - mean) ** 2)
        if leverage is not None:
            logs[-1] += leverage.log_density(sign * (shock + slope * (z - mean)))
    # Without leverage, the widest component is never far below the largest.
    top = logs[-1] if leverage is None else reduce(jnp.maximum, logs)
    return top, list(
        accumulate(jnp.ones_like(z) if log is top else jnp.exp(log - top) for log in logs)
    )


def _expand_at(knot: Path, log_square: Path) -> list[Path]:
    """The fields of `Indicators` for an outlier: a second-order expansion around the knot."""
    chance = jax.nn.sigmoid(_outlier_log_odds(knot))
    size = jnp.exp(knot / 2)
    slope = 0.5 - 0.5 * size**2 + (1 - chance) / OUTLIER_WIDTH
    precision = 0.5 * size**2 + (1 + chance * (1 - chance)) / OUTLIER_WIDTH**2
    step = slope / precision
    peak, *rest = (
        field.astype(log_square.dtype)
        for field in (knot + step, precision, size * (1 + step / 2), size / 2)
    )
    return [log_square - peak, *rest]


def _outlier_log_odds(z: Path) -> Path:
    return (z - OUTLIER_FROM) / OUTLIER_WIDTH


def _single(values: Array) -> Array:
    """The densities are several times cheaper in float32, and nothing accumulates in them."""
    return values.astype(jnp.float32)
