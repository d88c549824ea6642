"""The path by Hamiltonian Monte Carlo on its normals, with no indicators.

The Gaussian part of the motion is a rotation, which is exact; only what the sites miss acts as
a force (split HMC: Shahbaba, Lan, Johnson and Neal 2014). So a few steps give a fresh path.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from svjax.arguments.checks import whole_number
from svjax.models.sv.moves.recovery import RULED_OUT
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.ancillary import Ancillary, from_ancillary, to_ancillary
from svjax.models.sv.moves.whitened.expansion import overrelaxes
from svjax.models.sv.params import Params
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.batching import when

_ANGLE = 1.7  # a little over the quarter turn that forgets the path
_WIDE_ANGLE = 1.8  # further over, so that one path leans away from the last
_MOST_STEPS = 32
# A batch waits for its hardest series. So in all but this share of turns, such a one stops short.
_WHOLE_SHARE, _USUAL_LIMIT = 0.05, 8
_CAUTIOUS_SHARE = 0.04  # of turns are short, since far from the posterior only those pass
_LOST = RULED_OUT + 5  # 5 more, since the bound is itself random


@dataclass(frozen=True)
class Hamiltonian:
    """Update h, h0 and tau given the parameters, under the true likelihood.

    Args:
        steps: of the leapfrog; by default more, the less Gaussian the posterior is.

    Example:
        >>> sampler = moves.compose(moves.Hamiltonian(steps=4), moves.Centered())
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole_number("steps", self.steps, 1)

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep, ancillary = self.update(*to_ancillary(sweep))
        return from_ancillary(sweep, ancillary.gaussian, sweep.state.params, ancillary.x)

    def update(self, sweep: Sweep, ancillary: Ancillary) -> tuple[Sweep, Ancillary]:
        gaussian, whitening, params = ancillary.gaussian, ancillary.whitening, sweep.state.params
        parallel = sweep.options.parallel_time
        level = params.mu - gaussian.origin(params)
        steps, angle = self._steps(sweep, ancillary)
        cos, sin = jnp.cos(angle / 2), jnp.sin(angle / 2)
        force = gaussian.force(params, whitening, parallel=parallel)

        def half_turn(normals: Path, momentum: Path) -> tuple[Path, Path]:
            return cos * normals + sin * momentum, cos * momentum - sin * normals

        def leap(_: Array, position: tuple[Path, Path]) -> tuple[Path, Path]:
            normals, momentum = half_turn(*position)
            x = whitening.path(level, normals, parallel=parallel)
            return half_turn(normals, momentum + angle * force(x, normals))

        first = sweep.data.unpadded(sweep.noise.normal(len(ancillary.x)))
        normals, last = lax.fori_loop(jnp.int32(0), steps, leap, (ancillary.normals, first))
        moved = ancillary.at(params, normals, parallel=parallel)
        spent = jnp.sum(normals**2 + last**2 - ancillary.normals**2 - first**2) / 2
        accepted = sweep.noise.accepts(moved.log_excess - ancillary.log_excess - spent)
        weight = _weight(ancillary, params)
        kept = select(accepted, _position(moved), _position(ancillary))

        def unless_lost() -> tuple[Path, Path, Scalar]:
            fresh = ancillary.at(params, first, parallel=parallel)
            gain = _likelihood(fresh, params) - _likelihood(ancillary, params)
            lost = (weight < fresh.log_excess - _LOST) | (sweep.settling & (gain > _LOST))
            return select(lost, _position(fresh), kept)

        # That needs a fresh path, which is seldom far above both of these.
        best = jnp.maximum(ancillary.log_excess, moved.log_excess)
        may_be_lost = ~accepted & (sweep.settling | ~(weight > best - 10))
        x, normals, log_excess = when(may_be_lost, unless_lost, kept)
        sweep = sweep.restarted_if(may_be_lost & (x[0] != ancillary.x[0]))
        ancillary = ancillary._replace(x=x, normals=normals, log_excess=log_excess)
        return sweep.reporting(exactness=accepted), ancillary

    def _steps(self, sweep: Sweep, ancillary: Ancillary) -> tuple[Int[Array, ""], Scalar]:
        """The number of steps, and the angle of each."""
        dynamics, sites = sweep.dynamics, ancillary.gaussian.expansion.sites(sweep.state.params)
        # About the variance of what the sites miss, whose fourth root the steps must follow.
        weight = sites.precision
        if dynamics.has_leverage:
            weight += dynamics.rho**2 / (1 - dynamics.rho**2) * sites.shock_slope**2
        missed = jnp.sum(weight * jnp.minimum(ancillary.variance, 4) ** 2)
        missed = jnp.maximum(missed, ancillary.gaussian.expansion.missed)
        steps = jnp.clip(jnp.round(1.1 * missed**0.25 + 0.5), 1, _MOST_STEPS)
        steps = steps if self.steps is None else jnp.full_like(steps, self.steps)
        u, size = sweep.noise.uniform(2)
        boldness = jnp.where(u < _CAUTIOUS_SHARE, jnp.exp(-3 * size), 0.9 + 0.2 * size)
        whole = (sweep.state.tuning.shared_uniform(0.0) < _WHOLE_SHARE) | (self.steps is not None)
        limit = max(_USUAL_LIMIT, round(len(ancillary.x) ** 0.25))
        taken = jnp.where(whole, steps, jnp.minimum(steps, limit))
        angle = jnp.where(overrelaxes(sweep), _WIDE_ANGLE, jnp.full_like(size, _ANGLE))
        return taken.astype(jnp.int32), angle * boldness / steps


def _weight(ancillary: Ancillary, params: Params) -> Scalar:
    """What shows that the posterior rules out a path, by the argument in `recovery`.

    The weight of a fresh draw from the sites bounds the evidence. For q, either the sites or the
    prior will do: the first is too light to the right of the mode, where the second serves.
    """
    return jnp.minimum(ancillary.log_excess, _likelihood(ancillary, params) - ancillary.log_volume)


def _likelihood(ancillary: Ancillary, params: Params) -> Scalar:
    return jnp.sum(ancillary.gaussian.expansion.days(params, ancillary.x)[0])


def _position(ancillary: Ancillary) -> tuple[Path, Path, Scalar]:
    return ancillary.x, ancillary.normals, ancillary.log_excess
