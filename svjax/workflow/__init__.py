"""`sample`, `extend`, `load` and `backtest`, for any kind of model."""
