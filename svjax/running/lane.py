"""The traced part of the driver: start one chain, and scan it through a chunk of iterations."""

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
    shared: tuple[Model, Plan],
    inputs: Inputs,
    carry: Carry,
    *,
    options: Options,
    slots: int,
    keep_tau: bool,
) -> tuple[Carry, Output]:
    model, plan, data = inputs.scaled(shared[0]), shared[1], inputs.data(shared[0])

    @partial(jax.jit, inline=True)  # so that finding the shapes below costs no second trace
    def move(
        state: ChainState, iteration: Array, adapt: Array
    ) -> tuple[ChainState, dict[str, Array]]:
        state, acceptance = model.transition(
            state,
            folded_in(inputs.key, iteration),
            data,
            options,
            adapt & (iteration < SETTLING_STEPS),
        )
        return model.adapt(state, data, adapt), acceptance

    def zeros(shapes: PyTree, *axes: int) -> PyTree:
        return jax.tree.map(lambda leaf: jnp.zeros((*axes, *leaf.shape), leaf.dtype), shapes)

    def stay(state: ChainState, *rest: Array) -> tuple[ChainState, dict[str, Array]]:
        return state, zeros(jax.eval_shape(move, state, *rest)[1])

    def iterate(loop: tuple[Carry, dict[str, Array]], todo: Plan) -> tuple[tuple, tuple]:
        (state, moments, iteration), paths = loop
        state, acceptance = lax.cond(todo.active, move, stay, state, iteration, todo.adapt)
        record = model.record(state, data, options.parallel_time)
        paths = {
            name: lax.dynamic_update_index_in_dim(stored, record.latent[name], todo.slot, 0)
            for name, stored in paths.items()
        }
        moments = moments and moments.update(record.latent["h"], todo.keep)
        carry = Carry(state, moments, iteration + todo.active.astype(iteration.dtype))
        origin = {} if record.next_sd is None else {"mean": record.next_mean, "sd": record.next_sd}
        origin |= {} if record.spells is None else record.spells._asdict()
        return (carry, paths), (record.parameters, origin, acceptance)

    latent = _latent_shapes(model, carry.state, data)
    paths = zeros({name: latent[name] for name in latent if keep_tau or name != "tau"}, slots)
    (carry, paths), records = lax.scan(iterate, (carry, paths), plan)
    return carry, Output(*records, paths)  # type: ignore[call-arg]


def _fresh(model: Model, state: ChainState, inputs: Inputs) -> Carry:
    moments = None
    if (h := _latent_shapes(model, state, inputs.data(model)).get("h")) is not None:
        moments = Moments(jnp.zeros((), h.dtype), *[jnp.zeros_like(h)] * 4)
    return Carry(state, moments, jnp.zeros((), jnp.uint32))


def _latent_shapes(model: Model, state: ChainState, data: Data) -> dict[str, jax.ShapeDtypeStruct]:
    return jax.eval_shape(partial(model.record, parallel=False), state, data).latent
