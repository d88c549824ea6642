"""The collapsed move: phi, sigma and rho with h and mu integrated out."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax

from svjax.models.sv.path import chain_inputs, chain_of, propose_path, redraw_start
from svjax.models.sv.state import Params, from_point, to_point, tuned_names
from svjax.models.sv.sweep import Sweep
from svjax.numerics.chain import evidence
from svjax.numerics.node import select
from svjax.numerics.priors import Fixed
from svjax.numerics.proposals import Point, choose_among_candidates
from svjax.numerics.recursions import Path, Scalar

Level = tuple[Scalar, Scalar]  # the mean and sd of mu, given all but h


@dataclass(frozen=True)
class Collapsed:
    """Update phi, sigma and rho given only the indicators; then draw mu, h and h0 afresh.

    Each of the `candidates` costs one forward pass. The move works untuned, and mixes better
    after `warmup`.
    """

    candidates: int | None = None

    def __post_init__(self) -> None:
        count = self.candidates
        if count is not None and (not isinstance(count, int) or count < 2):
            raise ValueError(f"candidates must be a whole number, 2 or more; got {count}.")

    def __call__(self, sweep: Sweep) -> Sweep:
        sweep = sweep.with_indicators()
        params = sweep.state.params
        inputs = chain_inputs(sweep, params.mu)
        if names := sweep.model.sampled("sigma", "phi", "rho"):

            def log_density(point: Point) -> tuple[Scalar, Level]:
                candidate = from_point(params, names, point)
                likelihood, level = log_likelihood(sweep, inputs, candidate)
                return likelihood + sweep.model.log_kernel_of_point(candidate, names), level

            # On a CPU, scalar loops one after another beat one loop over a short vector.
            in_turn = jax.default_backend() == "cpu" and not sweep.options.parallel_time
            point, (mean, sd), moved = choose_among_candidates(
                (lambda points: lax.map(log_density, points)) if in_turn else jax.vmap(log_density),
                to_point(params, names),
                sweep.state.tuning,
                [tuned_names(params).index(name) for name in names],
                self.candidates or 2 + len(names),
                sweep.noise,
            )
            params = select(moved, from_point(params, names, point), params)
            sweep = sweep.reporting(collapsed=moved)
        else:
            _, (mean, sd) = log_likelihood(sweep, inputs, params)
        params = params._replace(mu=mean + sd * sweep.noise.normal())
        return redraw_start(sweep.corrected(propose_path(sweep, params), "exactness"))


def log_likelihood(sweep: Sweep, inputs: tuple[Path, ...], params: Params) -> tuple[Scalar, Level]:
    """Of phi, sigma and rho, up to a constant. `inputs` must be centred on `params.mu`."""
    first_variance = sweep.model.first_variance(params)
    found = evidence(chain_of(params), inputs, first_variance, parallel=sweep.options.parallel_time)
    prior = sweep.model.mu
    if isinstance(prior, Fixed):
        return found.constant, (params.mu, jnp.zeros_like(params.mu))
    # Written in variances, so that a tight prior cancels no digits.
    gap, variance = prior.mean - params.mu, prior.sd**2
    spread = 1 + variance * found.precision
    gain = (variance * found.score**2 + gap * (2 * found.score - gap * found.precision)) / spread
    level = params.mu + (gap + variance * found.score) / spread, jnp.sqrt(variance / spread)
    return found.constant + 0.5 * (gain - jnp.log(spread)), level
