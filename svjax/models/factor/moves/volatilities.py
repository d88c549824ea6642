"""The log-variances of the series and of the factors, each by the step of an ordinary SV model."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from svjax.models.data import Data
from svjax.models.factor.moves.background import Background, log_ratio, shift_level
from svjax.models.factor.moves.factors import Evidence, draw_factors
from svjax.models.factor.moves.loadings import log_column_prior, with_columns_times
from svjax.models.factor.moves.sweep import ErrorMoments, FactorMove, FactorSweep
from svjax.models.protocol import Acceptance, Sampler
from svjax.models.sv.model import SV
from svjax.models.sv.moves.combinators import compose
from svjax.models.sv.moves.whitened.joint import Whitened
from svjax.models.sv.priors import OF_LAWS
from svjax.models.sv.samplers import resolve
from svjax.models.sv.state import State
from svjax.numerics import small
from svjax.numerics.gamma import quick_log
from svjax.numerics.recursions import Path
from svjax.numerics.small import Factored
from svjax.numerics.xla.batching import each_of
from svjax.numerics.xla.hints import once
from svjax.numerics.xla.meshes import varying_like

_AGAINST_BACKGROUND = compose(Whitened(), shift_level)


@dataclass(frozen=True)
class DrawVolatilities(FactorMove):
    """Given the factors, one step of `sampler` for each series' own errors and for each factor.

    Args:
        sampler: any that `step` takes for an `SV`.
        series, factor: whether to update that block.

    Example:
        >>> sampler = moves.compose(moves.DrawFactors(), moves.DrawVolatilities("asis"))
    """

    sampler: Sampler = "auto"
    series: bool = True
    factor: bool = True

    def __post_init__(self) -> None:
        resolve(self.sampler)

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        state, calendar = sweep.state, sweep.calendar
        if self.series:
            errors, log_square = _own_errors(sweep)
            sweep = self._step(sweep, "series", errors, log_square, sweep.data.observed)
        if self.factor:
            log_square = 2 * jnp.log(jnp.maximum(jnp.abs(state.f), 1e-30))
            observed = jnp.broadcast_to(calendar.observed, state.f.shape)
            sweep = self._step(sweep, "factor", state.f, log_square, observed)
        return sweep

    def _step(self, sweep: FactorSweep, block: str, errors: Array, *days: Array) -> FactorSweep:
        model, options = getattr(sweep.model, block), replace(sweep.options, sampler=self.sampler)

        def step(
            state: State, key: PRNGKeyArray, y: Path, log_square: Path, observed: Array
        ) -> tuple:
            data = _as_data(sweep, y, observed)._replace(
                log_square=jnp.where(observed, log_square, 0)
            )
            return model.transition(state, key, data, options, sweep.settling)

        keys = jax.random.split(sweep.noise.key(), len(errors))
        states, acceptance = each_of(step, getattr(sweep.state, block), keys, errors, *days)
        return _reporting(sweep.with_state(**{block: states}), f"{block}_given_f", acceptance)


@dataclass(frozen=True)
class CollapseVolatilities(FactorMove):
    """Update each series' and each factor's volatility with all the factors integrated out.

    Given the other series, a series' own error is then seen against a normal background, and so is
    a factor. So the volatility of a series that a factor nearly explains can still move, as can the
    size of each column of loadings. The factors are drawn at the end. It holds tau and its law, and
    leaves out a block with leverage.

    Example:
        >>> sampler = moves.compose(moves.CollapseVolatilities(), moves.DrawLoadings())
    """

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        if sweep.model.series.rho is None:
            sweep = _collapse_series(sweep, self._chosen(sweep))
        evidence = once(Evidence.of_series(sweep, *sweep.weighted()))
        if sweep.model.factor.rho is None:
            sweep, growth = _collapse_factors(sweep, evidence)
            sweep, (precision, score) = with_columns_times(sweep, growth), evidence
            evidence = Evidence(precision * small.outer(growth)[:, None], score * growth[:, None])
        return draw_factors(sweep, evidence)

    def _chosen(self, sweep: FactorSweep) -> Int[Array, " some"] | None:
        """The series to update; None for all."""
        return None


@dataclass(frozen=True)
class CollapseHiddenVolatilities(CollapseVolatilities):
    """The same for as many series as there are factors, since no more can be hidden at once.

    They are drawn by their tuning, which the move leaves as it is; so the choice is exact.
    """

    def _chosen(self, sweep: FactorSweep) -> Int[Array, " some"] | None:
        hidden = sweep.state.tuning.hidden
        order = jnp.log(-jnp.log(sweep.noise.uniform(len(sweep.state.loadings))))  # minus a Gumbel
        return jnp.argsort(order - 2 * hidden)[: sweep.model.factors]


def _collapse_series(sweep: FactorSweep, chosen: Int[Array, " some"] | None) -> FactorSweep:
    (target, weight), size = sweep.weighted(), sweep.model.factors

    def step(evidence: Evidence, own: tuple) -> tuple[Evidence, tuple]:
        state, key, loadings, y, weight, floor, observed = own

        def with_weight(change: Path) -> Evidence:
            added = jnp.outer(small.outer(loadings), change), jnp.outer(loadings, change * y)
            return Evidence(evidence.precision + added[0], evidence.score + added[1])

        others = with_weight(-weight)
        factored = Factored.of(others.precision, size)
        left, right = factored.forward(loadings), factored.forward(others.score)
        error, background = y - factored.form(left, right), factored.form(left, left) + floor
        state, acceptance = _against_background(
            sweep, sweep.model.series, state, key, error, background, observed
        )
        new = jnp.where(observed, 1 / (ErrorMoments.of(state, observed).variance + floor), 0)
        return with_weight(once(new - weight)), (state, acceptance)

    start = Evidence.of_series(sweep, target, weight).with_prior(sweep.factor_law())
    keys, state = jax.random.split(sweep.noise.key(), len(target)), sweep.state
    each = state.series, keys, state.loadings, target, weight, sweep.floor, sweep.data.observed
    if chosen is None:
        states, acceptance = lax.scan(step, start, each)[1]
    else:
        some, acceptance = lax.scan(step, start, jax.tree.map(lambda all_: all_[chosen], each))[1]
        states = jax.tree.map(lambda all_, new: all_.at[chosen].set(new), state.series, some)
    return _reporting(sweep.with_state(series=states), "series", acceptance)


def _collapse_factors(sweep: FactorSweep, evidence: Evidence) -> tuple[FactorSweep, Array]:
    """Also gives what each column of loadings is to be multiplied by."""
    log_prior = log_column_prior(sweep)
    size, real = sweep.model.factors, sweep.calendar.observed
    (rows, columns), places = small.pairs(size), jnp.asarray(small.positions(size))

    def step(variance: Array, own: tuple) -> tuple[Array, tuple]:
        state, key, k, stride, log_uniform = own
        precision, score = evidence.with_prior(ErrorMoments(jnp.zeros_like(variance), variance))
        # The other factors are eliminated; this one's row and column are made those of an identity.
        crossed = ((rows == k) | (columns == k))[:, None]
        factored = Factored.of(jnp.where(crossed, (rows == columns)[:, None], precision), size)
        others = (jnp.arange(size, dtype=k.dtype) != k)[:, None]
        left = factored.forward(jnp.where(others, evidence.precision[places[k]], 0))
        direct = evidence.precision[places[k, k]]
        information = direct - factored.form(left, left)
        observed = real & (information > 8 * jnp.finfo(direct.dtype).eps * direct + 1e-12)
        background = 1 / jnp.where(observed, information, 1)
        value = (score[k] - factored.form(left, factored.forward(score))) * background
        state, acceptance = _against_background(
            sweep, sweep.model.factor, state, key, value, background, observed
        )
        # A column times c is its factor's variance times c^2. This is what empties a spare one.
        own_variance, everywhere = ErrorMoments.of(state, real).variance, jnp.full(size, stride)
        seen = jnp.where(observed, value, 0), jnp.where(observed, own_variance, 0), background
        change = log_ratio(*seen, jnp.exp(2 * stride) * seen[1])
        change += (log_prior(everywhere) - log_prior(0 * everywhere))[k]
        growth = jnp.where(log_uniform < change, jnp.exp(stride), 1)
        return variance.at[k].set(growth**2 * own_variance), (state, acceptance, growth)

    each = (
        sweep.state.factor,
        jax.random.split(sweep.noise.key(), size),
        jnp.arange(size, dtype=jnp.int32),
        3 * jnp.exp(-4 * sweep.noise.uniform(size)) * sweep.noise.normal(size),
        jnp.log(sweep.noise.uniform(size)),
    )
    start = varying_like(sweep.factor_law().variance, evidence)
    states, acceptance, growth = lax.scan(step, start, each)[1]
    return _reporting(sweep.with_state(factor=states), "factor", acceptance), growth


def _against_background(
    sweep: FactorSweep,
    model: SV,
    state: State,
    key: PRNGKeyArray,
    y: Path,
    background: Path,
    observed: Array,
) -> tuple[State, Acceptance]:
    """One step for y ~ N(0, background + tau * exp(h)), where tau stays."""
    if (tau := state.tau) is not None:
        y, background = y * lax.rsqrt(tau), background / tau
    y, background = once((jnp.where(observed, y, 0), jnp.where(observed, background, 1)))
    data = _as_data(sweep, y, observed)._replace(
        likelihood=Background(background, model.fixed().get("mu")),
        log_square=quick_log(y**2 + 1e-4 * background),
    )
    held = {name: value for name, value in state.params.present().items() if name in OF_LAWS}
    plain = state._replace(params=state.params._replace(**dict.fromkeys(held)), tau=None)
    options = replace(sweep.options, sampler=_AGAINST_BACKGROUND)
    state, acceptance = model.unchecked(**dict.fromkeys(model.parts)).transition(
        plain, key, data, options, sweep.settling
    )
    return state._replace(params=state.params._replace(**held), tau=tau), acceptance


def _own_errors(sweep: FactorSweep) -> tuple[Array, Array]:
    """A draw of them, apart from the floor; and their log squares, which do not underflow."""
    series, floor, law = sweep.state.series, sweep.floor, sweep.series_law()
    scale = jnp.exp(series.h / 2)
    mean, variance = jax.vmap(ErrorMoments.standardized)(
        series, sweep.data.observed & sweep.calendar.inner[None, :]
    )
    total, miss = law.variance + floor, sweep.centred() - sweep.common() - law.mean
    spread = jnp.sqrt(variance * floor / total) * sweep.noise.normal(*scale.shape)
    standard = mean + variance * scale * miss / total + spread
    return standard * scale, series.h + 2 * jnp.log(jnp.maximum(jnp.abs(standard), 1e-30))


def _as_data(sweep: FactorSweep, y: Path, observed: Bool[Array, " n"]) -> Data:
    return sweep.calendar._replace(
        y=jnp.where(observed, y, 0), observed=observed, offset_root=jnp.zeros_like(y)
    )


def _reporting(sweep: FactorSweep, block: str, acceptance: Acceptance) -> FactorSweep:
    return sweep.reporting(**{f"{block}_{name}": rates for name, rates in acceptance.items()})
