"""Forecasts and simulations of the factor model."""
