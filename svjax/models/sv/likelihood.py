"""log p(y | parameters), with h integrated out by quadrature.

A Laplace approximation says where each h_t lies. A backward recursion then integrates one day
at a time, on a small grid around that place. So the accuracy does not depend on sigma being
large against a grid's spacing, and an outlier cannot leave the grid.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, PyTree

from svjax.models.data import Data
from svjax.models.laws.law import Law, Sites, Standardized
from svjax.models.protocol import Draw
from svjax.models.sv.daily.interface import smoothed_squares
from svjax.models.sv.dynamics import Days, Dynamics
from svjax.numerics.chain import Chain, messages, whiten
from svjax.numerics.gamma import gamma_from_score, score_log_kernel
from svjax.numerics.newton import solve_backwards
from svjax.numerics.quadrature import fanned_nodes
from svjax.numerics.recursions import (
    Parallel,
    Path,
    Scalar,
    advanced,
    in_form,
)
from svjax.numerics.xla.meshes import varying_like

_GRID = np.linspace(-7, 7, 36)  # in posterior standard deviations
_STENCIL = 6
_FLOOR = -1e12  # of a log likelihood against that at the mode, so that no difference is NaN
_MOST_BULGE = 0.1  # a normal likelihood bulges by at most 0.02 over a cell
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_TAU_NODES, _TAU_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_NEWTON_STEPS = 40
LARGEST_ERROR = 0.1  # by `error_of_the_nodes`
IRREGULAR = (
    "h cannot be integrated out of this Likelihood to within 0.1: a day's density jumps, or has "
    "two modes in h. Score it by backtest(start=0), which is right for any law."
)

OnGrid = Float[Array, " grid"]


class Centred(NamedTuple):
    dynamics: Dynamics
    law: Law


class About(Protocol):
    """A pytree of one day's data or of all days', for x, which is h less its mean."""

    @property
    def observed(self) -> Bool[Array, "*n"]: ...

    def at(self, x: Array) -> Any:
        """What the law takes."""

    def guess(self, parallel: Parallel) -> Path:
        """Of x, where the density is not zero."""


class Errors(NamedTuple):
    log_square: Float[Array, "*n"]  # log(error^2), less that mean
    sign: Float[Array, "*n"]
    observed: Bool[Array, "*n"]
    gap: Float[Array, "*n"] | None  # the log of the measure, likewise
    measured: Bool[Array, "*n"] | None

    @classmethod
    def of(cls, data: Data, beta: Float[Array, " k"] | None, mean: Path) -> "Errors":
        gap = None if data.log_measure is None else data.log_measure - mean
        log_square, sign = data.residual_log_square(beta) - mean, jnp.sign(data.residual(beta))
        return cls(log_square, sign, data.observed, gap, data.measured)

    def at(self, x: Array) -> Standardized:
        # A node of no weight must not overflow, which would give NaN for a derivative.
        most = 0.9 * math.log(jnp.finfo(x.dtype).max)
        size = jnp.exp(jnp.where(self.observed, jnp.minimum(self.log_square - x, most), 0) / 2)
        gap = None if self.gap is None else self.gap - x
        return Standardized(size**2, self.sign * size, gap, self.measured)

    def guess(self, parallel: Parallel) -> Path:
        return smoothed_squares(self.log_square, self.observed, parallel)[1]


class Guide(NamedTuple):
    """The Laplace approximation: x's posterior, and the later data's pull on it."""

    mode: Float[Array, "*n"]
    sd: Float[Array, "*n"]
    precision: Float[Array, "*n"]  # of the likelihood of today's and all later data
    score: Float[Array, "*n"]  # its slope at the mode

    @property
    def grid(self) -> OnGrid:
        """Of one day."""
        return self.mode + self.sd * jnp.asarray(_GRID, self.mode.dtype)


class _Pair(NamedTuple):
    today: About
    here: Guide
    tomorrow: About
    there: Guide


@partial(jax.jit, static_argnames="parallel")
def integrated_log_likelihood(errors: About, model: Centred, parallel: Parallel) -> Scalar:
    errors, model = varying_like((errors, model), errors, model)
    guide = _laplace(parallel, errors, model)

    def part(tree: PyTree, index: slice | int) -> PyTree:
        return jax.tree.map(lambda field: field[index], tree)

    pairs = [part(tree, days) for days in (slice(-1), slice(1, None)) for tree in (errors, guide)]
    twin = _all_at_once if len(errors.observed) > 1 else _day_by_day
    later, levels = in_form(parallel, model, _Pair(*pairs), plain=_day_by_day, twin=twin)
    zero, variance = jnp.zeros((1, 1), later.dtype), model.dynamics.first_variance
    first = _integrate(later, part(errors, 0), part(guide, 0), model, zero, variance)
    return first[0, 0] + jnp.sum(levels)


@partial(jax.jit, static_argnames="parallel")
def error_of_the_nodes(errors: About, model: Centred, parallel: Parallel) -> Scalar:
    """About by how much they miss the sum, for a law that may jump or have two modes. Each day's
    integral, against what the other days say of its x, is taken on those nodes and on many more."""
    errors, model = lax.stop_gradient(varying_like((errors, model), errors, model))
    mode, sd, *_ = _laplace(parallel, errors, model)
    precision, score, *_ = model.law.sites(errors.at(mode))
    others = jnp.maximum(sd**-2 - precision, 1 / model.dynamics.first_variance) ** -0.5
    centre, spread = score * others, sd / others
    nodes, weights = (
        jnp.asarray(each, sd.dtype)[:, None] for each in (_NODES, _WEIGHTS / _WEIGHTS.sum())
    )
    few = centre + spread * nodes
    rules = (
        (few, jnp.log(weights * spread) + (nodes**2 - few**2) / 2),
        fanned_nodes(centre, spread, 96),
    )
    found = [
        logsumexp(
            model.law.log_density(errors.at(x := mode + others * (at - centre)), x) + log_weights,
            axis=0,
        )
        for at, log_weights in rules
    ]
    misses = jnp.where(errors.observed, found[0] - found[1], 0)
    return jnp.abs(jnp.sum(misses)) + jnp.linalg.norm(misses)


def is_rough(draw: Draw) -> np.ndarray | bool:
    """Whether these are parameters of an SV at which the quadrature may be off by over 0.1."""
    return "phi" in draw and (draw["sigma"] > 2) | (np.abs(draw.get("rho", 0)) > 0.9)


def _day_by_day(model: Centred, pairs: _Pair) -> tuple[OnGrid, Path]:
    """The later data's log likelihood on the first day's grid; and what each step took off it."""
    start = varying_like(jnp.zeros(len(_GRID), pairs.here.mode.dtype), pairs)
    return lax.scan(partial(_step_back, model), start, pairs, reverse=True)


def _all_at_once(model: Centred, pairs: _Pair) -> tuple[OnGrid, Path]:
    step_back = jax.vmap(partial(_step_back, model))
    guess = lax.stop_gradient(jax.vmap(partial(_by_the_guide, model))(pairs))
    found = solve_backwards(lambda later: step_back(later, pairs)[0], guess)
    return found[0], step_back(advanced(found, 0), pairs)[1]


def _step_back(model: Centred, later: OnGrid, pair: _Pair) -> tuple[OnGrid, Scalar]:
    means, variance, log_shares = transition(pair.today, model, pair.here.grid)
    values = _integrate(later, pair.tomorrow, pair.there, model, means, variance)
    values = logsumexp(values + log_shares[:, None], axis=0)
    level = values[len(_GRID) // 2]
    return jnp.maximum(values - level, _FLOOR), level


def _by_the_guide(model: Centred, pair: _Pair) -> OnGrid:
    """What `_step_back` would give if the Laplace approximation were exact."""
    means, variance, log_shares = transition(pair.today, model, pair.here.grid)
    mode, _, precision, score = pair.there
    gap = means - mode
    values = gap * (score - precision * gap / 2) / (1 + variance * precision)
    values = logsumexp(values + log_shares[:, None], axis=0)
    return values - values[len(_GRID) // 2]


def transition(today: About, model: Centred, x: Array) -> tuple[Array, Scalar, Array]:
    """Tomorrow's x as a normal mixture: (means by component and x, variance, log shares)."""
    log_shares, gamma, law = jnp.zeros(1, x.dtype), None, model.law
    if model.dynamics.has_leverage and (shape := law.tau_shape) is not None:
        score = jnp.asarray(_TAU_NODES, x.dtype)
        gamma = jnp.maximum(gamma_from_score(score, shape), 1e-20)
        log_shares = jnp.log(jnp.asarray(_TAU_WEIGHTS, x.dtype)) + score**2 / 2
        log_shares += score_log_kernel(gamma, shape)
        log_shares, gamma = log_shares - logsumexp(log_shares), gamma[:, None]
    shock = law.shock_of(today.at(x[None, :]), gamma) if model.dynamics.has_leverage else None
    means, sd = model.dynamics.tomorrow(x[None, :], shock, today.observed)
    return means, sd**2, log_shares


def _integrate(
    later: Array, day: About, guide: Guide, model: Centred, means: Array, variance: Scalar
) -> Array:
    """log E[p(the day's and later data | x)] for x ~ N(means, variance), on tilted nodes."""
    nodes = jnp.asarray(_NODES, means.dtype)[:, None, None]
    log_weights = jnp.asarray(np.log(_WEIGHTS / _WEIGHTS.sum()), means.dtype)[:, None, None]
    shrink = 1 / (1 + variance * guide.precision)
    tilt = jnp.sqrt(variance) * shrink * (guide.score - guide.precision * (means - guide.mode))
    score = tilt[None] + jnp.sqrt(shrink) * nodes
    x = means[None] + jnp.sqrt(variance) * score
    own = jnp.maximum(model.law.log_density(day.at(x), x), _FLOOR)
    values = _interpolate(later, (x - guide.mode) / guide.sd) + jnp.where(day.observed, own, 0)
    values += log_weights + 0.5 * (nodes**2 - score**2 + jnp.log(shrink))
    return logsumexp(values, axis=0)


def _interpolate(values: Array, at: Array) -> Array:
    """Local polynomials on the grid; beyond it, the line through the last two points.

    With leverage and a large sigma, the values near an edge leap by millions. So a polynomial stays
    near its cell's chord, and a line rises no faster than that of a concave function would.
    """
    last = len(_GRID) - 1
    position = (at - float(_GRID[0])) / float(_GRID[1] - _GRID[0])
    inside = jnp.clip(position, 0, last)
    first = jnp.clip(jnp.floor(inside) - (_STENCIL // 2 - 1), 0, last + 1 - _STENCIL)
    offset, index = inside - first, first.astype(jnp.int32)
    result = jnp.zeros_like(at)
    for order in reversed(range(_STENCIL)):  # Newton's forward differences, by Horner's rule
        result = jnp.diff(values, order)[index] + result * (offset - order) / (order + 1)
    cell, rises = jnp.minimum(inside.astype(jnp.int32), last - 1), jnp.diff(values)
    chord = values[cell] + rises[cell] * (inside - cell.astype(at.dtype))
    result = chord + jnp.clip(result - chord, -_MOST_BULGE, _MOST_BULGE)
    middle = last // 2
    left = jnp.maximum(rises[0], (values[middle] - values[0]) / middle)
    right = jnp.minimum(rises[-1], (values[-1] - values[middle]) / (last - middle))
    return result + jnp.where(position < 0, left, right) * (position - inside)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _laplace(parallel: Parallel, errors: About, model: Centred) -> Guide:
    (dynamics, law), guess = model, errors.guess(parallel)
    zeros = jnp.zeros_like(guess)

    def expanded(x: Path) -> Chain:
        precision, score, *shock = law.sites(errors.at(x), law.tau_shape)  # a typical gamma
        own = (
            jnp.where(errors.observed, each, 0) for each in (jnp.maximum(precision, 1e-3), score)
        )
        return dynamics.chain(Days.of(Sites(*own, *shock), x, errors.observed))

    def newton(step: Array, x: Path) -> Path:
        change = whiten(expanded(x), parallel=parallel).path(zeros[0], zeros, parallel=parallel)
        # The limit shrinks, so that the iteration settles even where Newton's would cycle.
        limit = 3 * 0.92 ** step.astype(x.dtype)
        new = x + jnp.clip(change, -limit, limit)
        if law.is_of_errors:
            return new
        return jnp.where(errors.observed & jnp.isinf(law.log_density(errors.at(new), new)), x, new)

    mode = lax.fori_loop(jnp.int32(0), jnp.int32(_NEWTON_STEPS), newton, guess)
    chain = expanded(mode)
    variance = whiten(chain, parallel=parallel).variance(parallel=parallel)
    return Guide(mode, jnp.sqrt(variance), *messages(chain, parallel=parallel)[:2])


@_laplace.defjvp
def _hold_guide(parallel: Parallel, primals: tuple, _: tuple) -> tuple[Guide, Guide]:
    """The integral does not depend on where its nodes lie."""
    guide = _laplace(parallel, *primals)
    return guide, jax.tree.map(jnp.zeros_like, guide)
