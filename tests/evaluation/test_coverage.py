import numpy as np
import pytest
from scipy import stats

from svjax.evaluation.comparison import _error_of_sum
from svjax.evaluation.coverage import basel_zone, p_values, shortfall_p_value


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


def test_basels_zones():
    zones = [basel_zone(np.arange(250) < count, 0.01) for count in (0, 4, 5, 9, 10)]
    assert zones == ["green", "green", "yellow", "yellow", "red"]
    assert basel_zone(np.zeros(3, bool), 0.01) == "green"


@pytest.mark.parametrize("chance", [0.01, 0.025])
def test_the_shortfalls_test_has_its_size(chance):
    pits = np.random.default_rng(0).random((2000, 250))
    found = np.array([shortfall_p_value(each, chance) for each in pits])
    assert np.mean(found < 0.05) == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / 2000) ** 0.5)


def test_the_shortfalls_test_sees_a_tail_that_the_hits_do_not():
    z = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    edge = stats.norm.ppf(0.025)
    pit = stats.norm.cdf(np.where(z < edge, edge + 3 * (z - edge), z))
    assert p_values(pit < 0.025, 0.025)[0] > 0.99 and shortfall_p_value(pit, 0.025) < 1e-4


@pytest.mark.parametrize(("scale", "least", "most"), [(1, 0, 0.05), (1.5, 0.8, 1)])
def test_overlapping_sums_fail_only_a_wrong_model(scale, least, most):
    rng = np.random.default_rng(0)
    sums = np.array([np.convolve(rng.normal(size=1509), np.ones(10), "valid") for _ in range(400)])
    pits = stats.norm.cdf(scale * sums / 10**0.5)
    found = np.array(
        [[*p_values(u < 0.01, 0.01, 10), shortfall_p_value(u, 0.01, 10)] for u in pits]
    )
    failing = np.mean(found < 0.05, axis=0)
    assert (failing <= most).all() and (failing[[0, 3]] >= least).all()
    assert np.mean([p_values(u < 0.01, 0.01)[0] < 0.05 for u in pits]) > 0.2  # as if apart
