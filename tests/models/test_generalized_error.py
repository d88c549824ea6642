"""The generalized error distribution, which is one file: from its density to the command."""

from dataclasses import replace

import geweke
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from arch.univariate import GeneralizedError as Peer
from helpers import assert_same_posterior, nuts, printing_warnings, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import svjax
from svjax import SV, Beta, Exponential, Fixed, Gamma, Normal
from svjax.cli import main
from svjax.models.laws.generalized import GeneralizedError
from svjax.models.laws.law import Standardized
from svjax.models.sv.priors import law_of

TRUTH = {"mu": -9.0, "phi": 0.95, "sigma": 0.15, "ged_shape": 1.1}
MODEL = SV(ged_shape=Gamma(6, 4))
SMALL = SV(Normal(-1, 1), Beta(5, 2), svjax.ChiSquared(0.5), beta=Normal(0.5, 1))
X = np.column_stack([np.ones(12), np.linspace(-1, 2, 12)])


def unit_law(shape):
    return stats.gennorm(shape, scale=1 / stats.gennorm(shape).std())


@given(st.floats(1.01, 6))
def test_it_is_that_of_arch(shape):
    law, z, levels = law_of({"ged_shape": shape}), np.linspace(-4, 4, 17), np.array([0.01, 0.7])
    expected = Peer().loglikelihood([shape], z * np.exp(0.5), np.full_like(z, np.e), True)
    np.testing.assert_allclose(law.log_density(Standardized(z**2, z), 1.0), expected, atol=1e-9)
    np.testing.assert_allclose(law.below(z), Peer().cdf(z, [shape]), atol=1e-9)
    np.testing.assert_allclose(law.quantile(levels), Peer().ppf(levels, [shape]))


def test_a_model_has_one_kind_of_tails_and_only_the_default_sampler(y):
    with pytest.raises(ValueError, match="Leave out nu or ged_shape"):
        replace(MODEL, nu=Exponential(0.1))
    with pytest.raises(ValueError, match="cannot take generalized errors"):
        quick(y, MODEL, sampler="asis")
    with pytest.raises(ValueError, match="takes no ged_shape"):
        svjax.FactorSV(1, series=MODEL)


@pytest.mark.thorough
def test_its_densities_are_those_of_quadrature(x64):
    y, law = np.array([0.3, -1.4]), unit_law(1.1)
    grid = np.linspace(-9, 9, 1500)
    first, second = grid[:, None], grid[None, :]
    days = [
        law.pdf(v * np.exp(-h / 2)) * np.exp(-h / 2)
        for v, h in zip(y, (first, second), strict=True)
    ]
    mean = 0.6 * first - 0.5 * 0.8 * y[0] * np.exp(-first / 2)
    joint = (
        stats.norm.pdf(first) * days[0] * stats.norm.pdf(second, mean, 0.8 * 0.75**0.5) * days[1]
    )
    values = {"mu": 0.0, "phi": 0.6, "sigma": 0.8, "rho": -0.5, "ged_shape": 1.1}
    expected = np.log(joint.sum() * (grid[1] - grid[0]) ** 2)
    assert float(svjax.log_likelihood(y, **values)) == pytest.approx(expected, abs=0.002)

    def with_tomorrow(z):  # h is zero and then 0.8, so its innovation is one
        return law.pdf(z) * stats.norm.pdf(1, -0.5 * z, 0.75**0.5)

    state = svjax.init(y, replace(MODEL, rho=Beta(4, 4)), h=np.array([0, 0.8]), **values)
    expected = with_tomorrow(y[0]) / integrate.quad(with_tomorrow, -20, 20, points=[0])[0]
    expected *= law.pdf(y[1] * np.exp(-0.4)) * np.exp(-0.4)
    assert float(svjax.log_likelihood_given_h(y, state)) == pytest.approx(
        np.log(expected), abs=1e-6
    )


@pytest.mark.optimized
@pytest.mark.thorough
def test_the_step_keeps_the_joint_distribution():
    assert geweke.joint_test(replace(SMALL, ged_shape=Gamma(16, 10)), X=X, gaps=[4]) == {}


@pytest.mark.slow
def test_the_joint_test_notices_a_wrong_constant(monkeypatch, request):
    true = GeneralizedError.on
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    broken = staticmethod(lambda *given: true(*given).unchecked(log_constant=-1.0))
    monkeypatch.setattr(GeneralizedError, "on", broken)
    assert geweke.joint_test(replace(SMALL, ged_shape=Gamma(16, 10)), tuned=False)


@pytest.mark.slow
def test_with_skew_leverage_and_a_mean_it_agrees_with_nuts(x64):
    """NUTS has h itself, since under leverage each day's law needs yesterday's h."""
    from numpyro import deterministic, distributions, factor, sample

    y = 0.2 + np.array(svjax.simulate(0, 150, **TRUTH | {"mu": 0.0}, rho=-0.5, skew=-0.3).y)
    model = SV(Normal(0, 1), Fixed(0.9), Fixed(0.16), rho=Beta(4, 4), beta=Normal(0, 1))
    model = replace(model, skew=Beta(10, 10), ged_shape=Gamma(24, 16))

    def joint():
        mu, beta = (sample(name, distributions.Normal()) for name in ("mu", "beta"))
        rho, skew = (
            deterministic(name, 2 * sample(f"{name} share", distributions.Beta(a, a)) - 1)
            for name, a in [("rho", 4), ("skew", 10)]
        )
        shape = sample("ged_shape", distributions.Gamma(24, 16))
        h = sample("h", distributions.ImproperUniform(distributions.constraints.real, (), y.shape))
        z, gammas = (y - beta) * jnp.exp(-h / 2), jnp.exp(jax.lax.lgamma(jnp.arange(1, 4) / shape))
        scale = jnp.sqrt(gammas[0] / gammas[2])
        a = 2 * skew * scale * gammas[1] / gammas[0]
        b = jnp.sqrt(1 + 3 * skew**2 - a**2)
        w = (b * z + a) / (1 + skew * jnp.sign(b * z + a))
        factor(
            "y",
            jnp.sum(jax.scipy.stats.gennorm.logpdf(w / scale, shape) + jnp.log(b / scale) - h / 2),
        )
        mean = jnp.append(mu, mu + 0.9 * (h[:-1] - mu) + 0.4 * rho * z[:-1])
        sd = 0.4 * jnp.append(0.19**-0.5, jnp.full(len(y) - 1, jnp.sqrt(1 - rho**2)))
        factor("path", distributions.Normal(mean, sd).log_prob(h).sum())
        deterministic("h_last", h[-1])

    ours = quick(y, model, "constant", draws=10_000).posterior.squeeze("coef")
    assert_same_posterior(
        ours, nuts(joint, 6000), ["mu", "beta", "rho", "skew", "ged_shape", "h_last"]
    )


@pytest.mark.optimized
@pytest.mark.thorough
@printing_warnings
def test_the_command_gives_its_risk_and_the_saved_fit_does_all_else(tmp_path, capsys):
    sim = svjax.simulate(1, 2000, **TRUTH | {"sigma": 0.05})
    y = pd.Series(
        np.array(sim.y, float), pd.bdate_range("2015", periods=2000, name="date"), name="r"
    )
    y.to_csv(file := tmp_path / "y.csv")
    options = ["--returns", "--prior", "ged_shape=Gamma(6, 4)", "--draws", "1000", "--chains", "2"]
    options += ["--prior", "phi=Beta(40, 2)"]  # else a rough h with normal errors is a second mode
    assert main(["fit", str(file), *options, "--out", str(tmp_path / "out")]) == 0
    assert "passes all" in capsys.readouterr().out
    fit = svjax.load(tmp_path / "out/fit.nc")
    assert fit.summary()["ess"]["beta[const]"] > 500
    assert fit.model == replace(MODEL, phi=svjax.Beta(40, 2))
    assert float(fit.posterior["ged_shape"].mean()) == pytest.approx(1.1, 0.12)

    # The law that made the data, at the fitted h. Normal errors would give a fifth less.
    forecast, law = fit.predict(10), unit_law(1.1)
    sd = np.exp(float(fit.posterior["h_last"].mean()) / 2)
    assert forecast.value_at_risk(0.999).iloc[0] == pytest.approx(-sd * law.ppf(0.001), 0.1)
    shortfall = -sd * law.expect(ub=law.ppf(0.01), conditional=True)
    assert forecast.expected_shortfall(0.99).iloc[0] == pytest.approx(shortfall, 0.1)
    sums = float(forecast.y.sum("step").quantile(0.05))
    assert forecast.value_at_risk(0.95, cumulative=True).iloc[-1] == pytest.approx(-sums, 0.1)
    assert svjax.extend(fit, 5, progress=False).run.draws == 1005

    result = svjax.backtest(y, MODEL, "constant", start=-600, draws=500, chains=2, progress=False)
    true = law.logpdf(y * np.exp(-sim.h / 2)) - sim.h / 2
    assert result.total == pytest.approx(float(true[-600:].sum()), abs=8)
