"""The factor model, as the driver and the kernel see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models import regression
from svjax.models.data import Data, read_data
from svjax.models.factor.moves.factors import DrawFactors
from svjax.models.factor.moves.loadings import DrawLoadings
from svjax.models.factor.moves.means import DrawMeans
from svjax.models.factor.moves.sweep import FactorSweep, calendar_of
from svjax.models.factor.moves.transforms import Rescale, Shear
from svjax.models.factor.moves.volatilities import (
    CollapseHiddenVolatilities,
    CollapseVolatilities,
    DrawVolatilities,
)
from svjax.models.factor.priors import FactorPriors
from svjax.models.factor.start import first_state
from svjax.models.factor.state import FactorState, how_hidden
from svjax.models.naming import describe
from svjax.models.protocol import (
    Acceptance,
    Draw,
    Flag,
    KernelModel,
    Options,
    Record,
    Sampler,
    Scale,
    Shapes,
    Sizes,
    adapted,
)
from svjax.models.sv.model import SV
from svjax.models.sv.moves.combinators import compose
from svjax.models.sv.state import State
from svjax.models.sv.tuning import Tuning
from svjax.numerics.noise import Noise
from svjax.numerics.priors import Shrinkage
from svjax.numerics.recursions import Parallel, in_form
from svjax.numerics.xla.batching import when

BLOCKS = {"series": "", "factor": "factor_"}  # each block, and the prefix of its parameters
_LAST_MOVES = DrawLoadings(), DrawMeans(), Shear(), Rescale()

Move = Callable[[FactorSweep], FactorSweep]


@dataclass(frozen=True, eq=False, repr=False)
class FactorSV(FactorPriors, KernelModel):
    """y_t = L f_t + e_t, where each factor and each series' own error has an SV of its own.

    Args:
        factors: how many there are; fewer than the series. With "auto", `sample` and `backtest`
            add factors until no pair of series is left clearly correlated.
        loadings: `Shrinkage`, which is free of units and empties a factor that is not needed; or a
            `Normal` in the units of y.
        series: the `SV` of each series' own error. Its `beta` is the prior of the regression.
            With "auto", `sample` and `backtest` add t errors and leverage if the data need them.
        factor: the same of each factor. Its mu is fixed, by default at zero, since the loadings
            carry the scale; for the same reason a random walk starts from `Normal(0, 0.1)`.
        restrict: loadings to hold at zero: "upper" for those above the diagonal, or booleans of
            shape (series, factors).

    Example:
        >>> returns = svjax.log_returns(svjax.load_exrates()[["USD", "GBP", "JPY"]][-301:])
        >>> fit = svjax.sample(returns, svjax.FactorSV(1), draws=500)
    """

    joint: ClassVar[bool] = True
    state_type: ClassVar[type] = FactorState

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        self._sampler(options.sampler)
        if not options.exact:
            raise ValueError("FactorSV has no approximate sampler. Leave out exact=False.")
        self.series.validate(Options(), coefficients, {})
        self.factor.validate(Options(), 0, {})
        regression.check_start(start, ["loadings"], 0)
        if start and self.is_auto:
            raise ValueError("Starting loadings need a number of factors. Give it, and not 'auto'.")

    def with_scale(self, scale: Scale) -> Self:
        return self.unchecked(series=self.series.with_scale(scale))

    def minimum_observations(self, coefficients: int) -> int:
        return coefficients + self.smallest.factors + 5

    def parameter_names(self) -> list[str]:
        return [
            p + name
            for block, p in BLOCKS.items()
            for name in getattr(self, block).parameter_names()
        ]

    def fixed(self) -> dict[str, Any]:
        blocks = [(prefix, getattr(self, block).fixed()) for block, prefix in BLOCKS.items()]
        return {prefix + name: value for prefix, fixed in blocks for name, value in fixed.items()}

    def footprint(self, series: int, coefficients: int) -> tuple[int, int]:
        count = series + self.factors
        return 8 * count + series * (self.factors + coefficients), count + self.factors

    def start_shapes(self, sizes: Sizes) -> Shapes:
        return {"loadings": (sizes.series, self.factors)}

    def shape_of(self, state: FactorState) -> tuple[int, ...]:
        return np.shape(state.series.h)

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> FactorState:
        return first_state(self, data, spread, values, parallel)

    def restart(self, state: FactorState, data: Data, parallel: Parallel) -> FactorState:
        # A hidden series' mu may be far below the path that it starts on.
        values: dict[str, Any] = {
            b: getattr(state, b).params._replace(mu=None).present() for b in BLOCKS
        }
        values |= {"loadings": state.loadings}
        fresh = self.start(data, jnp.zeros(2, data.y.dtype), values, parallel)
        blocks = {b: jax.vmap(SV.retuned)(getattr(fresh, b), getattr(state, b)) for b in BLOCKS}
        return fresh._replace(**blocks)  # type: ignore[arg-type]

    def mismatch(self, state: FactorState, X: Array | None, Z: Array | None) -> str | None:
        parts = {
            "further factor": len(state.f) != self.factors,
            "beta": (state.beta is None) != (X is None),
            "Shrinkage": (state.shrinkage is None) == isinstance(self.loadings, Shrinkage),
        }
        found = [getattr(self, b).mismatch(getattr(state, b), None, None) for b in BLOCKS]
        return next(filter(None, [*found, *(name for name in parts if parts[name])]), None)

    def pinned(self, state: FactorState) -> FactorState:
        return state._replace(**{b: getattr(self, b).pinned(getattr(state, b)) for b in BLOCKS})

    def transition(
        self, state: FactorState, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[FactorState, Acceptance]:
        def swept(sampler: Move, options: Options) -> tuple[FactorState, Acceptance]:
            noise = Noise(key, data.y.dtype, state.f.size + 1024)
            sweep = sampler(FactorSweep(state, self, data, options, noise, jnp.asarray(settling)))
            return sweep.state, sweep.acceptance

        if options.sampler != "auto":
            return swept(self._sampler(options.sampler), options)

        def in_turn() -> tuple[FactorState, Acceptance]:
            return swept(self._sampler("auto"), replace(options, parallel_time=False))

        def side_by_side() -> tuple[FactorState, Acceptance]:
            given_f = DrawVolatilities(factor=_needs_the_factors(self.factor))
            sampler = compose(CollapseHiddenVolatilities(), given_f, *_LAST_MOVES)
            moved, rates = swept(sampler, replace(options, parallel_time=True))
            if not _needs_the_factors(self.series):  # a run may go on in the other form
                rates = {name: rate for name, rate in rates.items() if "series_given_f" not in name}
            return moved, rates

        return in_form(options.parallel_time, plain=in_turn, twin=side_by_side)

    def adapt(self, state: FactorState, data: Data, wanted: Array) -> FactorState:
        calendar = calendar_of(data)

        def updated() -> tuple[Tuning, Tuning, Array]:
            update = jax.vmap(SV.learnt, (0, None))
            hidden = how_hidden(state, data.observed.any(axis=0))
            return update(state.series, calendar), update(state.factor, calendar), hidden

        kept = state.series.tuning, state.factor.tuning, state.tuning.hidden
        series, factor, hidden = when(wanted, updated, kept)
        return state._replace(
            series=state.series._replace(tuning=series.next_in_cycle()),
            factor=state.factor._replace(tuning=factor.next_in_cycle()),
            tuning=state.tuning._replace(updates=state.tuning.updates + wanted, hidden=hidden),
        )

    @jax.default_matmul_precision("highest")
    def record(self, state: FactorState, data: Data, parallel: Parallel) -> Record:
        own = jax.vmap(Data.residual)(data, state.beta) - state.loadings @ state.f
        calendar = calendar_of(data)
        errors = {
            "series": (own, data.observed),
            "factor": (state.f, jnp.ones(state.f.shape, bool)),
        }

        def of_block(block: str) -> Record:
            def one(state: State, y: Array, observed: Array) -> Record:
                its_data = calendar._replace(y=y, observed=observed)
                return getattr(self, block).record(state, its_data, parallel)

            return jax.vmap(one)(getattr(state, block), *errors[block])

        series, factor = map(of_block, BLOCKS)
        parameters = series.parameters | {f"factor_{k}": v for k, v in factor.parameters.items()}
        parameters |= {"loadings": state.loadings} | (
            {} if state.beta is None else {"beta": state.beta}
        )
        h, mean, sd = jax.tree.map(
            lambda *pair: jnp.concatenate(pair),
            (state.series.h, series.next_mean, series.next_sd),
            (state.factor.h, factor.next_mean, factor.next_sd),
        )
        return Record(parameters, {"h": h, "f": state.f}, mean, sd)

    def _sampler(self, sampler: Sampler) -> Move:
        if isinstance(sampler, str) and sampler == "conditional":
            return compose(DrawFactors(), DrawVolatilities(), *_LAST_MOVES)
        if isinstance(sampler, str) and sampler == "auto":
            blocks = {block: _needs_the_factors(getattr(self, block)) for block in BLOCKS}
            return compose(CollapseVolatilities(), DrawVolatilities("auto", **blocks), *_LAST_MOVES)
        if isinstance(sampler, type) or not callable(sampler):
            raise ValueError(
                "For FactorSV, sampler must be 'auto', 'conditional', or a move built from the "
                f"factor moves of svjax.moves; got {sampler!r}."
            )
        for move in getattr(sampler, "moves", [sampler]):
            if type(move).__module__.startswith("svjax.models.sv.") and not hasattr(move, "moves"):
                raise TypeError(
                    f"{describe(move)} is a move of SV. For FactorSV, pass it as "
                    "DrawVolatilities(sampler=...)."
                )
        return sampler


def _needs_the_factors(block: SV) -> bool:
    """Only the step given the factors moves tau and its law, or knows of leverage."""
    return block.has_tau or block.rho is not None


@adapted.register
def _adapted(state: FactorState) -> FactorState:
    return FactorSV(1).adapt(state, read_data(jnp.ones_like(state.series.h)), jnp.asarray(True))
