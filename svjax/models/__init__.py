"""The models and their Markov transitions. Imports JAX and `numerics`."""
