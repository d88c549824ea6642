"""A user's numbers, names and dates in plain forms."""
