"""The path by Hamiltonian Monte Carlo on its normals, with no indicators.

The Gaussian part of the motion is a rotation, which is exact; only what the sites miss acts as
a force (split HMC: Shahbaba, Lan, Johnson and Neal 2014). So a few steps give a fresh path.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from svjax.models.sv.moves.recovery import RULED_OUT
from svjax.models.sv.moves.sweep import Move, Sweep
from svjax.models.sv.moves.whitened.anchoring import overrelaxes
from svjax.models.sv.moves.whitened.frame import Frame, enter, leave
from svjax.models.sv.moves.whitened.sites import OwnDays
from svjax.models.sv.moves.whitened.transport import Transport, moves_any
from svjax.models.sv.params import Params
from svjax.numerics.batching import when
from svjax.numerics.checks import whole_number
from svjax.numerics.hints import settled
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar

_ANGLE = 1.7  # a little over the quarter turn that forgets the path
_WIDE_ANGLE = 1.95  # further over, so that one path leans away from the last
_MOST_STEPS = 32
# A batch waits for its hardest series. So in all but this share of turns, such a one stops short.
_WHOLE_SHARE, _USUAL_LIMIT = 0.05, 8
_CAUTIOUS_SHARE = 0.08  # of turns are short, since far from the posterior only those pass
_LOST = RULED_OUT + 5  # 5 more, since the bound is itself random


@dataclass(frozen=True)
class Hamiltonian:
    """Update h, h0 and tau given the parameters, under the true likelihood.

    By default the number of `steps` follows how far from Gaussian the path's posterior is.
    """

    steps: int | None = None

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole_number("steps", self.steps, 1)

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep, frame = self._within(*enter(sweep))
        return leave(sweep, frame.chart, sweep.state.params, frame.x)

    def _joined_with(self, following: object) -> Move | None:
        """With a `Transport` next, both work in one frame, and h0 and tau are drawn once."""
        if type(self) is not Hamiltonian or type(following) is not Transport:  # nor a subclass
            return None

        def both(sweep: Sweep) -> Sweep:
            if not moves_any(sweep):
                return self(sweep)
            sweep, frame = self._within(*enter(sweep))
            return following._from_frame(sweep, frame)

        return both

    def _within(self, sweep: Sweep, frame: Frame) -> tuple[Sweep, Frame]:
        chart, whitening, params = frame.chart, frame.whitening, sweep.state.params
        parallel = sweep.options.parallel_time
        level = params.mu - chart.origin(params)
        steps, angle = self._choose_stride(sweep, frame)
        cos, sin, angle = settled((jnp.cos(angle / 2), jnp.sin(angle / 2), angle))

        def half_turn(normals: Path, momentum: Path) -> tuple[Path, Path]:
            return cos * normals + sin * momentum, cos * momentum - sin * normals

        def leap(_: Array, position: tuple[Path, Path]) -> tuple[Path, Path]:
            normals, momentum = half_turn(*position)
            x = whitening.path(level, normals, parallel=parallel)
            force = whitening.pull_back(chart.slope(params, x), parallel=parallel) + normals
            return half_turn(normals, momentum + angle * force)

        first = sweep.data.unpadded(sweep.noise.normal(len(frame.x)))
        normals, last = lax.fori_loop(jnp.int32(0), steps, leap, (frame.normals, first))
        moved = frame.at(params, normals, parallel=parallel)
        spent = jnp.sum(normals**2 + last**2 - frame.normals**2 - first**2) / 2
        accepted = settled(sweep.noise.accepts(moved.log_excess - frame.log_excess - spent))
        weight = _weight(frame, params)
        kept = select(accepted, _position(moved), _position(frame))

        def unless_lost() -> tuple[Path, Path, Scalar]:
            fresh = frame.at(params, first, parallel=parallel)
            return select(settled(weight < fresh.log_excess - _LOST), _position(fresh), kept)

        # That needs a fresh path, which is seldom far above both of these.
        may_be_lost = ~accepted & ~(weight > jnp.maximum(frame.log_excess, moved.log_excess) - 10)
        x, normals, log_excess = when(may_be_lost, unless_lost, kept)
        frame = frame._replace(x=x, normals=normals, log_excess=log_excess)
        return sweep.reporting(exactness=accepted), frame

    def _choose_stride(self, sweep: Sweep, frame: Frame) -> tuple[Int[Array, ""], Scalar]:
        """The number of steps, and the angle of each."""
        dynamics, sites = sweep.dynamics, frame.chart.errors.sites(sweep.state.params)
        # About the variance of what the sites miss, whose fourth root the steps must follow.
        weight = sites.precision
        if dynamics.has_leverage:
            weight += dynamics.rho**2 / (1 - dynamics.rho**2) * sites.shock_slope**2
        missed = jnp.sum(weight * jnp.minimum(frame.variance, 4) ** 2)
        if isinstance(frame.chart.errors, OwnDays):
            missed = jnp.maximum(missed, jnp.sum(frame.chart.errors.missed))
        steps = jnp.clip(jnp.round(1.1 * missed**0.25 + 0.5), 1, _MOST_STEPS)
        steps = steps if self.steps is None else jnp.full_like(steps, self.steps)
        lot, size = sweep.noise.uniform(2)
        boldness = jnp.where(lot < _CAUTIOUS_SHARE, jnp.exp(-3 * size), 0.9 + 0.2 * size)
        whole = (sweep.state.tuning.shared_lot(0.0) < _WHOLE_SHARE) | (self.steps is not None)
        limit = max(_USUAL_LIMIT, round(len(frame.x) ** 0.25))
        taken = jnp.where(whole, steps, jnp.minimum(steps, limit))
        angle = jnp.where(overrelaxes(sweep), _WIDE_ANGLE, jnp.full_like(size, _ANGLE))
        return taken.astype(jnp.int32), angle * boldness / steps


def _weight(frame: Frame, params: Params) -> Scalar:
    """What shows that the posterior rules out a path, by the argument in `recovery`.

    The weight of a fresh draw from the sites bounds the evidence. For q, either the sites or the
    prior will do: the first is too light to the right of the anchor, where the second serves.
    """
    likelihood = jnp.sum(frame.chart.errors.days(params, frame.x)[0])
    return jnp.minimum(frame.log_excess, likelihood - frame.log_volume)


def _position(frame: Frame) -> tuple[Path, Path, Scalar]:
    return frame.x, frame.normals, frame.log_excess
