"""Fits: their summaries, their export and their files."""
