"""The moves of the SV sampler, and the means to combine them into a `sampler=`."""

from svjax.models.sv.centered import Centered
from svjax.models.sv.collapsed import Collapsed
from svjax.models.sv.combinators import (
    CENTERED,
    NONCENTERED,
    Parameterization,
    ParameterMove,
    Update,
    compose,
    interweave,
)
from svjax.models.sv.errors import DrawCoefficients, DrawTails
from svjax.models.sv.hamiltonian import Hamiltonian
from svjax.models.sv.noncentered import Noncentered
from svjax.models.sv.path import DrawPath
from svjax.models.sv.recovery import Recover
from svjax.models.sv.sweep import DrawIndicators, Sweep
from svjax.models.sv.transport import Transport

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
