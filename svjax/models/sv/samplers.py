"""The named samplers, each a composition of the public moves."""

from dataclasses import replace
from typing import NamedTuple

from svjax.models.protocol import Options
from svjax.models.sv.moves.bridges import draw_bridges_if_needed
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


def _tails_now_and_then(sweep: Sweep) -> Sweep:
    if not sweep.model.sampled_shapes:
        return sweep
    due = sweep.state.tuning.shared_uniform(sweep.noise.uniform()) > 1 - _TAILS_SHARE
    apart = replace(sweep, noise=sweep.noise.apart())
    return sweep.with_state(when(due, lambda: DrawTails()(apart).state, sweep.state))


# The moves given h still work where the sites fit poorly, or where `Transport` has too many axes.
_FOR_OTHER_LAWS = compose(SAMPLERS["auto"], _tails_now_and_then, draw_bridges_if_needed, Centered())


class Resolved(NamedTuple):
    move: Move
    vectors: int  # of random numbers, one for each day, that are worth drawing in one call


def resolve(sampler: object, days: int = 0, exact: bool = True, plain: bool = True) -> Resolved:
    """What `sampler` stands for, on a series of this length with `plain` errors or others."""
    if isinstance(sampler, str) and sampler in SAMPLERS:
        if sampler == "auto" and exact:
            return Resolved(SAMPLERS[sampler] if plain else _FOR_OTHER_LAWS, 1)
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
