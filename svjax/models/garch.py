"""Regression with GARCH(1,1) errors (Bollerslev 1986), by random-walk Metropolis.

As in Kastner (2016), the chain starts and takes its first tuning at the maximum of the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, PRNGKeyArray

from svjax.models import regression
from svjax.models.data import Data
from svjax.models.protocol import (
    Acceptance,
    Draw,
    Flag,
    Options,
    Record,
    Scale,
    SeriesModel,
    Shapes,
    Sizes,
)
from svjax.numerics.node import Node, select
from svjax.numerics.priors import MultivariateNormal, Normal, require_family, require_within
from svjax.numerics.proposals import Moments, Point
from svjax.numerics.recursions import Parallel, Path, Scalar, affine_recursion, delayed
from svjax.numerics.xla.batching import each_of

_NAMES = ["a0", "a1", "a2"]
_STEPS = 5  # Metropolis steps in one transition
_SCORING_STEPS = 40


class Frame(NamedTuple):
    """Coordinates free of units: (a0 / unit^2, a1, a2, beta rotated to have no correlation)."""

    unit: Scalar  # the sd of the least-squares residuals, which is also s_0
    law: regression.LeastSquares | None

    def to_draw(self, point: Point) -> dict[str, Array]:
        draw = {"a0": point[0] * self.unit**2, "a1": point[1], "a2": point[2]}
        return draw if self.law is None else draw | {"beta": self.law.displaced(point[3:])}

    def to_point(self, draw: Draw) -> Point:
        point = jnp.stack([draw["a0"] / self.unit**2, draw["a1"], draw["a2"]])
        if self.law is None:
            return point
        rotated = jnp.sum(self.law.root * (draw["beta"] - self.law.mean)[None, :], axis=1)
        return jnp.concatenate([point, rotated])


class State(NamedTuple):
    point: Point
    log_density: Scalar
    frame: Frame
    tuning: Moments


@dataclass(frozen=True, eq=False, repr=False)
class GARCH(Node, SeriesModel):
    """Normal errors e_t of variance s_t^2 = a0 + a1 * e_{t-1}^2 + a2 * s_{t-1}^2.

    a0, a1 and a2 are positive, with flat priors. The recursion starts from e_0 = 0 and the
    variance of the least-squares residuals. On an unobserved day, s^2 stands in for e^2.

    Args:
        beta: the coefficients. `Normal` or `MultivariateNormal`; by default as in `SV`.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> fit = svjax.sample(y, svjax.GARCH())
    """

    beta: Normal | MultivariateNormal | None = None

    def __post_init__(self) -> None:
        require_family(self, "beta", None, Normal, MultivariateNormal)

    def validate(self, options: Options, coefficients: int, start: Draw) -> None:
        regression.require_default_sampler(self, options)
        regression.check_coefficients(self.beta, coefficients)
        regression.check_start(start, _NAMES, coefficients)
        for name in _NAMES:
            require_within(f"The starting value of {name}", start.get(name), 0, np.inf)

    def with_scale(self, scale: Scale) -> Self:
        return self.unchecked(beta=regression.scaled(self.beta, scale))

    def minimum_observations(self, coefficients: int) -> int:
        return coefficients + 10

    def parameter_names(self) -> list[str]:
        return _NAMES

    def start_shapes(self, sizes: Sizes) -> Shapes:
        return {"beta": (sizes.coefficients,)}

    def start(
        self, data: Data, spread: Float[Array, " 2"], values: Draw, parallel: Parallel
    ) -> State:
        frame = self._frame(data)
        mode, cov = self._maximize(frame, data, parallel)
        shift = jnp.sqrt(jnp.diag(cov))[1:3] * spread / 4
        point = mode.at[1:3].set(jnp.maximum(mode[1:3] + shift, mode[1:3] / 2))
        point = frame.to_point(frame.to_draw(point) | dict(values))
        tuning = Moments(mode, cov, jnp.full((), 300, mode.dtype))
        return State(point, self._log_density(point, frame, data, parallel), frame, tuning)

    def transition(
        self, state: State, key: PRNGKeyArray, data: Data, options: Options, settling: Flag
    ) -> tuple[State, Acceptance]:
        size, dtype = len(state.point), state.point.dtype
        step_key, test_key = jax.random.split(key)
        root = jnp.linalg.cholesky(state.tuning.cov) * 2.38 / size**0.5
        normals = jax.random.normal(step_key, (_STEPS, size), dtype)
        steps = jnp.matmul(normals, root.T, precision="highest")

        def advance(current: tuple, inputs: tuple[Point, Scalar]) -> tuple[tuple, Array]:
            point = current[0] + inputs[0]
            log_density = self._log_density(point, state.frame, data, options.parallel_time)
            accepted = jnp.log(inputs[1]) < log_density - current[1]
            return select(accepted, (point, log_density), current), accepted

        tests = jax.random.uniform(test_key, (_STEPS,), dtype)
        (point, log_density), accepted = lax.scan(advance, state[:2], (steps, tests))
        state = state._replace(point=point, log_density=log_density)
        return state, {"random_walk": jnp.mean(accepted, dtype=jnp.float32)}

    def adapt(self, state: State, data: Data, wanted: Array) -> State:
        return state._replace(tuning=select(wanted, state.tuning.update(state.point), state.tuning))

    def record(self, state: State, data: Data, parallel: Parallel) -> Record:
        _, variance, following = _variances(state.point, state.frame, data, parallel)
        h, next_h = (
            jnp.log(jnp.minimum(value, 1e30)) + 2 * jnp.log(state.frame.unit)
            for value in (variance, following[data.last])
        )
        parameters = state.frame.to_draw(state.point) | {"h_last": h[data.last]}
        return Record(parameters, {"h": h}, next_h, jnp.zeros_like(next_h))

    def next_law(
        self, draw: Draw, h: np.ndarray, shock: np.ndarray | float, observed: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        growth = draw["a1"] * np.where(observed, shock**2, 1) + draw["a2"]
        return np.log(draw["a0"] + growth * np.exp(h)), 0 * h

    def derived(self, draw: Draw) -> dict[str, np.ndarray]:
        return {"a1+a2": draw["a1"] + draw["a2"]}

    def log_prior_density(self, name: str, value: Array) -> Array | None:
        return regression.log_marginal_prior(self.beta, value) if name == "beta" else None

    def log_likelihood(self, draw: Draw, data: Data, parallel: Parallel) -> Scalar:
        frame = self._frame(data)
        constant = jnp.log(frame.unit) + 0.5 * (1 + jnp.log(2 * jnp.pi))
        kernel = _log_kernel(frame.to_point(draw), frame, data, parallel)
        return kernel - data.observations * constant

    def improper(self) -> list[str]:
        return _NAMES

    def log_joint_density(self, draw: Draw, data: Data) -> Scalar:
        prior = regression.log_prior(self.beta, draw["beta"]) if "beta" in draw else 0
        return self.log_likelihood(draw, data, None) + prior

    def _frame(self, data: Data) -> Frame:
        error = data.residual(regression.rough_coefficients(data, self.beta))
        largest = jnp.max(jnp.abs(error))
        unit = largest * jnp.sqrt(data.mean((error / largest) ** 2))
        return Frame(unit, None if data.X is None else regression.unweighted(data, self.beta, unit))

    def _log_density(self, point: Point, frame: Frame, data: Data, parallel: Parallel) -> Scalar:
        density = _log_kernel(point, frame, data, parallel)
        if frame.law is not None:
            density += regression.log_prior(self.beta, frame.to_draw(point)["beta"])
        return jnp.where(jnp.all(point[:3] > 0) & jnp.isfinite(density), density, -jnp.inf)

    def _maximize(
        self, frame: Frame, data: Data, parallel: Parallel
    ) -> tuple[Point, Float[Array, "d d"]]:
        """The mode and the inverse information there, by Fisher scoring with a line search."""
        size, dtype = 3 + (0 if data.X is None else data.X.shape[1]), data.y.dtype
        identity = jnp.eye(size, dtype=dtype)
        lengths = 0.4 ** jnp.arange(6, dtype=dtype)

        def moments(point: Point) -> tuple[tuple[Path, Path], tuple[Path, Path]]:
            error, variance, _ = _variances(point, frame, data, parallel)
            variance = jnp.where(data.observed, variance, 1)
            return (error, jnp.log(variance)), (error, variance)

        def improve(point: Point, _: None) -> tuple[Point, Array]:
            (of_error, of_h), (error, variance) = jax.jacfwd(moments, has_aux=True)(point)
            rows = [of_error / jnp.sqrt(variance)[:, None], of_h / 2**0.5]
            misses = [-error / jnp.sqrt(variance), (error**2 / variance - 1) / 2**0.5]
            # A ridge bounds the steps along directions that the data leave open.
            rows.append(2 * identity[:3])
            misses.append(jnp.zeros(3, dtype))
            if frame.law is not None:
                root, mean = regression.prior_rows(self.beta, frame.law.mean)
                rows.append(root @ jax.jacfwd(lambda at: frame.to_draw(at)["beta"])(point))
                misses.append(root @ (mean - frame.to_draw(point)["beta"]))
            basis, triangle = jnp.linalg.qr(jnp.concatenate(rows))
            step = solve_triangular(triangle, basis.T @ jnp.concatenate(misses))
            trials = point[None, :] + lengths[:, None] * step[None, :]
            trials = trials.at[:, :3].max(jnp.maximum(point[None, :3] / 4, 1e-9))
            trials = jnp.concatenate([point[None, :], trials])
            densities = each_of(lambda at: self._log_density(at, frame, data, parallel), trials)
            return trials[jnp.argmax(densities)], triangle

        guess = jnp.zeros(size, dtype).at[:3].set(jnp.array([0.05, 0.1, 0.85], dtype))
        with jax.default_matmul_precision("highest"):
            mode, triangles = lax.scan(improve, guess, length=_SCORING_STEPS)
            inverse = solve_triangular(triangles[-1], identity)
            return mode, inverse @ inverse.T


def _variances(
    point: Point, frame: Frame, data: Data, parallel: Parallel
) -> tuple[Path, Path, Path]:
    """Each day's error and variance, and the next day's variance; all in the frame's unit."""
    error = data.residual(frame.to_draw(point).get("beta")) / frame.unit
    a0, a1, a2 = point[:3]
    waiting = jnp.arange(len(error)) < jnp.argmax(data.observed)
    slope = jnp.where(waiting, 1, jnp.where(data.observed, a2, a1 + a2))
    shift = jnp.where(waiting, 0, a0 + a1 * error**2)
    following = affine_recursion(slope, shift, a0 + a2, parallel=parallel)
    return error, delayed(following, a0 + a2), following


def _log_kernel(point: Point, frame: Frame, data: Data, parallel: Parallel) -> Scalar:
    error, variance, _ = _variances(point, frame, data, parallel)
    # The terms are centred near zero, which keeps the sum accurate in float32.
    return -0.5 * data.total(jnp.log(variance) + error**2 / variance - 1)
