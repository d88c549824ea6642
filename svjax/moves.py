"""The moves of the SV and factor samplers, and the means to combine them into a `sampler=`."""

from svjax.models.factor.moves.factors import DrawFactors
from svjax.models.factor.moves.loadings import DrawLoadings
from svjax.models.factor.moves.means import DrawMeans
from svjax.models.factor.moves.sweep import FactorSweep
from svjax.models.factor.moves.transforms import Rescale, Shear
from svjax.models.factor.moves.volatilities import CollapseVolatilities, DrawVolatilities
from svjax.models.sv.moves.centered import Centered
from svjax.models.sv.moves.coefficients import DrawCoefficients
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
from svjax.models.sv.moves.errors import DrawTails
from svjax.models.sv.moves.noncentered import Noncentered
from svjax.models.sv.moves.path import DrawPath
from svjax.models.sv.moves.recovery import Recover
from svjax.models.sv.moves.sweep import DrawIndicators, Sweep
from svjax.models.sv.moves.whitened.hamiltonian import Hamiltonian
from svjax.models.sv.moves.whitened.joint import Whitened
from svjax.models.sv.moves.whitened.transport import Transport

__all__ = [
    "CENTERED",
    "NONCENTERED",
    "Centered",
    "CollapseVolatilities",
    "Collapsed",
    "DrawCoefficients",
    "DrawFactors",
    "DrawIndicators",
    "DrawLoadings",
    "DrawMeans",
    "DrawPath",
    "DrawTails",
    "DrawVolatilities",
    "FactorSweep",
    "Hamiltonian",
    "Noncentered",
    "ParameterMove",
    "Parameterization",
    "Recover",
    "Rescale",
    "Shear",
    "Sweep",
    "Transport",
    "Update",
    "Whitened",
    "compose",
    "interweave",
]
