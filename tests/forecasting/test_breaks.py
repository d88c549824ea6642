"""The odds that a series' volatility has collapsed since a factor fit."""

import numpy as np
import pytest
from scipy import stats

from svjax.forecasting.factor import breaks
from svjax.forecasting.factor.conditional import Conditional
from svjax.inputs.observations import Row

SD = np.array([[1.0, 2.0, 3.0], [2.0, 1.0, 5.0]])  # of two particles
FORECAST = Conditional(np.ones((2, 3)), np.zeros((2, 3, 1)), SD**2, np.ones((2, 1)))


def chance_of_none(days, reach=0.0, log_odds=-np.inf):
    for y in days:
        log_odds = breaks.log_odds_after(log_odds, FORECAST, Row(y, reach=reach))
    return breaks.chance_of_none(log_odds)


def drawn(seed, days):
    rng = np.random.default_rng(seed)
    return SD[rng.integers(2, size=days)] * rng.normal(size=(days, 3))


def test_the_odds_are_a_sum_over_the_series_and_the_day_of_the_break():
    y = 1 + drawn(0, 12) / 2
    usual, calm = (stats.norm.pdf(y[:, None], 1, sd).mean(axis=1) for sd in (SD, SD / 3))
    odds = sum(0.01 / 3 * np.prod((calm / usual)[day:], axis=0).sum() for day in range(12))
    assert chance_of_none(y) == pytest.approx(1 / (1 + odds))


def test_a_collapse_is_found_within_days_and_ordinary_days_pass():
    ordinary = [chance_of_none(1 + drawn(seed, 50)) for seed in range(100)]
    pegged = [chance_of_none(1 + drawn(seed, 9) * [1, 0.1, 1]) for seed in range(100)]
    assert np.median(ordinary) > 0.95 and np.quantile(ordinary, 0.03) > 1 / 3 > max(pegged)


def test_gaps_and_repeats_are_no_collapse():
    y = np.tile([np.nan, 1.0, 9.0], (30, 1))
    assert chance_of_none(y, reach=np.array([0, 0.1, 0])) > 0.99 and chance_of_none(y) < 0.01
