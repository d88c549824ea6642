from argparse import Namespace
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import DAYS, quick
from matplotlib import pyplot
from scipy import stats

import svjax
from svjax import plots
from svjax.cli.risk import Risk


@pytest.fixture(autouse=True)
def render_and_close(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("A plot called show."))
    pyplot.close("all")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_volatility_is_in_percent_with_a_fan_after_the_last_day(fit):
    ax = pyplot.subplots()[1]
    assert plots.volatility(fit, forecast=20, ax=ax) is ax and len(pyplot.get_fignums()) == 1
    past, future = ax.lines
    np.testing.assert_allclose(past.get_ydata(), fit.volatility(percent=True)["50%"])
    assert len(future.get_xdata()) == 21 and future.get_xdata()[0] == past.get_xdata()[-1]


def test_densities_show_the_prior_dashed(fit):
    posterior, prior = plots.densities(fit, ["phi"])[0].lines
    assert np.trapezoid(posterior.get_ydata(), posterior.get_xdata()) == pytest.approx(1, abs=0.03)
    assert prior.get_linestyle() == "--"
    np.testing.assert_allclose(prior.get_ydata(), stats.beta.pdf(prior.get_xdata(), 5, 1.5, -1, 2))
    assert len(plots.densities(fit, rug=True)[0].lines) == 3
    assert [len(ax.lines) for ax in plots.traces(fit)] == [4, 4, 4]


def test_residual_panels(fit):
    axes = plots.residuals(fit, data=True)
    np.testing.assert_allclose(
        [line.get_ydata()[0] for line in axes[2].lines[1:]], [-1.96, 1.96], 1e-4
    )
    np.testing.assert_allclose(axes[3].lines[0].get_ydata(), np.sort(fit.residuals()))


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("1990-01", periods=DAYS, freq="M"),
        [f"$\\d{i}$" for i in range(DAYS)],
        range(DAYS),
    ],
    ids=["months", "text", "numbers"],
)
def test_any_index_and_any_name(returns, index):
    fit = quick(returns.set_axis(["$\\x$", "_b", 3], axis=1).set_axis(index))
    assert [ax.get_title() for ax in fit.plot(forecast=5)] == ["\\$\\x\\$", "_b", "3"]
    assert len(fit["$\\x$"].plot()) == 7
    legend = plots.joint({name: fit[name] for name in fit}, "phi", "sigma").get_legend()
    assert legend.get_texts()[1].get_text() == "_b"
    with pytest.raises(ValueError, match="Select one"):
        plots.traces(fit)


def test_forecasts_and_simulations(fit):
    forecast = fit.predict(10)
    np.testing.assert_allclose(
        forecast.plot().lines[1].get_ydata()[::2], forecast.quantiles()["50%"]
    )
    simulated = svjax.simulate(0, 60)
    np.testing.assert_allclose(simulated.plot()[1].lines[0].get_ydata(), 100 * simulated.volatility)


def test_backtests(y):
    models = {"wide": svjax.Homoskedastic(svjax.InverseGamma(1, 1)), "plain": svjax.Homoskedastic()}
    results = {name: svjax.backtest(y, m, start=280, progress=False) for name, m in models.items()}
    plain = results["plain"]
    np.testing.assert_allclose(plain.plot().lines[1].get_ydata(), plain.quantiles["1%"])
    assert len(plots.predictive_residuals(results).lines) == 5
    np.testing.assert_allclose(plots.log_scores(results).lines[1].get_ydata(), plain.log_predictive)
    factors = plots.bayes_factors(results, plain).lines[0].get_ydata()
    assert factors[-1] == pytest.approx(results["wide"].total - plain.total)


def relabelled(fit, index):
    return replace(fit, data=replace(fit.data, index=index))


@pytest.mark.parametrize(
    ("freq", "word"),
    [
        ("B", "day"),
        ("W", "week"),
        ("MS", "month"),
        ("QS", "quarter"),
        ("h", "hour"),
        ("5min", "bar"),
    ],
)
def test_rows_are_called_what_they_are(fit, freq, word):
    fit = relabelled(fit, pd.date_range("1950", periods=DAYS, freq=freq))
    assert f"{DAYS} {word}s, 1950" in repr(fit) and f"new {word}s" in repr(fit.filter([0.001]))
    assert fit.predict(2).plot().get_xlabel() == f"{word}s{' of 5 minutes' * (word == 'bar')} ahead"
    options = Namespace(seed=0, level=[0.99], position=None)
    assert f"2-{word} VaR 99%" in Risk(fit, 2, None, options).paragraphs()[0]


def test_an_intraday_plot_leaves_out_the_closed_hours(fit):
    hours = pd.date_range("2024-01-08", periods=4 * DAYS, freq="h")
    hours = hours[(hours.hour >= 9) & (hours.hour < 17)][:DAYS]
    ax = plots.volatility(relabelled(fit, hours), forecast=5)
    np.testing.assert_allclose(
        np.append(*(line.get_xdata()[1:] for line in ax.lines)), range(1, DAYS + 5)
    )
    for tick in ax.get_xticklabels():
        time = hours[round(tick.get_position()[0])]
        assert time.hour == 9 and tick.get_text() == f"{time:%d %b}\n2024"


def test_new_months_without_dates_are_still_months(fit):
    later = relabelled(fit, pd.date_range("1950", periods=DAYS, freq="MS")).filter([0.001])
    np.testing.assert_allclose(later.volatility(annualize=True), later.volatility() * 12**0.5)


def test_the_risk_figure_leads_with_returns_volatility_and_risk(fit, panel):
    forecast = fit.predict(3)
    returns, volatility, ahead = plots.risk(fit, forecast)
    np.testing.assert_allclose(returns.lines[0].get_ydata(), 100 * fit.y)
    np.testing.assert_allclose(volatility.lines[0].get_ydata(), fit.volatility(percent=True)["50%"])
    risk = 100 * forecast.value_at_risk(cumulative=True)
    np.testing.assert_allclose(ahead.lines[1].get_ydata(), risk)
    assert all("(%)" in ax.get_ylabel() for ax in (returns, volatility, ahead))
    assert len(plots.risk(fit)) == 2 and len(plots.risk(panel, panel.predict())) == 9


def test_long_names_do_not_overprint(panel):
    names = [f"{'Consolidated Widget Holdings, ' * 4}class {each}" for each in "ABC"]
    named = replace(panel, data=replace(panel.data, names=names))
    for axes in (plots.risk(named), plots.panel(named)):
        axes[0].figure.draw_without_rendering()
        boxes = [ax.title.get_window_extent() for ax in axes]
        assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
        assert min(box.x0 for box in boxes) >= 0 and "class A" in axes[0].get_title()


def test_a_backtests_bands_mark_its_exceptions(y):
    result = svjax.backtest(y, svjax.Homoskedastic(), start=-100, progress=False)
    ax, hits = result.plot(coverage=0.9), result.y[result.y < -result.value_at_risk(0.95)]
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], hits)
    assert len(hits) and ax.get_ylabel() == "return (fraction)"
