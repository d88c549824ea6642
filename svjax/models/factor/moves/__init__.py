"""The moves of the factor sampler. `svjax.moves` lists the public ones."""
