"""How a backtest scores a day; its result; and comparisons between results."""
