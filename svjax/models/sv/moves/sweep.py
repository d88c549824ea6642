"""One pass of the sampler: what each move receives and returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.laws.law import Law, Standardized
from svjax.models.protocol import Acceptance, Options
from svjax.models.sv.daily.interface import DailyLikelihood
from svjax.models.sv.daily.returns import likelihood_of, standardized
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.moves import mixture
from svjax.models.sv.priors import SVPriors
from svjax.models.sv.state import State, law_at
from svjax.numerics.node import select
from svjax.numerics.noise import Noise
from svjax.numerics.recursions import Path, advanced
from svjax.numerics.xla.hints import once


@dataclass(frozen=True)
class Sweep:
    """The state, with the data, priors and random numbers of the step that is being traced.

    The indicators live only here. They are drawn from the current y, so an outer sampler may
    change y between steps.

    Example:
        >>> def draw_start(sweep):
        ...     mean, sd = sweep.dynamics.start_given(sweep.state.h[0])
        ...     return sweep.with_state(sweep.state._replace(h0=mean + sd * sweep.noise.normal()))
    """

    state: State
    model: SVPriors
    data: Data
    options: Options
    noise: Noise
    settling: Bool[Array, ""]  # early in a burn-in, when the exactness step lets all pass
    indicators: mixture.Indicators | None = None
    log_weight: Path | None = None  # of the state, when the sampler is exact
    acceptance: Acceptance = field(default_factory=dict)

    def with_state(self, state: State) -> "Sweep":
        """Take a state that was drawn without regard to the indicators, which expire."""
        return replace(self, state=state, indicators=None, log_weight=None)

    def with_params(self, **values: Array) -> "Sweep":
        return self.with_state(self.state._replace(params=self.state.params._replace(**values)))

    def with_indicators(self) -> "Sweep":
        """Draw the indicators, unless there are current ones."""
        if self.indicators is not None:
            return self
        self.require_plain_errors("A move with mixture indicators")
        state, exact = self.state, self.options.exact
        true = self.data.residual_log_square(state.params.beta)
        true = true if state.tau is None else true - jnp.log(state.tau)
        floored = jnp.maximum(true, self.data.mean(true) - mixture.FLOOR) if exact else true
        squares = mixture.Squares(true, floored, self.data.observed)
        uniform = self.noise.uniform(len(true))
        drawn = mixture.draw_indicators(squares, state.h, self.leverage(), uniform, exact=exact)
        sweep = replace(self, indicators=drawn)
        return replace(sweep, log_weight=sweep.weigh(state)) if exact else sweep

    def corrected(self, proposal: State, name: str) -> "Sweep":
        """Take a proposal from a move that is reversible given the indicators.

        An exact sampler accepts it with the ratio of the weights, and reports that under `name`.
        """
        if self.log_weight is None:
            return replace(self, state=proposal)
        weight = self.weigh(proposal)
        accepted = self.passes(jnp.sum(weight - self.log_weight))
        state, weight = select(accepted, (proposal, weight), (self.state, self.log_weight))
        return replace(self, state=state, log_weight=weight).reporting(**{name: accepted})

    def passes(self, change: Array) -> Array:
        """The exactness step's test, for a change in the log weight."""
        accepted = self.noise.accepts(change.astype(self.state.h.dtype))
        return accepted | (self.settling & jnp.isfinite(change))

    def reporting(self, **accepted: Array) -> "Sweep":
        rates = {name: jnp.mean(value, dtype=jnp.float32) for name, value in accepted.items()}
        return replace(self, acceptance=self.acceptance | rates)

    def restarted_if(self, flag: Bool[Array, ""]) -> "Sweep":
        if (report := self.state.tuning.report) is None:
            return self
        return replace(self, state=self.state.noting(restarted=flag | (report.restarted > 0)))

    def share_of_days(self, accepted: Bool[Array, " n"]) -> Array:
        return jnp.sum(self.data.unpadded(accepted), dtype=self.state.h.dtype) / self.data.days

    def weigh(self, state: State) -> Path:
        assert self.indicators is not None
        return mixture.log_weight(self.indicators, state.h, replace(self, state=state).leverage())

    @property
    def law(self) -> Law:
        return law_at(self.state.params)

    @property
    def dynamics(self) -> Dynamics:
        return self.model.dynamics(self.state.params)

    @property
    def likelihood(self) -> DailyLikelihood:
        return likelihood_of(self.data).under(self.state.params)

    @property
    def has_plain_errors(self) -> bool:
        return self.model.has_plain_errors and self.likelihood.is_of_y

    def require_plain_errors(self, move: str) -> None:
        if not self.has_plain_errors:
            what = next(part.title for part in self.model.parts.values() if not part.is_plain)
            raise ValueError(
                f"{move} cannot take {what}. Build the sampler "
                "from Recover, DrawCoefficients, Whitened, DrawTails and Centered."
            )

    def standardized(self, h: Path) -> Standardized:
        return standardized(self.data, self.state.params, h)

    def days(self, h: Path) -> tuple[Path, Path | None]:
        """Each day's log likelihood at this h, given tau and up to a constant; and its shock."""
        return self.likelihood.given_tau(self.data, self.state, h)

    def error_weight(self) -> Path:
        """What a unit more of each day's error adds to its shock, given tau."""
        weight = jnp.exp(-self.state.h / 2) / self.law.errors.from_shock(self.state.tau)[1]
        return jnp.where(self.data.observed, weight, 0)

    def leverage(self) -> mixture.Leverage | None:
        dynamics, h = self.dynamics, self.state.h
        if not dynamics.has_leverage:
            return None
        linked = self.data.linked
        eta = dynamics.innovation(h, once(advanced(h, 0)))  # or no mixture loop is vectorized
        shock = jnp.where(self.data.observed, self.days(h)[1], 0)  # type: ignore[arg-type]
        return mixture.Leverage(dynamics.rho, jnp.where(linked, eta, 0), shock, linked)


Move = Callable[[Sweep], Sweep]


@dataclass(frozen=True)
class DrawIndicators:
    """Draw each day's mixture component afresh. Moves that need them also draw them on demand.

    Example:
        >>> sampler = moves.compose(moves.DrawIndicators(), moves.DrawPath(), moves.Centered())
    """

    def __call__(self, sweep: Sweep) -> Sweep:
        return sweep.with_state(sweep.state).with_indicators()
