"""The report around a step, and the refusal of data that no posterior follows from."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from svjax.models.data import Data
from svjax.models.protocol import Acceptance, ChainState
from svjax.models.sv.report import Report
from svjax.models.sv.state import State
from svjax.models.sv.tuning import TUNED_AFTER
from svjax.numerics.node import select

S = TypeVar("S", bound=ChainState)


def with_reports(state: S, data: Data) -> S:
    def begun(own: State) -> State:
        report = Report.blank(own.h, _observed(own, data))
        return own._replace(tuning=own.tuning._replace(report=report))

    return _for_each_path(begun, state)


def reported(
    advance: Callable[[S], tuple[S, Acceptance]], state: S, data: Data, usable: Bool[Array, ""]
) -> tuple[S, Acceptance]:
    """Without `usable` data the state stays, and so its tuning and its burn-in do."""

    def cleared(own: State) -> State:
        yes = jnp.array(True)
        return own.noting(finite=yes, tuned=own.tuning.updates >= TUNED_AFTER, restarted=~yes)

    def closed(old: State, new: State) -> State:
        if old.tuning.report is None:
            return new
        missing = old.tuning.report.missing > 0
        now = jnp.where(usable, ~_observed(new, data), missing)
        finite = usable & ~jnp.any(now & ~missing, axis=-1)
        return new.noting(finite=finite, moved=jnp.any(new.h != old.h, axis=-1), missing=now)

    state = _for_each_path(cleared, state)
    new, acceptance = advance(state)
    for report in _reports(new):  # a move may have found that no h has any density
        usable &= jnp.all(report.finite > 0)
    nothing = jax.tree.map(jnp.zeros_like, acceptance)
    new, acceptance = select(usable, (new, acceptance), (state, nothing))
    return _for_each_path(closed, state, new), acceptance


def is_usable(data: Data) -> Bool[Array, ""]:
    """A NaN is a missing day, but no series is all missing, and nothing else is NaN or inf."""
    parts = [each for each in (data.y, data.X, data.Z, data.log_measure) if each is not None]
    finite = jnp.array([jnp.isfinite(each).all() for each in parts])
    return finite.all() & data.observed.any()


def _observed(own: State, data: Data) -> Bool[Array, "*paths n"]:
    """A factor has no data of its own."""
    return data.observed if own.h.shape == data.observed.shape else jnp.ones(own.h.shape, bool)


def _reports(state: ChainState) -> list[Report]:
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, Report))
    return [node for node in nodes if isinstance(node, Report)]


def _for_each_path(function: Callable[..., State], state: S, *others: S) -> S:
    """Over the `State`s in a model's state. All else is that of the last one."""

    def apply(*nodes: ChainState) -> ChainState:
        return function(*nodes) if isinstance(nodes[0], State) else nodes[-1]

    return jax.tree.map(apply, state, *others, is_leaf=lambda node: isinstance(node, State))
