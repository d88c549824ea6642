"""The laws of a day's data given its log-variance, on NumPy or JAX arrays."""
