"""The named samplers, each a composition of the public moves."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from svjax.models.protocol import Options
from svjax.models.sv.moves.bridges import draw_bridges
from svjax.models.sv.moves.centered import Centered
from svjax.models.sv.moves.coefficients import DrawCoefficients
from svjax.models.sv.moves.collapsed import Collapsed
from svjax.models.sv.moves.combinators import compose, interweave
from svjax.models.sv.moves.errors import DrawTails
from svjax.models.sv.moves.noncentered import Noncentered
from svjax.models.sv.moves.path import LONG_SERIES, DrawPath
from svjax.models.sv.moves.recovery import Recover
from svjax.models.sv.moves.sweep import DrawIndicators, Move, Sweep
from svjax.models.sv.moves.whitened.joint import Whitened
from svjax.models.sv.tuning import TUNED_AFTER
from svjax.numerics.xla.batching import when

_TAILS_SHARE = 0.15  # of steps


def _by_indicators(*moves: Move) -> Move:
    recover = Recover(Whitened())
    return compose(recover, DrawTails(), DrawCoefficients(), DrawIndicators(), *moves)


SAMPLERS = {
    "auto": compose(Recover(), DrawCoefficients(), Whitened()),
    "collapsed": _by_indicators(Collapsed(), interweave(Noncentered(), Centered())),
    "asis": _by_indicators(DrawPath(), interweave(Centered(), Noncentered())),
    "asis-noncentered": _by_indicators(DrawPath(), interweave(Noncentered(), Centered())),
    "centered": _by_indicators(DrawPath(), Centered()),
    "noncentered": _by_indicators(DrawPath(), Noncentered()),
}


def _in_a_share_of_steps(share: Array | float, move: Move, sweep: Sweep) -> Sweep:
    due = sweep.state.tuning.shared_uniform(sweep.noise.uniform()) > 1 - share
    apart = replace(sweep, noise=sweep.noise.apart())
    return sweep.with_state(when(due, lambda: move(apart).state, sweep.state))


def _for_other_laws(sweep: Sweep) -> Sweep:
    """The moves given h still work where the sites fit poorly, or `Transport` has too many axes."""
    if (own := sweep.state.tuning.own) is not None:
        # After a path that was accepted, Recover has no need to evaluate the user's function.
        sweep = Recover()(Whitened()(sweep))
        share = jnp.where(
            sweep.state.tuning.updates < TUNED_AFTER, 0.5, 0.005 + 2 * own.refusals**2
        )
        return _in_a_share_of_steps(share, compose(draw_bridges, Centered()), sweep)
    sweep = SAMPLERS["auto"](sweep)
    if sweep.model.sampled_shapes:
        sweep = _in_a_share_of_steps(_TAILS_SHARE, DrawTails(), sweep)
    return Centered()(sweep)


class Resolved(NamedTuple):
    move: Move
    vectors: int  # of random numbers, one for each day, that are worth drawing in one call


def resolve(sampler: object, days: int = 0, exact: bool = True, plain: bool = True) -> Resolved:
    """What `sampler` stands for, on a series of this length with `plain` errors or others."""
    if isinstance(sampler, str) and sampler in SAMPLERS:
        if sampler == "auto" and exact:
            return Resolved(SAMPLERS[sampler] if plain else _for_other_laws, 1)
        # The approximation is defined by the indicators, and given those none beats this one.
        name = "collapsed" if sampler == "auto" else sampler
        # The collapsed move is accepted whole, which gets rarer as the series grows.
        long = name == "collapsed" and days > LONG_SERIES
        return Resolved(compose(SAMPLERS[name], DrawPath()) if long else SAMPLERS[name], 2)
    if isinstance(sampler, type) or not callable(sampler):
        raise ValueError(
            f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, "
            f"or a move built from svjax.moves; got {sampler!r}."
        )
    return Resolved(sampler, 2)


def require_true_law(options: Options, what: str) -> None:
    """For a law that no mixture stands in for. A hand-built sampler is refused later."""
    if not options.exact:
        raise ValueError(f"The mixture approximation cannot take {what}. Leave out exact=False.")
    if isinstance(options.sampler, str) and options.sampler != "auto":
        raise ValueError(
            f"The sampler {options.sampler!r} draws mixture indicators, which cannot take {what}. "
            "Leave out sampler=."
        )
