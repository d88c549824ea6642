"""Particles and forecasts of the models of one series."""
