"""`run`: a user's own sweep, under the driver of `sample`."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from svjax.fitting.draws import RunResult, read_axes
from svjax.inputs.warning import warn
from svjax.models.user_sweep import Chain, Sweep, Traced, UserSweep, states_in
from svjax.numerics.xla.hints import only_for
from svjax.running import digests
from svjax.running.checkpoint import Checkpoint
from svjax.running.checkpoint_file import digest
from svjax.running.convergence import ConvergenceWarning
from svjax.running.driver import Display, run_job
from svjax.running.hosts import require_same_on_all
from svjax.running.job import Job, Run, Settings, Timing
from svjax.running.lane import Carry
from svjax.running.ledger import by_name
from svjax.running.placement import Hardware, Hosts
from svjax.workflow.keywords import DeviceKeywords
from svjax.workflow.stopping import Stopping, warn_if_short

_MOST_REVIEWED = 50  # entries of each name, at the end of a run
_LEAST_MOVED, _LEAST_TUNED, _MOST_RESTARTED = 0.05, 0.2, 0.01  # shares of the sweeps


def run(
    sweep: Sweep,
    first: Any,
    *,
    draws: int = 2500,
    burnin: int = 1000,
    chains: int = 4,
    thin: int = 1,
    seed: int = 0,
    ess: int | None = None,
    labels: Mapping[str, Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **hardware: Unpack[DeviceKeywords],
) -> RunResult:
    """Run a sampler of your own, in the precision that JAX is set to.

    It warns of draws that have not converged, and of a svjax state inside yours that is stuck,
    untuned or not finite. Ctrl-C after the burn-in returns the draws so far, with a warning.

    Args:
        sweep: `sweep(state, key)` gives the next state, and a dict of what to keep.
        first: the first state, which is any pytree; or a function of a key that gives one, so that
            the chains start apart.
        burnin: the sweeps before the draws. Give `init` as many, so that its states are tuned.
        draws, chains, thin, seed, checkpoint, progress: as in `sample`.
        ess: as in `sample`, for each entry that is kept and varies.
        labels: for a name that is kept, the labels of its axis, such as dates; or a list with those
            of each axis.
        hardware: `devices`, `threads` and `batch_size`, as in `sample`.

    Returns:
        A `RunResult`.

    Example:
        >>> y = svjax.simulate(0, 300).y
        >>> def sweep(state, key):
        ...     state = svjax.step(state, key, y)
        ...     return state, state.params.present()
        >>> result = svjax.run(sweep, svjax.init(y, burnin=500), burnin=500)
    """
    if not callable(sweep):
        raise TypeError(
            f"run takes a function first: run(sweep, first); got {type(sweep).__name__}."
        )
    dtype = jax.dtypes.canonicalize_dtype(float).name
    settings = Settings(
        draws=draws, burnin=burnin, chains=chains, seed=seed, thin=thin, ess=ess, dtype=dtype
    )
    wishes, firsts = Hardware(**hardware), _firsts(first, settings)
    with only_for((wishes.devices or jax.devices())[0].platform):
        traced = Traced.of(sweep, firsts[0])
    axes = read_axes({name: each.shape for name, each in traced.kept.items()}, labels)
    # The job's one series is empty. Its chains are the user's, which go on from iteration zero.
    job = Job(
        UserSweep(traced), settings, np.zeros((1, 1)), None, np.zeros((1, 1), int), first_draw=0
    )
    hosts, identity = Hosts.of(wishes.devices), cache(partial(_identity, traced, firsts))
    store = None if checkpoint is None else Checkpoint(checkpoint, job, sweep=identity())
    if hosts.several:
        require_same_on_all(hosts, {"data, start or sweep": identity()})
    carries = [by_name(Carry(traced.chain(each), None, np.uint32(0))) for each in firsts]  # type: ignore[arg-type]
    previous = jax.tree.map(lambda *each: np.stack(each)[None], *carries)
    tree = jax.tree.structure(traced.chain(firsts[0]))

    def last_of(found: Run) -> Chain:
        return jax.tree.unflatten(
            tree, [found.chains[name][0] for name in carries[0] if name != "iteration"]
        )

    def as_result(found: Run, timing: Timing) -> RunResult:
        last = traced.unpacked(last_of(found).leaves)
        return RunResult(found, replace(settings, draws=found.draws), timing, last, axes)

    stages = Stopping(ess, draws, partial(as_result, timing=Timing(0, 0)), 0) if ess else None
    outcome = run_job(
        replace(job, previous=previous),
        wishes,
        Display(progress),
        store=store,
        stop_early=True,
        stages=stages,
    )
    result = as_result(outcome.run, outcome.timing)
    if outcome.interrupted:
        resumes = ", and the same call resumes from the checkpoint" * bool(store)
        warn(
            f"Interrupted after {result.run.draws} draws. The result holds those{resumes}.",
            RuntimeWarning,
        )
    for place, counts in last_of(outcome.run).counts.items():
        _review_state(place, counts)
    if ess and not outcome.interrupted:
        warn_if_short(result, ess, draws)
    if not outcome.interrupted:
        result._reviewed(dict(result._entries(None, _MOST_REVIEWED)), np.array([0.5]))
    return result


def _firsts(first: Any, settings: Settings) -> list[Any]:
    if not callable(first) or not jax.tree_util.all_leaves([first]):
        return [first] * settings.chains
    seeds = (
        np.random.SeedSequence(settings.seed, spawn_key=(1, chain))
        for chain in range(settings.chains)
    )
    return [
        first(jax.random.wrap_key_data(jnp.asarray(seed.generate_state(2)), impl="threefry2x32"))
        for seed in seeds
    ]


def _identity(traced: Traced, firsts: list[Any]) -> str:
    """A start may hold data. svjax's own states are left out, since rounding changes them."""
    ours = {id(leaf) for each in firsts for leaf in jax.tree.leaves(states_in(each))}
    own = [
        np.asarray(packed)
        for each in firsts
        for leaf, packed in zip(jax.tree.leaves(each), traced.packed(each), strict=True)
        if id(leaf) not in ours
    ]
    program = jax.jit(lambda *given: traced.sweep(*given)).trace(traced.shapes, jax.random.key(0))
    return digest((digests.of_trace(program), own))


def _review_state(place: str, counts: Mapping[str, Any]) -> None:
    """The counts are by chain, and then by member if the state is a batch."""
    share = {name: count / np.maximum(counts["sweeps"], 1) for name, count in counts.items()}
    problems = [
        (
            share["not_finite"] > 0,
            "got data that are not finite in up to {not_finite:.2%} of the sweeps. Look for inf "
            "or NaN in its residuals",
        ),
        (
            share["moved"] < _LEAST_MOVED,
            "is stuck: h moved in as few as {moved:.1%} of the sweeps. See that the sweep returns "
            "the state that step gives",
        ),
        (
            share["tuning"] > 0,
            "went on tuning during the draws. Give run a burnin at least as long as that of init",
        ),
        (
            share["tuned"] < _LEAST_TUNED,
            "ran untuned, which is valid but several times slower. Pass init(..., burnin=500), "
            "for the same kind of data as its steps get",
        ),
        (
            share["restarted"] > _MOST_RESTARTED,
            "restarted in up to {restarted:.1%} of the sweeps, so its draws are not of the "
            "posterior. Its data leap from sweep to sweep: look at your other blocks",
        ),
    ]
    worst = {name: each.min() if name == "moved" else each.max() for name, each in share.items()}
    for flags, text in problems:
        if flags.any():
            chain, *member = np.argwhere(flags)[0].tolist()
            where = f"in chain {chain}" + f", member {member}" * bool(member)
            warn(f"The svjax {place} ({where}) {text.format(**worst)}.", ConvergenceWarning)
            return
