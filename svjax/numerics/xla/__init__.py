"""All that rests on the inside of XLA or JAX: hints, options, batching, meshes and tangents."""
