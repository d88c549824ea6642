"""One pass of the factor sampler: what each of its moves receives and returns."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from svjax.models.data import Data
from svjax.models.factor.priors import FactorPriors
from svjax.models.factor.state import FactorState
from svjax.models.protocol import Acceptance, Options
from svjax.models.sv.dynamics import Dynamics
from svjax.models.sv.state import State
from svjax.numerics.noise import Noise
from svjax.numerics.priors import Normal

Paths = Float[Array, "many n"]


def calendar_of(table: Data) -> Data:
    """Data for a factor: every day counts, but for the padding."""
    first = jax.tree.map(lambda leaf: leaf[0], table._replace(X=None, repeats=None))
    return first._replace(observed=first.unpadded(jnp.ones_like(first.observed)))


class ErrorMoments(NamedTuple):
    """Of an error on each day, given its whole path of h and tau: normal."""

    mean: Array  # zero without leverage
    variance: Array

    @classmethod
    def standardized(cls, state: State, linked: Bool[Array, " n"]) -> "ErrorMoments":
        """Over exp(h / 2). `linked` are the days that leverage ties to their tomorrow."""
        tau = jnp.ones_like(state.h) if state.tau is None else state.tau
        dynamics = Dynamics.of(state.params.present())
        if not dynamics.has_leverage:
            return cls(jnp.zeros_like(tau), tau)
        rho, eta = dynamics.correlation(linked), dynamics.next_innovations(state.h, linked)
        return cls(rho * eta * jnp.sqrt(tau), tau * (1 - rho**2))

    @classmethod
    def of(cls, state: State, linked: Bool[Array, " n"]) -> "ErrorMoments":
        mean, variance = cls.standardized(state, linked)
        if Dynamics.of(state.params.present()).has_leverage:
            mean *= jnp.exp(state.h / 2)
        return cls(mean, variance * jnp.exp(state.h))


@dataclass(frozen=True)
class FactorSweep:
    """What a move of a `FactorSV` receives and returns, with the series stacked in `data`.

    Example:
        >>> def flip_signs(sweep):
        ...     return sweep.with_state(loadings=-sweep.state.loadings, f=-sweep.state.f)
    """

    state: FactorState
    model: FactorPriors
    data: Data
    options: Options
    noise: Noise
    settling: Bool[Array, ""]
    acceptance: Acceptance = field(default_factory=dict)

    def with_state(self, **changes: Any) -> "FactorSweep":
        return replace(self, state=self.state._replace(**changes))

    def reporting(self, **accepted: Array) -> "FactorSweep":
        rates = {name: jnp.mean(value, dtype=jnp.float32) for name, value in accepted.items()}
        return replace(self, acceptance=self.acceptance | rates)

    @property
    def calendar(self) -> Data:
        return calendar_of(self.data)

    @property
    def floor(self) -> Paths:
        """The variance that each y has besides: a least one, and the rounding of a repeat."""
        least = self.model.floor(self.state.tuning.unit)[:, None]
        rounding = 0 if self.data.repeats is None else self.data.repeats.reach**2 / 3
        return jnp.broadcast_to(least + rounding, self.data.y.shape)

    def centred(self) -> Paths:
        """y less its regression."""
        return jax.vmap(Data.residual)(self.data, self.state.beta)

    def common(self) -> Paths:
        return self.state.loadings @ self.state.f

    def series_law(self) -> ErrorMoments:
        return jax.vmap(ErrorMoments.of)(
            self.state.series, self.data.observed & self.calendar.inner[None, :]
        )

    def factor_law(self) -> ErrorMoments:
        return jax.vmap(ErrorMoments.of, (0, None))(self.state.factor, self.calendar.inner)

    def weighted(self) -> tuple[Paths, Paths]:
        """What the factors are to explain, and its precision, which is zero where it is missing."""
        law = self.series_law()
        weight = jnp.where(self.data.observed, 1 / (law.variance + self.floor), 0)
        return jnp.where(self.data.observed, self.centred() - law.mean, 0), weight

    def factor_weights(self) -> tuple[Paths, Paths]:
        """The factors less their means, and their precisions; zeros on the padding."""
        law, real = self.factor_law(), self.calendar.observed[None, :]
        return jnp.where(real, self.state.f - law.mean, 0), jnp.where(real, 1 / law.variance, 0)

    def loading_prior(self) -> tuple[Float[Array, "m k"], Float[Array, "m k"]]:
        """The means and precisions; both zero for a loading that is held at zero."""
        state, prior = self.state, self.model.loadings
        free, zeros = self.model.free(len(state.loadings)), jnp.zeros_like(state.loadings)
        if isinstance(prior, Normal):
            mean, sd = (jnp.broadcast_to(each, zeros.shape) for each in (prior.mean, prior.sd))
        else:
            assert state.shrinkage is not None
            mean, sd = zeros, jnp.outer(state.tuning.unit, state.shrinkage)
        return jnp.where(free, mean, 0), jnp.where(free, sd**-2, 0)


class FactorMove:
    """A move of the factor model."""

    def __call__(self, sweep: FactorSweep) -> FactorSweep:
        if not isinstance(sweep, FactorSweep):
            raise TypeError(f"{type(self).__name__} is a move of FactorSV, and not of SV.")
        with jax.default_matmul_precision("highest"):
            return self.apply(sweep)

    def apply(self, sweep: FactorSweep) -> FactorSweep:
        raise NotImplementedError("A FactorMove must define apply(sweep).")
