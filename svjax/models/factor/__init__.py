"""Factor stochastic volatility: several series as one model."""
