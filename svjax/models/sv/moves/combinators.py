"""Parameterizations, and the combinators that build samplers from moves.

Interweaving is the ancillarity-sufficiency strategy (ASIS) of Yu and Meng (2011).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.naming import describe
from svjax.models.protocol import Acceptance
from svjax.models.sv.moves.sweep import Move, Sweep
from svjax.models.sv.params import Params
from svjax.numerics.recursions import Path, Scalar


class Parameterization(NamedTuple):
    """A map from log-variances to other latent variables, and its inverse; both elementwise.

    Args:
        forward, inverse: each takes the `Params` and the values.

    Example:
        >>> shifted = moves.Parameterization(lambda p, h: h - p.mu, lambda p, x: x + p.mu)
    """

    forward: Callable[[Params, Array], Array]
    inverse: Callable[[Params, Array], Array]


CENTERED = Parameterization(lambda params, h: h, lambda params, h: h)
NONCENTERED = Parameterization(
    forward=lambda params, h: (h - params.mu) / params.sigma,
    inverse=lambda params, standard: params.mu + params.sigma * standard,
)


class Update(NamedTuple):
    """A draw of parameters given the latent variables of h0 and h.

    Args:
        draw: from the sweep and those variables, it gives the `Params` and its acceptances by name.
        moves_h: if so, the draw must be reversible given the indicators. If not, it may change only
            parameters that the parameterization does not involve.

    Example:
        >>> keep = moves.Update(lambda sweep, start, path: (sweep.state.params, {}), False)
    """

    draw: Callable[[Sweep, Scalar, Path], tuple[Params, Acceptance]]
    moves_h: bool


class ParameterMove:
    """Updates of the parameters that hold the latent variables of one parameterization still.

    Example:
        >>> class Level(moves.ParameterMove):
        ...     parameterization = moves.NONCENTERED
        ...     def updates(self, sweep):
        ...         return moves.Noncentered().updates(sweep)[:1]
    """

    parameterization: ClassVar[Parameterization]

    def updates(self, sweep: Sweep) -> Sequence[Update]:
        raise NotImplementedError("A ParameterMove must define updates(sweep).")

    def __call__(self, sweep: Sweep) -> Sweep:
        return interweave(self)(sweep)


@dataclass(frozen=True)
class _Composition:
    moves: tuple[Move, ...]

    def __call__(self, sweep: Sweep) -> Sweep:
        for move in self.moves:
            sweep = move(sweep)
        return sweep

    def __repr__(self) -> str:
        return f"compose({', '.join(map(describe, self.moves))})"


@dataclass(frozen=True)
class _Interweaving:
    moves: tuple[ParameterMove, ...]

    def __call__(self, sweep: Sweep) -> Sweep:
        for move in self.moves:
            for update in move.updates(sweep):
                sweep = _apply(sweep, move.parameterization, update, type(move).__name__.lower())
        return sweep

    def __repr__(self) -> str:
        return f"interweave({', '.join(map(describe, self.moves))})"


def compose(*moves: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """One move after another: those of an SV, or those of a FactorSV.

    Args:
        moves: functions from a sweep to the next.

    Returns:
        A move.

    Example:
        >>> sampler = moves.compose(moves.DrawPath(), moves.Centered())
    """
    for move in moves:
        if isinstance(move, type) or not callable(move):
            raise TypeError(f"compose takes moves, such as DrawPath(); got {move!r}.")
    return _Composition(moves)


def interweave(*moves: ParameterMove) -> Move:
    """For each move, baseline first: transform h, draw the parameters, and transform back.

    Args:
        moves: each a `ParameterMove`.

    Returns:
        A move.

    Example:
        >>> asis = moves.interweave(moves.Centered(), moves.Noncentered())
    """
    for move in moves:
        if not isinstance(move, ParameterMove):
            raise TypeError(f"interweave takes parameter moves, such as Centered(); got {move!r}.")
    return _Interweaving(moves)


def _apply(sweep: Sweep, transform: Parameterization, update: Update, name: str) -> Sweep:
    if update.moves_h or not sweep.options.exact:
        sweep = sweep.with_indicators()
    state = sweep.state
    start, path = (transform.forward(state.params, h) for h in (state.h0, state.h))
    params, accepted = update.draw(sweep, start, path)
    sweep = sweep.reporting(**accepted)
    if update.moves_h:
        h0, h = (transform.inverse(params, latent) for latent in (start, path))
        # The sign of sigma is not identified, and has gone into h by now.
        params = params._replace(sigma=jnp.abs(params.sigma))
        return sweep.corrected(state._replace(params=params, h0=h0, h=h), f"{name}_exactness")
    state = state._replace(params=params)
    # Under leverage an exact update uses the true errors, and so ignores the indicators.
    expired = sweep.options.exact and sweep.dynamics.has_leverage
    return sweep.with_state(state) if expired else replace(sweep, state=state)
