"""From users' data to results: input checks, file reading, `sample` and `backtest`."""
