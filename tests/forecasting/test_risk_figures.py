"""The sd, money and contributions, against laws whose figures are known."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import ROOT, ignoring_stops
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import svjax
from svjax.forecasting.averages import Holdings

FIXTURES = ROOT / "tests/fixtures"
pytestmark = ignoring_stops


def with_law(sd, *, spread=0.0, unit=1, **values):
    """A fit that is sure of its parameters, and whose h stays where it begins."""
    fit = svjax.load(FIXTURES / "format-2.nc")
    fit = fit[fit.data.names[0]] if fit.data.panel else fit
    values = {"mu": 2 * np.log(unit * sd), "phi": 1.0, "sigma": 0.0} | values
    shape = 1, fit.settings.chains, 100
    parameters = {name: np.full(shape, value) for name, value in values.items()}
    origin = {"mean": parameters["mu"], "sd": np.full(shape, spread)}
    lags = {"lags": 1, "coef": ["const", "lag"]} if "lag" in values else {"lags": None, "coef": ()}
    if "lag" in values:
        parameters["beta"] = np.stack([np.zeros(shape), parameters.pop("lag")], axis=-1)
    data = replace(fit.data, in_percent=unit == 100, given_X=None, **lags)
    model = svjax.SV(**{k: svjax.Fixed(values[k]) for k in ("nu", "skew") if k in values})
    run = fit.run._replace(parameters=parameters, origin=origin)
    return replace(fit, model=model, data=data, run=run)


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize("position", [2e6, -2e6])
def test_money_is_that_of_the_lognormal(position, unit):
    forecast, sd, side = with_law(0.2, unit=unit).predict(9), 0.6, np.sign(position)
    z = stats.norm.ppf(0.99)
    options = {"cumulative": True, "position": position}
    beyond = np.exp(sd**2 / 2) * stats.norm.sf(z + side * sd) / 0.01
    risk = forecast.value_at_risk(**options)[9]
    assert risk == pytest.approx(-position * np.expm1(-side * z * sd), rel=0.005)
    assert forecast.expected_shortfall(**options)[9] == pytest.approx(position * (1 - beyond), 0.02)
    if position > 0:
        assert risk == pytest.approx(
            -2e6 * np.expm1(-forecast.value_at_risk(cumulative=True)[9] / unit)
        )


def test_a_shorts_shortfall_under_t_errors_follows_its_rule():
    law = stats.t(4, scale=0.1 * 0.5**0.5)
    edge = law.ppf(0.99)

    def loss(y):
        return np.exp(min(y, 2 * edge)) * (1 + max(y - 2 * edge, 0)) - 1

    expected = integrate.quad(lambda y: loss(y) * law.pdf(y), edge, np.inf)[0] / 0.01
    fit = with_law(0.1, nu=4.0)
    found = [fit.predict(seed=seed).expected_shortfall(position=-1)[1] for seed in range(5)]
    np.testing.assert_allclose(found, expected, 0.025)


def test_a_short_takes_the_upper_tail_of_a_skewed_law():
    forecast = with_law(0.05, nu=8.0, skew=-0.5).predict(2)
    upper = forecast.quantiles(0.99, cumulative=True)["99%"]
    short = forecast.value_at_risk(cumulative=True, position=-1)
    np.testing.assert_allclose(short, np.expm1(upper), 0.025)
    assert (short < 0.75 * forecast.value_at_risk(cumulative=True, position=1)).all()


def test_differences_are_money_as_they_stand(fit):
    forecast = replace(fit, data=replace(fit.data, differences=True)).predict(2)
    np.testing.assert_allclose(
        forecast.expected_shortfall(position=50), 50 * forecast.expected_shortfall()
    )


def test_a_position_must_be_a_number_of_a_known_unit(fit):
    for position, error in [(0, ValueError), (np.nan, ValueError), ("1e6", TypeError)]:
        with pytest.raises(error, match="position"):
            fit.predict().value_at_risk(position=position)
    with pytest.raises(ValueError, match="in_percent"):
        replace(fit, data=replace(fit.data, in_percent=None)).predict().risk(position=1)


@given(st.floats(-20, 20), st.floats(0, 5), st.floats(0.01, 3))
def test_a_long_holding_loses_at_most_its_value(y, more, reach):
    low, high = Holdings((1.0,), 1).gains(np.array([[y], [y + more]]), np.array([reach]))[:, 0]
    assert -1 <= low <= high and low <= np.expm1(y) * (1 + 1e-12 * np.sign(y))


@pytest.mark.parametrize("nu", [{}, {"nu": 2.5}], ids=["normal", "t"])
def test_the_sd_is_the_root_of_the_mean_variance(nu):
    forecast = with_law(0.01, spread=1.2, **nu).predict(4)
    sd = 0.01 * np.exp(1.2**2 / 4)
    np.testing.assert_allclose(forecast.sd(), sd, 0.025)
    np.testing.assert_allclose(forecast.sd(cumulative=True), sd * np.arange(1, 5) ** 0.5, 0.025)


def test_the_sd_of_a_sum_counts_the_lags():
    forecast = with_law(0.01, lag=-0.6).predict(6)
    weights = (-0.6) ** np.arange(6)
    np.testing.assert_allclose(forecast.sd(), 0.01 * np.cumsum(weights**2) ** 0.5, 0.025)
    expected = 0.01 * np.cumsum(weights.cumsum() ** 2) ** 0.5
    np.testing.assert_allclose(forecast.sd(cumulative=True), expected, 0.025)


def test_a_table_has_the_figures_of_the_single_methods(panel):
    table, forecast = panel.predict(3).risk([0.95, 0.99], steps=[1, 3]), panel.predict(3)
    for column, alone in {
        "cumulative ES 95%": forecast.expected_shortfall(0.95, cumulative=True),
        "VaR 99%": forecast.value_at_risk(),
        "cumulative sd": forecast.sd(cumulative=True),
    }.items():
        np.testing.assert_array_equal(table[column], alone.loc[[1, 3]].T.stack())
    with pytest.raises(ValueError, match="among 1 to 3"):
        forecast.risk(steps=[4])


@pytest.fixture(scope="module")
def joint():
    """With leverage, and moves that are large enough to compound."""
    fit = svjax.load(FIXTURES / "format-2-factors.nc")
    draw = {k: np.broadcast_to(v[:, :1, :1], v.shape) for k, v in fit.run.parameters.items()}
    one, each = np.ones_like(draw["factor_phi"]), np.ones_like(draw["phi"])
    draw = {k: v for k, v in draw.items() if k in ("h_last", "factor_h_last")}
    draw |= {"loadings": each[..., None] * one[..., None, :] * [[0.1], [0.06], [0.08]]}
    draw |= {"mu": -5.5 * each, "phi": 0.9 * each, "sigma": 0.3 * each}
    draw |= {
        f"factor_{k}": v * one for k, v in {"mu": 0, "phi": 0.9, "sigma": 0.4, "rho": -0.7}.items()
    }
    mean = np.concatenate([-5.5 * each, 0 * one], axis=-1)
    run = fit.run._replace(parameters=draw, origin={"mean": mean, "sd": 0 * mean})
    data = replace(fit.data, lags=None, coef=(), given_X=None, in_percent=False)
    model = svjax.FactorSV(one.shape[-1], factor=svjax.SV(rho=svjax.Fixed(-0.7)))
    origin = svjax.forecasting.factor.particles.JointParticles.of_run(model, run)
    rng, count, total = np.random.default_rng(0), 10**6, 0
    h, g = np.full((count, 3), -5.5), np.zeros((count, one.shape[-1]))
    for _ in range(4):
        own, common = rng.standard_normal(h.shape), rng.standard_normal(g.shape)
        total += np.exp(h / 2) * own + (np.exp(g / 2) * common) @ draw["loadings"][0, 0, 0].T
        h = -5.5 + 0.9 * (h + 5.5) + 0.3 * rng.standard_normal(h.shape)
        g = 0.9 * g + 0.4 * (-0.7 * common + 0.51**0.5 * rng.standard_normal(g.shape))
    return svjax.FactorForecast(data, origin, 1, 4, None, 0), total


@pytest.mark.parametrize(
    ("weights", "position"),
    [([0.5, 0.3, 0.2], None), ([0.5, 0.3, 0.2], 1e6), ([1, -1, 0.0], 1e6), ([0.5, 0, 0.5], -1e6)],
)
def test_a_portfolios_figures_come_from_its_holdings(joint, weights, position):
    forecast, y = joint
    losses = -(y if position is None else position * np.expm1(y)) * weights
    risk = np.quantile(losses.sum(axis=1), 0.99)
    parts = losses[losses.sum(axis=1) > risk].mean(axis=0)[np.not_equal(weights, 0)]
    held, options = forecast.portfolio(weights), {"cumulative": True, "position": position}
    assert held.value_at_risk(**options)[4] == pytest.approx(risk, rel=0.03)
    assert held.expected_shortfall(**options)[4] == pytest.approx(parts.sum(), rel=0.035)
    found = held.contributions(**options)
    np.testing.assert_allclose(found.loc[4], parts, atol=0.035 * np.abs(parts).sum())
    np.testing.assert_allclose(found.sum(axis=1), held.expected_shortfall(**options))
    assert held.sd(cumulative=True)[4] == pytest.approx((y @ weights).std(), rel=0.02)


def test_each_series_of_a_factor_model_has_the_tail_of_its_sum(joint):
    forecast, y = joint
    found = forecast.value_at_risk(cumulative=True).loc[4]
    np.testing.assert_allclose(found, -np.quantile(y, 0.01, axis=0), 0.025)
