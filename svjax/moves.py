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
from svjax.models.sv.noncentered import Noncentered
from svjax.models.sv.path import DrawPath
from svjax.models.sv.sweep import DrawIndicators, Sweep

__all__ = [
    "CENTERED",
    "NONCENTERED",
    "Centered",
    "Collapsed",
    "DrawCoefficients",
    "DrawIndicators",
    "DrawPath",
    "DrawTails",
    "Noncentered",
    "ParameterMove",
    "Parameterization",
    "Sweep",
    "Update",
    "compose",
    "interweave",
]
