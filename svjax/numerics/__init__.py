"""Priors, Gaussian chains and proposals. Imports JAX only."""
