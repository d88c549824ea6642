"""X and Z, read and checked: for a fit, and for the days after it."""
