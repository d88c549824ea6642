"""The likelihood of each day's h, as the moves see it."""
