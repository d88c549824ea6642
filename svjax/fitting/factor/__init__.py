"""Fits of the factor model: the search for a start, alignment, modes and results."""
