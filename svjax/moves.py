"""The moves of the SV sampler, and the means to combine them into a `sampler=`."""

from svjax.models.sv.moves.centered import Centered
from svjax.models.sv.moves.collapsed import Collapsed
from svjax.models.sv.moves.combinators import (
    CENTERED,
    NONCENTERED,
    Parameterization,
    ParameterMove,
    Update,
    compose,
    interweave,
)
from svjax.models.sv.moves.errors import DrawCoefficients, DrawTails
from svjax.models.sv.moves.noncentered import Noncentered
from svjax.models.sv.moves.path import DrawPath
from svjax.models.sv.moves.recovery import Recover
from svjax.models.sv.moves.sweep import DrawIndicators, Sweep
from svjax.models.sv.moves.whitened.hamiltonian import Hamiltonian
from svjax.models.sv.moves.whitened.transport import Transport

__all__ = [
    "CENTERED",
    "NONCENTERED",
    "Centered",
    "Collapsed",
    "DrawCoefficients",
    "DrawIndicators",
    "DrawPath",
    "DrawTails",
    "Hamiltonian",
    "Noncentered",
    "ParameterMove",
    "Parameterization",
    "Recover",
    "Sweep",
    "Transport",
    "Update",
    "compose",
    "interweave",
]
