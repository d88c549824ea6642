"""A user's `Likelihood`, as the data and the model of a fit."""
