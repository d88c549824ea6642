"""The host's record of a run: how far each lane has come, and what it has produced."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Int, PyTree

from svjax.running.job import STRIDE, Arrays, Goal, Job, Run
from svjax.running.lane import Carry, Output, Plan
from svjax.running.placement import Placement

Lanes = Int[np.ndarray, " lanes"]


def by_name(tree: PyTree) -> dict[str, Any]:
    """A pytree's leaves under names such as `state.params.mu`, which saved files use too."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


class Ledger:
    def __init__(self, job: Job, carry: Carry, output: Output) -> None:
        """`carry` and `output` give the shapes of one batch."""
        self._job = job
        self._carry_tree: Any = jax.tree.structure(carry)
        settings, days = job.settings, job.y.shape[-1]
        self._path_draws = job.path_draws(settings.draws)
        self._days = settings.stored_days(days)

        def allocate(shapes: dict[str, jax.Array], *axes: int, skip: int) -> Arrays:
            return {
                name: np.zeros((job.lanes, *axes, *shape.shape[skip:]), shape.dtype)
                for name, shape in shapes.items()
            }

        stored = len(range(days)[self._days])
        latent = {
            name: np.zeros(
                (job.lanes, len(self._path_draws), *s.shape[2:-1], *[stored] * (s.ndim > 2)),
                s.dtype,
            )
            for name, s in output.latent.items()
        }
        parameters, origin, acceptance = (allocate(s, settings.draws, skip=2) for s in output[:3])
        self.run = Run(parameters, origin, acceptance, latent, allocate(by_name(carry), skip=1))
        self.done = np.full(job.lanes, -1)  # iterations, or -1 before the lane has started
        self.thin = settings.thin * job.strides.repeat(settings.chains)  # of each lane
        self.goal = Goal(settings.draws, np.ones(len(job.y), int))

    @property
    def ends(self) -> Int[np.ndarray, " lanes"]:
        """The iterations at which the lanes have reached the goal."""
        settings, (draws, strides) = self._job.settings, self.goal
        return settings.burnin + draws * strides.repeat(settings.chains) * self.thin

    def carry(self, lanes: Lanes, source: Arrays | None = None) -> Carry:
        chains = source or self.run.chains
        return self._carry_tree.unflatten(chains[name][lanes] for name in self.run.chains)

    def plan(self, lane: int, end: int, placement: Placement) -> Plan:
        iteration, thin = self.done[lane] + np.arange(placement.chunk), self.thin[lane]
        draw, phase = np.divmod(iteration - self._job.settings.burnin, thin)
        keep = (draw >= 0) & (phase == thin - 1)
        store = keep & np.isin(draw, self._path_draws)
        slot = np.cumsum(store) - 1
        active = (iteration < end) & (slot < placement.slots)
        slot = np.where(store & active, slot, placement.slots).astype(np.int32)
        return Plan(active, active & (draw < 0), active & keep, slot)  # type: ignore[arg-type]

    def begin(self, lanes: Lanes, carry: Carry) -> None:
        self._store_carry(lanes, carry)
        self.done[lanes] = 0

    def enter(self, lanes: Lanes, plan: Plan, carry: Carry, output: Output) -> None:
        """Record one chunk. Rows past `lanes` are padding."""
        done, count, thin = self.done[lanes[0]], len(lanes), self.thin[lanes[0]]
        keep, active = np.asarray(plan.keep), np.asarray(plan.active)
        first, end = self._draws_in(np.array([done, done + active.sum()]), thin)
        for stored, new in zip(self.run[:2], output[:2], strict=True):
            for name in stored:
                stored[name][lanes, first:end] = new[name][:count, keep]

        # A draw's acceptance is the mean over the iterations since the draw before it.
        counted = np.flatnonzero(active & ~np.asarray(plan.adapt))
        draw = (done + counted - self._job.settings.burnin) // thin
        for name, rates in self.run.acceptance.items():
            np.add.at(
                rates, (lanes[:, None], draw), output.acceptance[name][:count, counted] / thin
            )

        low, high = np.searchsorted(self._path_draws, [first, end])
        for name, paths in self.run.latent.items():
            new_paths = output.latent[name][:count, : high - low]
            paths[lanes, low:high] = new_paths[..., self._days] if paths.ndim >= 3 else new_paths
        self._store_carry(lanes, carry)
        self.done[lanes] += active.sum()

    def finished_draws(self) -> int:
        """Of the goal's, those that every lane has."""
        each = self.thin * self.goal.strides.repeat(self._job.settings.chains)
        return min(self.goal.draws, int(self._draws_in(self.done, each).min()))

    def in_use(self) -> Run:
        """The record, without the room for draws that no goal has asked for."""
        draws = int(self._draws_in(np.maximum(self.ends, self.done), self.thin).max()) + 1
        return self._first(draws, np.ones(self._job.lanes, int))

    def result(self, *, paths: bool = True) -> Run:
        """The finished draws, by series and chain."""
        chains = self._job.settings.chains
        run = self._first(self.finished_draws(), self.goal.strides.repeat(chains), paths=paths)
        total = (self.goal.strides * self._job.strides).repeat(chains)
        run = run._replace(chains=run.chains | ({STRIDE: total} if total.max() > 1 else {}))
        return jax.tree.map(
            lambda each: each.reshape(len(self._job.y), chains, *each.shape[1:]), run
        )

    def _first(self, draws: int, strides: Lanes, *, paths: bool = True) -> Run:
        """That many draws of each lane, its stride apart."""
        lengths = [draws] * 3 + [len(self._job.path_draws(draws)) * paths]

        def thinned(array: np.ndarray, length: int) -> np.ndarray:
            if (strides == 1).all():  # then it needs no copy
                return array[:, :length]
            return array[np.arange(len(array))[:, None], strides[:, None] * np.arange(length)]

        parts = [
            {name: thinned(array, length) for name, array in part.items()}
            for part, length in zip(self.run[:4], lengths, strict=True)
        ]
        return Run(*parts, self.run.chains)  # type: ignore[call-arg]

    def _draws_in(self, iterations: np.ndarray, thin: np.ndarray) -> np.ndarray:
        return np.maximum(iterations - self._job.settings.burnin, 0) // thin

    def _store_carry(self, lanes: Lanes, carry: Carry) -> None:
        for stored, leaf in zip(self.run.chains.values(), jax.tree.leaves(carry), strict=True):
            stored[lanes] = leaf[: len(lanes)]
