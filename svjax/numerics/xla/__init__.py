"""All that rests on the inside of XLA. It changes speed, and no result but by rounding."""
