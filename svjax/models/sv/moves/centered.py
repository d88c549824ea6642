"""Draws of the parameters given h itself.

Metropolis-Hastings steps whose proposals come from the regression of h on its lag, as in the
centered samplers of Kastner and Frühwirth-Schnatter (2014).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp

from svjax.models.protocol import Acceptance
from svjax.models.sv.moves.combinators import CENTERED, ParameterMove, Update
from svjax.models.sv.moves.sweep import Sweep
from svjax.models.sv.moves.transitions import Transitions, squares, summarize
from svjax.models.sv.params import Params
from svjax.models.sv.priors import PARAMETERS
from svjax.numerics.gamma import gamma_from_score, score_from_gamma
from svjax.numerics.node import select
from svjax.numerics.noise import Noise
from svjax.numerics.priors import Beta, ChiSquared, Exponential, Gamma, InverseGamma, Normal
from svjax.numerics.recursions import Path, Scalar
from svjax.numerics.xla.hints import once

_SHORTEST_JOINT = 8  # with fewer days, the regression leaves too little to propose sigma from


class Proposal(NamedTuple):
    """A new value for one parameter. `log_density` scores a value, given the other parameters."""

    name: str
    draw: Callable[[Params, Noise], Scalar]
    log_density: Callable[[Params], Scalar]


@dataclass(frozen=True)
class Centered(ParameterMove):
    """Draw mu, phi, sigma and rho given h.

    Args:
        blocks: 1 for (mu, phi, sigma) at once, 2 for sigma and then (mu, phi), or 3 for each on its
            own.
        proposal: for sigma, "independence" or "random-walk".
        step_size: the sd of a random walk on log sigma. By default it suits the length of the
            series.

    Example:
        >>> sampler = moves.compose(moves.DrawPath(), moves.Centered(blocks=3))
    """

    blocks: int = 2
    proposal: Literal["independence", "random-walk"] = "independence"
    step_size: float | None = None
    parameterization = CENTERED

    def __post_init__(self) -> None:
        if self.blocks not in (1, 2, 3):
            raise ValueError(f"blocks must be 1, 2 or 3; got {self.blocks!r}.")
        if self.proposal not in ("independence", "random-walk"):
            raise ValueError(
                f"proposal must be 'independence' or 'random-walk'; got {self.proposal!r}."
            )
        if self.step_size is not None and not (
            self.step_size > 0 and self.proposal == "random-walk"
        ):
            raise ValueError("step_size must be positive, and needs proposal='random-walk'.")

    def updates(self, sweep: Sweep) -> Sequence[Update]:
        sampled = sweep.model.sampled("mu", "phi", "sigma", "rho")
        return [Update(self._draw, moves_h=False)] if sampled else []

    def _draw(self, sweep: Sweep, h0: Scalar, h: Path) -> tuple[Params, Acceptance]:
        sums, n = summarize(sweep, h0, h), len(h)
        paired = self.blocks < 3 and len(sweep.model.sampled("mu", "phi")) == 2
        joint = paired and self.blocks == 1 and n >= _SHORTEST_JOINT
        if self.proposal == "random-walk" or sums.linked is not None:
            sigma = random_walk("sigma", self.step_size or 1.7 / n**0.5)
        else:
            sigma = _scale_proposal(sums, joint)
        phi, mu = persistence_proposal(sums, paired), _level_proposal(sums)
        blocks = [[sigma, phi, mu]] if joint else [[sigma], [phi, mu]]
        blocks = blocks if paired else [[sigma], [phi], [mu]]
        return metropolis(sweep, sums, [*blocks, [random_walk("rho", 2.4 / n**0.5)]], "centered")


def metropolis(
    sweep: Sweep, sums: Transitions, blocks: list[list[Proposal]], label: str
) -> tuple[Params, Acceptance]:
    """One Metropolis-Hastings step for each block of proposals, leaving out what is fixed."""
    params, acceptance = sweep.state.params, {}
    for block in blocks:
        if not (block := [part for part in block if sweep.model.sampled(part.name)]):
            continue
        proposed = params
        for part in block:
            proposed = proposed._replace(**{part.name: once(part.draw(proposed, sweep.noise))})
        new, old = (
            sums.log_density(point)
            + sum(
                sweep.model.log_kernel(part.name, getattr(point, part.name))
                - part.log_density(point)
                for part in block
            )
            for point in (proposed, params)
        )
        accepted = sweep.noise.accepts(new - old)
        params = select(accepted, proposed, params)
        acceptance["_".join([label, *(part.name for part in block)])] = accepted
    return params, acceptance


def random_walk(name: str, step_size: float) -> Proposal:
    own = PARAMETERS[name]
    return Proposal(
        name,
        lambda params, noise: own.bound(
            own.free(getattr(params, name)) + step_size * noise.normal()
        ),
        lambda params: -own.log_jacobian(getattr(params, name)),
    )


def persistence_proposal(sums: Transitions, with_level: bool) -> Proposal:
    """phi from the regression of h on its lag, with or without a free intercept."""

    def law(params: Params) -> tuple[Scalar, Scalar]:
        (_, total, cross), (_, count, lag), (_, _, lag_squares) = sums.regression(params)
        if with_level:
            precision, score = lag_squares - lag**2 / count, cross - lag * total / count
        else:
            shift = params.mu - sums.around.mu
            drift = (1 - sums.around.phi) * shift
            precision = lag_squares - 2 * shift * lag + shift**2 * count
            score = cross - shift * total - drift * (lag - shift * count)
        mean, variance = _moments(sums.model.phi)
        precision += 1 / variance
        return sums.around.phi + (
            score + (mean - sums.around.phi) / variance
        ) / precision, precision

    return _normal_proposal("phi", law)


def _level_proposal(sums: Transitions) -> Proposal:
    """mu from its full conditional, so that as a block of its own it is always accepted."""

    def law(params: Params) -> tuple[Scalar, Scalar]:
        (_, total, _), (_, count, lag), _ = sums.regression(params)
        prior, centre, slope = sums.model.prior("mu"), sums.around.mu, 1 - params.phi
        start = sums.model.dynamics(params).start_tie / params.sigma**2
        precision = slope**2 * count + start + prior.sd**-2
        score = slope * (total - (params.phi - sums.around.phi) * lag)
        score += start * (sums.h0 - centre) + (prior.mean - centre) / prior.sd**2
        return centre + score / precision, precision

    return _normal_proposal("mu", law)


def _scale_proposal(sums: Transitions, joint: bool) -> Proposal:
    """sigma^2 from the inverse gamma that has the conditional's mode and curvature."""

    def law(params: Params) -> tuple[Scalar, Scalar]:
        (residual, total, cross), (_, count, lag), (_, _, lag_squares) = sums.plain
        if joint:  # mu and phi are proposed next, so take the best fit over both
            explained = (cross - lag * total / count) ** 2 / (lag_squares - lag**2 / count)
            shape, scale = count / 2 - 1, (residual - total**2 / count - explained) / 2
        else:
            gram, coefficients, _ = sums.groups(params)[0]
            shape = (count + (not sums.model.has_own_start)) / 2
            scale = (squares(gram, coefficients) + sums.start_square(params)) / 2
        prior = sums.model.prior("sigma")
        if isinstance(prior, InverseGamma):
            return shape + prior.shape, scale + prior.scale
        power, rate = as_gamma(prior)
        shape -= power
        curvature = jnp.sqrt(shape**2 + 4 * rate * scale)
        mode = jnp.where(shape > 0, 2 * scale / (shape + curvature), (curvature - shape) / rate / 2)
        curvature = jnp.maximum(curvature, 1)
        return curvature, curvature * mode

    def draw(params: Params, noise: Noise) -> Scalar:
        shape, scale = law(params)
        return jnp.sqrt(scale / gamma_from_score(noise.normal(), shape))

    def log_density(params: Params) -> Scalar:
        shape, scale = law(params)
        score = score_from_gamma(scale / params.sigma**2, shape)
        return -0.5 * score**2 - 5 / 3 * jnp.log(params.sigma)

    return Proposal("sigma", draw, log_density)


def as_gamma(prior: ChiSquared | Gamma | Exponential) -> tuple[Scalar | float, Scalar]:
    """The shape and rate for sigma^2; of an exponential on sigma, those with its mean square."""
    if isinstance(prior, Gamma):
        return prior.shape, prior.rate
    return 0.5, 0.5 / prior.scale if isinstance(prior, ChiSquared) else prior.rate**2 / 4


def _normal_proposal(name: str, law: Callable[[Params], tuple[Scalar, Scalar]]) -> Proposal:
    def draw(params: Params, noise: Noise) -> Scalar:
        mean, precision = law(params)
        return mean + noise.normal() / jnp.sqrt(precision)

    def log_density(params: Params) -> Scalar:
        mean, precision = law(params)
        return 0.5 * (jnp.log(precision) - precision * (getattr(params, name) - mean) ** 2)

    return Proposal(name, draw, log_density)


def _moments(prior: object) -> tuple[Scalar, Scalar]:
    """The mean and variance of a normal that stands in for the prior of phi."""
    if isinstance(prior, Normal):
        return prior.mean, prior.sd**2
    assert isinstance(prior, Beta)
    mean = (prior.a - prior.b) / (prior.a + prior.b)
    # Wider than the beta, whose left tail a proposal must cover.
    return mean, 4 * (1 - mean**2) / (prior.a + prior.b + 1)
