"""The traced part of the driver: start one chain, and take it through a chunk of iterations."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from svjax.models.data import Data, read_data
from svjax.models.protocol import SETTLING_STEPS, ChainState, Model, Options, Scale
from svjax.models.repeats import Repeats
from svjax.numerics.noise import folded_in
from svjax.numerics.recursions import Parallel, Path, Scalar
from svjax.numerics.xla.hints import shared


class Inputs(NamedTuple):
    y: Path
    X: Float[Array, "n k"] | None
    offset: Scalar | None
    last: Int[Array, ""]  # the day to forecast from
    length: Int[Array, ""] | None  # the days before the padding
    key: UInt32[Array, " 2"]
    repeats: Repeats | None = None
    Z: Float[Array, "n j"] | None = None
    realized: Path | None = None
    scale: Scale | None = None

    def data(self, model: Model) -> Data:
        arrays = self.y, self.X, self.offset, self.last, self.length, self.repeats, self.Z
        return model.prepared(read_data(*arrays, self.realized))

    def scaled(self, model: Model) -> Model:
        return model if self.scale is None else model.with_scale(self.scale)


class Moments(NamedTuple):
    """Of h over the kept draws: the mean, and the sums of powers of the deviations."""

    draws: Scalar
    mean: Path
    squares: Path
    cubes: Path
    fourths: Path

    def update(self, h: Path, keep: Bool[Array, ""]) -> "Moments":
        draws = self.draws + keep.astype(h.dtype)
        deviation = jnp.where(keep, h - self.mean, 0)
        step = deviation * (1 / jnp.maximum(draws, 1))
        square = deviation * step * self.draws
        cubes = self.cubes + step * (square * (draws - 2) - 3 * self.squares)
        rise = step * (square * (draws * (draws - 3) + 3) + 6 * self.squares) - 4 * self.cubes
        fourths = self.fourths + step * rise
        return Moments(draws, self.mean + step, self.squares + square, cubes, fourths)


class Carry(NamedTuple):
    state: ChainState
    moments: Moments | None
    iteration: UInt32[Array, ""]


class Plan(NamedTuple):
    """What to do at each iteration of a chunk. It is data, so one program serves a whole run."""

    active: Bool[Array, " chunk"]  # a run may end inside a chunk
    adapt: Bool[Array, " chunk"]  # the burn-in
    keep: Bool[Array, " chunk"]  # the iteration is a draw
    slot: Int[Array, " chunk"]  # where the path goes; the last slot is for paths not stored


class Output(NamedTuple):
    parameters: dict[str, Array]
    origin: dict[str, Array]
    acceptance: dict[str, Array]
    latent: dict[str, Array]


def start_lane(
    model: Model,
    inputs: Inputs,
    spread: Float[Array, " 2"],
    values: dict[str, Array],
    *,
    parallel: Parallel,
) -> Carry:
    model = inputs.scaled(model)
    return _fresh(model, model.start(inputs.data(model), spread, values, parallel), inputs)


def restart_lane(model: Model, inputs: Inputs, previous: Carry, *, parallel: Parallel) -> Carry:
    model = inputs.scaled(model)
    return _fresh(model, model.restart(previous.state, inputs.data(model), parallel), inputs)


def advance_lane(
    common: tuple[Model, Plan],
    inputs: Inputs,
    carry: Carry,
    *,
    options: Options,
    slots: int,
    keep_tau: bool,
) -> tuple[Carry, Output]:
    model, plan, data = inputs.scaled(common[0]), common[1], inputs.data(common[0])

    @jax.jit
    def transition(state: ChainState, key: Array, settling: Array) -> tuple[ChainState, dict]:
        return model.transition(state, key, data, options, settling)

    step = transition if model.calls_libraries(data, options) else partial(shared, transition)

    @partial(jax.jit, inline=True)  # so that finding the shapes below costs no second trace
    def iterate(carry: Carry, adapt: Array, keep: Array) -> tuple[Carry, Output]:
        state, moments, iteration = carry
        key, settling = folded_in(inputs.key, iteration), adapt & (iteration < SETTLING_STEPS)
        state, acceptance = step(state, key, settling)
        state = model.adapt(state, data, adapt)
        record = model.record(state, data, options.parallel_time)
        moments = moments and moments.update(record.latent["h"], keep)
        origin = {} if record.next_sd is None else {"mean": record.next_mean, "sd": record.next_sd}
        origin |= {} if record.spells is None else record.spells._asdict()
        latent = {name: each for name, each in record.latent.items() if keep_tau or name != "tau"}
        found = Output(record.parameters, origin, acceptance, latent)  # type: ignore[arg-type]
        return Carry(state, moments, iteration + 1), found

    def enter(index: Array, loop: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry, found = iterate(loop[0], plan.adapt[index], plan.keep[index])
        rows = Output(index, index, index, plan.slot[index])  # type: ignore[arg-type]
        return carry, jax.tree.map(_put, rows, loop[1], found)

    shapes = jax.eval_shape(iterate, carry, plan.adapt[0], plan.keep[0])[1]
    blank = jax.tree.map(_zeros, Output(*[len(plan.keep)] * 3, slots), shapes)  # type: ignore[arg-type, call-arg]
    return lax.fori_loop(jnp.int32(0), jnp.sum(plan.active, dtype=jnp.int32), enter, (carry, blank))


def _zeros(rows: int, shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape), leaf.dtype), shapes)


def _put(row: Array, stored: PyTree, new: PyTree) -> PyTree:
    return jax.tree.map(partial(lax.dynamic_update_index_in_dim, index=row, axis=0), stored, new)


def _fresh(model: Model, state: ChainState, inputs: Inputs) -> Carry:
    moments = None
    if (h := _latent_shapes(model, state, inputs.data(model)).get("h")) is not None:
        moments = Moments(jnp.zeros((), h.dtype), *[jnp.zeros_like(h)] * 4)
    return Carry(state, moments, jnp.zeros((), jnp.uint32))


def _latent_shapes(model: Model, state: ChainState, data: Data) -> dict[str, jax.ShapeDtypeStruct]:
    return jax.eval_shape(partial(model.record, parallel=False), state, data).latent
