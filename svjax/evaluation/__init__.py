"""Backtests, and comparisons between them."""
