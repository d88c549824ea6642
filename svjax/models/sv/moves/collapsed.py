"""The collapsed move: phi, sigma and rho with h and mu integrated out.

It is the integration sampler of Kim, Shephard and Chib (1998), given the indicators, with several
candidates at once and an overrelaxed path.
"""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.sv.moves.path import propose_path, redraw_start
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.whitened.approximation import Approximation, given_indicators
from svjax.models.sv.params import Params
from svjax.models.sv.state import from_point, to_point, tuned_names
from svjax.numerics.chain import evidence
from svjax.numerics.node import select
from svjax.numerics.proposals import Point, choose_among_candidates
from svjax.numerics.recursions import Parallel, Scalar

_CAUTIOUS_SHARE, _MIRRORED_SHARE = 0.04, 0.9
_MIRROR_AFTER = 50  # tuning updates

Level = tuple[Scalar, Scalar]  # the mean and sd of mu, given all but h


@dataclass(frozen=True)
class Collapsed:
    """Update phi, sigma and rho given only the indicators; then draw mu, h and h0.

    The move works untuned, and mixes better after `warmup`.

    Args:
        candidates: how many are weighed in one pass over the data; by default 8 or 16.
        mirror: once it is tuned, the normals behind the new path have minus this correlation with
            those behind the current one.

    Example:
        >>> sampler = moves.compose(moves.Collapsed(), moves.Centered())
    """

    candidates: int | None = None
    mirror: float = 0.9

    def __post_init__(self) -> None:
        count = self.candidates
        if count is not None and (not isinstance(count, int) or count < 2):
            raise ValueError(f"candidates must be a whole number, 2 or more; got {count}.")
        if not 0 <= self.mirror < 1:
            raise ValueError(f"mirror must be from 0 to below 1; got {self.mirror}.")

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep = sweep.with_indicators()
        params, parallel = sweep.state.params, sweep.options.parallel_time
        gaussian = given_indicators(sweep)
        if names := sweep.model.sampled("sigma", "phi", "rho"):

            def log_density(point: Point) -> tuple[Scalar, Level]:
                candidate = from_point(params, names, point)
                likelihood, level = _log_likelihood(gaussian, candidate, parallel)
                return likelihood + sweep.model.log_kernel_of_point(candidate, names), level

            point, (mean, sd), moved = choose_among_candidates(
                jax.vmap(log_density),
                to_point(params, names),
                sweep.state.tuning.moments,
                [tuned_names(params).index(name) for name in names],
                self.candidates or min(8 * len(names), 16),
                sweep.noise,
            )
            params = select(moved, from_point(params, names, point), params)
            sweep = sweep.reporting(collapsed=moved)
        else:
            _, (mean, sd) = _log_likelihood(gaussian, params, parallel)
        params = params._replace(mu=mean + sd * sweep.noise.normal())
        cautious, memory = self._memory(sweep)
        params = select(cautious, sweep.state.params, params)
        return redraw_start(sweep.corrected(propose_path(sweep, params, memory), "exactness"))

    def _memory(self, sweep: Sweep) -> tuple[Array, Scalar]:
        """Mostly mirror the path, sometimes forget it, and sometimes only nudge it.

        Far from the posterior a mirrored path overshoots, so that waits for a warm-up. There,
        even fresh paths may all be rejected, while a nudge under the same parameters is not.
        """
        u, size = sweep.noise.uniform(2)
        cautious = (u < _CAUTIOUS_SHARE) & ~sweep.settling
        mirrored = (u > 1 - _MIRRORED_SHARE) & (sweep.state.tuning.updates > _MIRROR_AFTER)
        bold = jnp.where(mirrored & ~sweep.settling, -self.mirror, jnp.zeros_like(u))
        return cautious, jnp.where(cautious, 1 - 0.3 * jnp.exp(-4 * size), bold)


def _log_likelihood(
    gaussian: Approximation, params: Params, parallel: Parallel
) -> tuple[Scalar, Level]:
    """With h and mu integrated out, up to a constant."""
    link = partial(gaussian.model.dynamics(params).chain, origin=gaussian.level)
    constant, score, precision = evidence(gaussian.days(params), link, parallel=parallel)
    mean, sd = gaussian.level_law(params, score, precision)
    constant += mean * (score - precision * mean / 2)
    if not gaussian.model.sampled("mu"):
        return constant, (params.mu, sd)
    # Written in variances, so that a tight prior cancels no digits.
    prior = gaussian.model.prior("mu")
    spread = 1 + prior.sd**2 * precision
    distance = prior.sd * (score - precision * (prior.mean - gaussian.level)) / spread
    return constant - (distance**2 + jnp.log(spread)) / 2, (gaussian.level + mean, sd)
