import numpy as np
import pytest
from scipy import stats

from svjax.evaluation.comparison import _error_of_sum
from svjax.evaluation.coverage import p_values


def test_the_tests_are_likelihood_ratios():
    hits = np.random.default_rng(0).random(500) < 0.08
    hits[100:104] = True
    kupiec, independence, both = p_values(hits, 0.05)
    rate = stats.power_divergence(np.bincount(hits), [475, 25], lambda_="log-likelihood")
    pairs = stats.contingency.crosstab(hits[:-1], hits[1:]).count
    runs = stats.chi2_contingency(pairs, correction=False, lambda_="log-likelihood")
    assert (kupiec, independence) == pytest.approx((rate.pvalue, runs.pvalue))
    assert both == pytest.approx(stats.chi2.sf(rate.statistic + runs.statistic, 2))


def test_no_hit_at_all_is_evidence_too():
    assert p_values(np.zeros(250, bool), 0.01)[:2] == pytest.approx((0.025, 1), abs=1e-3)


def test_the_error_of_a_difference_allows_for_dependence():
    noise = np.random.default_rng(0).normal(size=(300, 2001))
    for daily in (noise[:, 1:], noise[:, 1:] + noise[:, :-1]):
        errors = [_error_of_sum(row, 1) for row in daily]
        assert np.mean(errors) == pytest.approx(daily.sum(axis=1).std(), rel=0.15)
