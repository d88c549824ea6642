"""Draws carried forward in time: forecasts, filtering and simulation."""
