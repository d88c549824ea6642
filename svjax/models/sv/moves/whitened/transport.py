"""The transport move: new parameters, with the path carried along.

The move holds the normals behind the path, proposes parameters, and accepts by the true density
times the Jacobian of the map. mu has a normal law under the sites, given the other parameters, so
it is proposed from that.

Once tuned, the proposals share one test, and the first to pass ends the move, as in a slice sampler
(Neal 2003). The first leans away from the current point, which is an overrelaxation. Later ones
close in on it, so that a point where the proposal's law is too thin is soon left.
"""

from dataclasses import dataclass
from itertools import chain, repeat
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from svjax.arguments.checks import whole_number
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.ancillary import Ancillary, from_ancillary, to_ancillary
from svjax.models.sv.moves.whitened.expansion import moved_names, overrelaxes
from svjax.models.sv.params import Params
from svjax.models.sv.state import from_point, own_tuned_names, to_point
from svjax.numerics.adaptive import AdaptiveProposal
from svjax.numerics.node import select
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.hints import once
from svjax.numerics.xla.meshes import varying_like

# Of each proposal with the current point: the correlation of their normals, given those before it.
_TIES, _LAST_TIE = (-0.3, 0.0), 0.8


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

    It holds the normals behind the path, so compose it with a move that draws the path. It works
    untuned, and mixes many times better after a burn-in.

    Args:
        steps: the most proposals that it makes.

    Example:
        >>> sampler = moves.compose(moves.DrawPath(), moves.Transport())
    """

    steps: int = 3

    def __post_init__(self) -> None:
        whole_number("steps", self.steps, 1)

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep, ancillary = to_ancillary(sweep)
        sweep, params, x = self.update(sweep, ancillary)
        return from_ancillary(sweep, ancillary.gaussian, params, x)

    def update(self, sweep: Sweep, ancillary: Ancillary) -> tuple[Sweep, Params, Path]:
        """The new parameters, and the x that the same normals give under them."""
        model, free_level = sweep.model, sweep.model.sampled("mu")
        if ancillary.proposal is None and not free_level:
            return sweep, sweep.state.params, ancillary.x
        gaussian, params = ancillary.gaussian, sweep.state.params
        parallel = sweep.options.parallel_time

        def log_level_weight(mu: Scalar, sd: Scalar, score: Scalar) -> Scalar | float:
            return model.log_kernel("mu", mu) + jnp.log(sd) + score**2 / 2 if free_level else 0.0

        def attempt(search: _Search) -> _Search:
            tries, passed, place = search
            values, log_weight, normal, log_uniform = jax.tree.map(lambda all_: all_[tries], drawn)
            new = params._replace(**values)
            whitening = gaussian.whitening(new, parallel=parallel)
            mean, sd = gaussian.level_law(new, *whitening[-2:])
            if free_level:
                new = new._replace(mu=gaussian.origin(new) + mean + sd * normal)
            if holds_level:  # where mu stays, its law is no part of the test
                held = tries == 0
                normal = jnp.where(held, (params.mu - gaussian.origin(new) - mean) / sd, normal)
                new = new._replace(mu=jnp.where(held, params.mu, new.mu))
                change = log_level_weight(params.mu, sd, normal) - level_weight
                log_uniform += jnp.where(held, change, 0)
            x = whitening.path(new.mu - gaussian.origin(new), ancillary.normals, parallel=parallel)
            days = gaussian.log_excess(new, x, ancillary.normals)
            days += gaussian.log_volume(new, whitening)
            log_weight += jnp.sum(days) + log_level_weight(new.mu, sd, normal)
            log_weight = once(log_weight)
            accepted = once(log_uniform < log_weight - place.log_weight)
            place = select(accepted, _Place(new, x, log_weight), place)
            return _Search(tries + 1, passed + accepted.astype(passed.dtype), place)

        def goes_on(search: _Search) -> Array:
            return (search.tries < self.steps) & ~(overrelaxed & (search.passed > 0))

        # Under poor sites mu may lie far outside its normal law, and would hold up the others.
        holds_level = not sweep.likelihood.has_good_sites and bool(free_level)
        overrelaxed = overrelaxes(sweep) & (ancillary.proposal is None or ~ancillary.proposal.local)
        values, log_weights = _propose(sweep, ancillary.proposal, self.steps, overrelaxed)
        mean, sd = gaussian.level_law(params, *ancillary.whitening[-2:])
        score = (params.mu - gaussian.origin(params) - mean) / sd if free_level else sd
        level_weight = log_level_weight(params.mu, sd, score)
        log_weight = log_weights[0] + level_weight + ancillary.log_excess
        start = _Place(params, ancillary.x, log_weight + ancillary.log_volume)
        tests = jnp.log(sweep.noise.uniform(self.steps))
        normals = _closing_in(score[None], sweep.noise.normal(1, self.steps), overrelaxed)[0, 1:]
        drawn = values, log_weights[1:], normals, jnp.where(overrelaxed, tests[0], tests)
        begun = varying_like(_Search(jnp.int32(0), jnp.float32(0), start), start)
        tries, passed, place = lax.while_loop(goes_on, attempt, begun)
        rate = jnp.where(overrelaxed, jnp.where(tries == 1, passed, 0), passed / self.steps)
        return sweep.reporting(transport=rate), place.params, place.x


def _propose(
    sweep: Sweep, proposal: AdaptiveProposal | None, count: int, overrelaxed: Bool[Array, ""]
) -> tuple[dict[str, Float[Array, " count"]], Float[Array, " count+1"]]:
    """Parameters by name; and the log of prior over proposal, for the current ones and for them."""
    params, names = sweep.state.params, moved_names(sweep)
    if proposal is None:
        return {}, jnp.zeros(count + 1, params.mu.dtype)
    point = to_point(params, names)[:, None]
    fresh = sweep.noise.normal(len(names), count)
    normals = _closing_in(proposal.normals(point)[:, 0], fresh, overrelaxed)
    points, exist = proposal.draw(normals[:, 1:])
    if own := own_tuned_names(params):  # a local law knows nothing of their units, so it holds them
        points = jnp.where(proposal.local & np.isin(names, own)[:, None], point, points)
    points = jnp.concatenate([point, points], axis=1)
    bound = from_point(params, names, points)
    weights = sweep.model.log_kernel_of_point(bound, names) - proposal.log_density(points, normals)
    weights = jnp.where(jnp.append(True, exist), weights, -jnp.inf)
    return {name: getattr(bound, name)[1:] for name in names}, weights


def _closing_in(
    first: Float[Array, " d"], fresh: Float[Array, "d count"], overrelaxed: Bool[Array, ""]
) -> Float[Array, "d count+1"]:
    """`first`, and the normals of each proposal. Without overrelaxation those are just `fresh`.

    Each is reversible under the standard normal law, given the proposals before it.
    """
    rest = jnp.where(jnp.isfinite(first), first, 0)  # a point that has none must still be left
    weights, given = _weights(fresh.shape[1]).astype(fresh.dtype), [rest, *fresh.T]
    tied = sum(each[:, None] * row[None, :] for each, row in zip(given, weights, strict=True))
    return jnp.concatenate([first[:, None], jnp.where(overrelaxed, tied, fresh)], axis=1)


def _weights(count: int) -> Float[np.ndarray, "count+1 count"]:
    """Of the current point's normals and of each fresh draw, in each proposal."""
    (rest, *fresh), centre, scale, proposals = np.eye(count + 1), 0.0, 1.0, []
    for tie, noise in zip(chain(_TIES, repeat(_LAST_TIE)), fresh, strict=False):
        free = (1 - tie**2) ** 0.5
        drawn = tie * rest + free * noise
        proposals.append(centre + scale * drawn)
        centre, scale, rest = centre + scale * tie * drawn, scale * free, free * rest - tie * noise
    return np.transpose(proposals)
