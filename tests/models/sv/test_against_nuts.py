"""Posteriors beside those of NumPyro's NUTS, on densities that are written out here."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, assert_same_posterior, nuts, quick

import svjax
from svjax import SV, Exponential, Fixed, Normal

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("walks", [True, False], ids=["a walk with t errors", "Z and a start"])
def test_each_model(y, walks, x64):
    from numpyro import deterministic, distributions, sample

    y = y.to_numpy()
    Z = np.column_stack([np.arange(len(y)) % 5 == 0, np.linspace(1, 2, len(y))])
    shared = {"sigma": Exponential(10), "h0": Normal(-9, 1)}
    if walks:
        fit = quick(y, SV(phi=Fixed(1), nu=Exponential(0.1), **shared), draws=10_000)
    else:
        model = SV(Normal(-10, 1), svjax.Beta(20, 1.5), gamma=Normal(0, 1), **shared)
        fit = quick(y, model, Z=Z, draws=10_000)

    def joint():
        sigma, h0 = (
            sample("sigma", distributions.Exponential(10)),
            sample("h0", distributions.Normal(-9, 1)),
        )
        steps = sigma * sample("eta", distributions.Normal().expand(y.shape))
        if walks:
            nu = deterministic("nu", 2 + sample("excess", distributions.Exponential(0.1)))
            h = h0 + jnp.cumsum(steps)
            errors = distributions.StudentT(nu, 0, jnp.exp(h / 2) * jnp.sqrt(1 - 2 / nu))
        else:
            mu = sample("mu", distributions.Normal(-10, 1))
            phi = deterministic("phi", 2 * sample("share", distributions.Beta(20, 1.5)) - 1)
            h = mu + jax.lax.scan(lambda x, step: (phi * x + step,) * 2, h0 - mu, steps)[1]
            h += Z @ sample("gamma", distributions.Normal().expand([2]))
            errors = distributions.Normal(0, jnp.exp(h / 2))
        deterministic("h_last", h[-1])
        sample("y", errors, obs=y)

    ours, theirs = ({**each} for each in (fit.posterior, nuts(joint)))
    ours["h0"] = fit.latent["h0"]
    names = ["sigma", "h_last", "h0", *(["nu"] if walks else ["mu", "phi", 0, 1])]
    for each in [] if walks else [ours, theirs]:
        each |= {i: np.asarray(each["gamma"])[..., i] for i in (0, 1)}
    assert_same_posterior(ours, theirs, names)


def test_the_manuals_trend_inflation_sampler(x64):
    """NUTS has the trend integrated out, by the Kalman filter."""
    from numpyro import deterministic, distributions, factor, sample

    page = (ROOT / "docs/macro.md").read_text(encoding="utf-8")
    code = re.findall(r"```python\n(.*?)```", page, re.S)[0]
    exec(code.replace('jax.config.update("jax_enable_x64", True)', ""), found := {})
    y = found["y"]

    def walk(name, days):
        steps = 0.2 * sample(f"{name} steps", distributions.Normal().expand([days]))
        return deterministic(
            name, sample(f"{name} start", distributions.Normal(0, 2)) + jnp.cumsum(steps)
        )

    def advance(law, day):
        (mean, variance), (value, noise, step) = law, day
        gain = variance / (variance + noise)
        density = distributions.Normal(mean, jnp.sqrt(variance + noise)).log_prob(value)
        return (mean + gain * (value - mean), gain * noise + step), density

    def joint():
        noise, steps = jnp.exp(walk("noise_h", len(y))), jnp.exp(walk("steps_h", len(y) - 1))
        (last, _), densities = jax.lax.scan(advance, (0.0, 100.0), (y, noise, jnp.append(steps, 0)))
        deterministic("trend", last[None])
        factor("y", densities.sum())

    theirs = nuts(joint)
    for name, day in [
        ("trend", -1),
        *((n, d) for n in ("noise_h", "steps_h") for d in (0, 90, -1)),
    ]:
        assert_same_posterior(
            {name: found[name][None, :, day]}, {name: theirs[name][..., day]}, [name]
        )
