"""Stochastic volatility: the model, its moves, and its densities."""
