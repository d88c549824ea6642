"""What a run gives: fits, summaries, forecasts, backtests and their files."""
