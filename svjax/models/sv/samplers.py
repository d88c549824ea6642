"""The named samplers, each a composition of the public moves."""

from typing import Any

from svjax.models.sv.centered import Centered
from svjax.models.sv.collapsed import Collapsed
from svjax.models.sv.combinators import compose, interweave
from svjax.models.sv.errors import DrawCoefficients, DrawTails
from svjax.models.sv.noncentered import Noncentered
from svjax.models.sv.path import LONG_SERIES, DrawPath
from svjax.models.sv.sweep import DrawIndicators, Move


def _sweep(*moves: Move) -> Move:
    return compose(DrawTails(), DrawCoefficients(), DrawIndicators(), *moves)


SAMPLERS = {
    "auto": _sweep(Collapsed(), interweave(Noncentered(), Centered())),
    "asis": _sweep(DrawPath(), interweave(Centered(), Noncentered())),
    "asis-noncentered": _sweep(DrawPath(), interweave(Noncentered(), Centered())),
    "centered": _sweep(DrawPath(), Centered()),
    "noncentered": _sweep(DrawPath(), Noncentered()),
}


def resolve(sampler: Any, days: int = 0) -> Move:
    """The move that `sampler` stands for, on a series of this length."""
    if isinstance(sampler, str) and sampler in SAMPLERS:
        # The collapsed move is accepted whole, which gets rarer as the series grows.
        long = sampler == "auto" and days > LONG_SERIES
        return compose(SAMPLERS[sampler], DrawPath()) if long else SAMPLERS[sampler]
    if isinstance(sampler, type) or not callable(sampler):
        raise ValueError(
            f"sampler must be one of {', '.join(map(repr, SAMPLERS))}, "
            f"or a move built from svjax.moves; got {sampler!r}."
        )
    return sampler
