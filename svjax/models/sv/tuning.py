"""What a sampler keeps for itself, above all from a burn-in. Zeros mean that nothing is learnt."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from svjax.models.data import Data
from svjax.models.repeats import Spells
from svjax.models.sv.report import Report
from svjax.numerics.node import select
from svjax.numerics.proposals import Moments, Point
from svjax.numerics.recursions import Path, Scalar

TUNED_AFTER = 80  # updates
HELPED_STEPS = 100  # after a start, in which `Recover` also runs its helper
_TRANSIENT = 20  # updates, in which the moments only follow the chain
_PERIOD, _JUMP = 1597, 987  # Fibonacci numbers, so that the numbers of any run are spread evenly


class Profile(NamedTuple):
    """Each day's mean and variance of h, with its overall level left out."""

    mean: Path
    variance: Path
    updates: Scalar
    level: Scalar  # what was left out, for data that do not show it

    def update(self, h: Path, data: Data) -> "Profile":
        rate = 3 / (self.updates + 3)
        # Unobserved days vary the most, and say the least about the level.
        weight = data.unpadded(1 / (self.variance + 0.01))
        offset = h - self.mean
        offset -= (level := jnp.sum(weight * offset) / jnp.sum(weight))
        return Profile(
            self.mean + rate * offset,
            (1 - rate) * (self.variance + rate * offset**2),
            self.updates + 1,
            self.level + rate * (level - self.level),
        )


class Line(NamedTuple):
    """What a unit more of each gamma takes off the rest of the state."""

    level: Float[Array, " j"]  # off mu, h0 and the whole base path
    start: Float[Array, " j"]  # off h0, besides
    path: Float[Array, "j n"]  # off the base path, besides
    root: Float[Array, "j j"]  # root' root is about the covariance of gamma along the line
    stage: Scalar  # of the burn-in, at which it was laid; zero if it has not been

    @classmethod
    def blank(cls, Z: Float[Array, "j n"]) -> "Line":
        column = jnp.zeros_like(Z[:, 0])
        return cls(column, column, jnp.zeros_like(Z), jnp.diag(column), column.sum())


class OwnTuning(NamedTuple):
    """For a `Likelihood`."""

    line: Line  # for the entries of its parameters, as for gamma
    mean: Point  # of those entries, as the profile saw them
    refusals: Scalar  # the share of the burn-in's steps in which no new path was accepted
    updates: Scalar  # those of the profile, when these two were last updated

    def update(self, point: Point, refused: Scalar, updates: Scalar) -> "OwnTuning":
        rate = jnp.where(updates > self.updates, 3 / (updates + 2), 0)
        mean, refusals = (
            a + rate * (b - a) for a, b in [(self.mean, point), (self.refusals, refused)]
        )
        return OwnTuning(self.line, mean, refusals, updates)


class Tuning(NamedTuple):
    """The parameters' moments in their unconstrained coordinates, and the profile of h."""

    mean: Point
    cov: Float[Array, "d d"]
    updates: Scalar
    third: Point  # the third central moments
    profile: Profile
    burnin_left: Scalar  # steps that will still tune
    help_left: Scalar  # steps in which `Recover` will still run its helper
    spells: Spells  # from the last draw of the days without a price
    cycle: Scalar  # its place in that of `shared_uniform`; zero before any tuning
    effect: Path | None = None  # the part of h that Z explains
    line: Line | None = None  # if there is a Z
    own: OwnTuning | None = None
    report: Report | None = None  # in a user's own sampler

    @classmethod
    def blank(
        cls, point: Point, h: Path, observations: Scalar, widths: Sequence[float]
    ) -> "Tuning":
        """`widths` are the coordinates' first sds, as multiples of the usual one."""
        sd = jnp.clip(8 / jnp.sqrt(observations + 1), 0.02, 0.8)
        cov, zero = sd**2 * jnp.diag(jnp.asarray(widths, h.dtype) ** 2), jnp.zeros_like(sd)
        profile = Profile(jnp.zeros_like(h), jnp.zeros_like(h), zero, zero)
        third, spells = jnp.zeros_like(point), Spells(zero, zero, zero, zero, zero)
        return cls(point, cov, zero, third, profile, zero, zero + HELPED_STEPS, spells, zero)

    @property
    def moments(self) -> Moments:
        return Moments(self.mean, self.cov, self.updates)

    def shared_uniform(self, otherwise: Scalar | float) -> Scalar:
        """A number from 0 to 1 that decides on costly steps, so that a batch takes them together.

        It follows a fixed cycle from the start of the burn-in. A chain that has had none may be
        built anew for each step, so it draws its own.
        """
        return jnp.where(self.cycle > 0, (self.cycle - 0.5) / _PERIOD, otherwise)

    def next_in_cycle(self) -> "Tuning":
        following = (self.cycle + _JUMP - 1) % _PERIOD + 1
        return self._replace(cycle=jnp.where(self.cycle > 0, following, 0))

    def update(self, point: Point, h: Path, data: Data) -> "Tuning":
        moments, offset = self.moments.update(point), point - self.mean
        third = self.third + self.moments.rate * (
            offset * (offset**2 - 3 * jnp.diag(self.cov)) - self.third
        )
        learnt = self._replace(**moments._asdict(), third=third)
        following = self._replace(mean=point, updates=moments.updates, third=jnp.zeros_like(third))
        tuning = select(self.updates < _TRANSIENT, following, learnt)
        cycle = jnp.maximum(self.cycle, 1)
        return tuning._replace(profile=self.profile.update(h, data), cycle=cycle)
