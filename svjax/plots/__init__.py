"""Figures. Each function takes axes or makes them, returns them, and never calls `show`."""

from svjax.plots.evaluation import bayes_factors, log_scores, predictive_bands, predictive_residuals
from svjax.plots.parameters import densities, joint, traces
from svjax.plots.residual import residuals
from svjax.plots.series import forecast, overview, panel, simulation, volatility

__all__ = [
    "bayes_factors",
    "densities",
    "forecast",
    "joint",
    "log_scores",
    "overview",
    "panel",
    "predictive_bands",
    "predictive_residuals",
    "residuals",
    "simulation",
    "traces",
    "volatility",
]
