"""The moves of the SV sampler. `svjax.moves` lists the public ones."""
