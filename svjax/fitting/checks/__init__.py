"""Whether a model suits its data, by its one-day-ahead errors."""
