"""The transport move: new parameters, with the path carried along.

The move holds the normals behind the path (see `chart`), proposes parameters, and accepts by the
true density times the Jacobian of the map. mu has a normal law under the sites, given the other
parameters, so it is proposed from that.

Once tuned, the proposals share one test, and the first to pass ends the move, as in a slice sampler
(Neal 2003). The first leans away from the current point, which is an overrelaxation. Later ones
close in on it, so that a point where the proposal's law is too thin is soon left.
"""

from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.anchoring import moved_names, overrelaxes
from svjax.models.sv.moves.whitened.frame import Frame, enter, leave
from svjax.models.sv.params import Params
from svjax.models.sv.state import from_point, to_point
from svjax.numerics.checks import whole_number
from svjax.numerics.hints import settled
from svjax.numerics.meshes import varying_like
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.reference import Reference

# Of each proposal with the current point: the correlation of their normals, given those before it.
_TIES, _LAST_TIE = (-0.5, 0.0), 0.8


class _Place(NamedTuple):
    params: Params
    x: Path
    log_weight: Scalar  # the target's density over the proposal's


class _Search(NamedTuple):
    tries: Int[Array, ""]
    passed: Scalar
    place: _Place


@dataclass(frozen=True)
class Transport:
    """Update all the scalar parameters together, and move h, h0 and tau with them.

    It makes up to `steps` proposals. It holds the normals behind the path, so compose it with a
    move that draws the path. It works untuned, and mixes many times better after a burn-in.
    """

    steps: int = 3

    def __post_init__(self) -> None:
        whole_number("steps", self.steps, 1)

    def __call__(self, sweep: Sweep) -> Sweep:
        return self._from_frame(*enter(sweep)) if moves_any(sweep) else sweep

    def _from_frame(self, sweep: Sweep, frame: Frame) -> Sweep:
        model, free_level = sweep.model, sweep.model.sampled("mu")
        chart, params = frame.chart, sweep.state.params
        parallel = sweep.options.parallel_time

        def log_level_weight(mu: Scalar, sd: Scalar, score: Scalar) -> Scalar | float:
            return model.log_kernel("mu", mu) + jnp.log(sd) + score**2 / 2 if free_level else 0.0

        def attempt(search: _Search) -> _Search:
            tries, passed, place = search
            values, log_weight, normal, log_uniform = jax.tree.map(lambda all_: all_[tries], drawn)
            new = params._replace(**values)
            whitening = chart.whitening(new, parallel=parallel)
            mean, sd = chart.level_law(new, *whitening[-2:])
            if free_level:
                new = new._replace(mu=settled(chart.origin(new) + mean + sd * normal))
            if holds_level:  # where mu stays, its law is no part of the test
                held = tries == 0
                normal = jnp.where(held, (params.mu - chart.origin(new) - mean) / sd, normal)
                new = new._replace(mu=jnp.where(held, params.mu, new.mu))
                change = log_level_weight(params.mu, sd, normal) - level_weight
                log_uniform += jnp.where(held, change, 0)
            x = whitening.path(new.mu - chart.origin(new), frame.normals, parallel=parallel)
            days = chart.log_excess(new, x, frame.normals) + chart.log_volume(new, whitening)
            log_weight += jnp.sum(days) + log_level_weight(new.mu, sd, normal)
            accepted = settled(log_uniform < log_weight - place.log_weight)
            place = select(accepted, _Place(new, x, log_weight), place)
            return _Search(tries + 1, passed + accepted.astype(passed.dtype), place)

        def goes_on(search: _Search) -> Array:
            return (search.tries < self.steps) & ~(swift & (search.passed > 0))

        # Against a background mu may lie far outside its normal law, and would hold up the others.
        holds_level = sweep.data.background is not None and bool(free_level)
        swift = overrelaxes(sweep) & (frame.reference is None or ~frame.reference.local)
        values, log_weights = _propose(sweep, frame.reference, self.steps, swift)
        mean, sd = chart.level_law(params, *frame.whitening[-2:])
        score = (params.mu - chart.origin(params) - mean) / sd if free_level else sd
        level_weight = log_level_weight(params.mu, sd, score)
        log_weight = log_weights[0] + level_weight + frame.log_excess
        start = _Place(params, frame.x, log_weight + frame.log_volume)
        tests = jnp.log(sweep.noise.uniform(self.steps))
        normals = _closing_in(score[None], sweep.noise.normal(1, self.steps), swift)[0, 1:]
        drawn = values, log_weights[1:], normals, jnp.where(swift, tests[0], tests)
        begun = varying_like(_Search(jnp.int32(0), jnp.float32(0), start), start)
        tries, passed, place = lax.while_loop(goes_on, attempt, begun)
        rate = jnp.where(swift, jnp.where(tries == 1, passed, 0), passed / self.steps)
        return leave(sweep, chart, place.params, place.x).reporting(transport=rate)


def moves_any(sweep: Sweep) -> bool:
    return bool(moved_names(sweep) or sweep.model.sampled("mu"))


def _propose(
    sweep: Sweep, reference: Reference | None, count: int, swift: Bool[Array, ""]
) -> tuple[dict[str, Float[Array, " count"]], Float[Array, " count+1"]]:
    """Parameters by name; and the log of prior over proposal, for the current ones and for them."""
    params, names = sweep.state.params, moved_names(sweep)
    if reference is None:
        return {}, jnp.zeros(count + 1, params.mu.dtype)
    point = to_point(params, names)[:, None]
    fresh = sweep.noise.normal(len(names), count)
    normals = _closing_in(reference.normals(point)[:, 0], fresh, swift)
    points, exist = reference.draw(normals[:, 1:])
    points = settled(jnp.concatenate([point, points], axis=1))
    bound = from_point(params, names, points)
    weights = sweep.model.log_kernel_of_point(bound, names) - reference.log_density(points, normals)
    weights = jnp.where(jnp.append(True, exist), weights, -jnp.inf)
    return {name: getattr(bound, name)[1:] for name in names}, weights


def _closing_in(
    first: Float[Array, " d"], fresh: Float[Array, "d count"], swift: Bool[Array, ""]
) -> Float[Array, "d count+1"]:
    """`first`, and the normals of each proposal. If not `swift`, those are just the `fresh` ones.

    Each is reversible under the standard normal law, given the proposals before it.
    """
    first = settled(first)
    rest = jnp.where(jnp.isfinite(first), first, 0)  # a point that has none must still be left
    centre, scale, normals = 0 * rest, 1.0, []
    for tie, noise in zip(chain(_TIES, repeat(_LAST_TIE)), fresh.T, strict=False):
        free = (1 - tie**2) ** 0.5
        drawn = tie * rest + free * noise
        normals.append(centre + scale * drawn)
        centre, scale, rest = centre + scale * tie * drawn, scale * free, free * rest - tie * noise
    tries = jnp.where(swift, jnp.stack(normals, axis=1), fresh)
    return settled(jnp.concatenate([first[:, None], tries], axis=1))
