"""Figures. Each function takes axes or makes them, returns them, and never calls `show`."""

from svjax.plots.checking import checks
from svjax.plots.evaluation import bayes_factors, log_scores, predictive_bands, predictive_residuals
from svjax.plots.exposure import risk
from svjax.plots.factor import (
    correlation_map,
    correlations,
    factor_overview,
    factor_volatilities,
    loadings,
)
from svjax.plots.parameters import densities, joint, traces
from svjax.plots.residual import residuals
from svjax.plots.series import forecast, overview, panel, simulation, volatility

__all__ = [
    "bayes_factors",
    "checks",
    "correlation_map",
    "correlations",
    "densities",
    "factor_overview",
    "factor_volatilities",
    "forecast",
    "joint",
    "loadings",
    "log_scores",
    "overview",
    "panel",
    "predictive_bands",
    "predictive_residuals",
    "residuals",
    "risk",
    "simulation",
    "traces",
    "volatility",
]
