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


def run_blocks(page, *numbers):
    page = (ROOT / "docs" / page).read_text(encoding="utf-8")
    code = "".join(re.findall(r"```python\n(.*?)```", page, re.S)[number] for number in numbers)
    exec(code.replace('jax.config.update("jax_enable_x64", True)', ""), found := {})
    return found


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

    found = run_blocks("macro.md", 0)
    y, ours = found["y"], found["trends"].posterior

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
        assert_same_posterior({name: ours[name][..., day]}, {name: theirs[name][..., day]}, [name])


@pytest.mark.parametrize(("block", "name"), [(1, "returns"), (2, "counts"), (3, "durations")])
def test_the_manuals_likelihoods(block, name, x64):
    from numpyro import deterministic, sample
    from numpyro import distributions as d

    found = run_blocks("likelihood.md", 0, block)

    def joint():
        mu, phi = sample("mu", d.Normal(0, 100)), 2 * sample("share", d.Beta(5, 1.5)) - 1
        sigma, eta = sample("sigma", d.HalfNormal()), sample("eta", d.Normal().expand([1001]))
        first = eta[0] / jnp.sqrt(1 - deterministic("phi", phi) ** 2)
        h = mu + sigma * jax.lax.scan(lambda x, e: (phi * x + e,) * 2, first, eta[1:])[1]
        deterministic("h_last", h[-1])
        if name == "returns":
            mean = sample("price", d.Normal()) * jnp.exp(h)
            sample("y", d.Normal(mean, jnp.exp(h / 2)), obs=found["y"].to_numpy())
        elif name == "counts":
            mean = jnp.exp(h + found["X"] @ sample("beta", d.Normal().expand([2])))
            size = sample("size", d.Gamma(2, 0.1))
            sample("y", d.NegativeBinomial2(mean, size), obs=found["calls"])
        else:
            sample("y", d.Weibull(jnp.exp(h), sample("shape", d.Gamma(2, 1))), obs=found["waits"])

    ours, theirs = dict(found[name].posterior), nuts(joint, start={"mu": 0.0, "sigma": 0.2})
    for each in [ours, theirs] * (name == "counts"):
        each |= dict(enumerate(np.moveaxis(np.asarray(each.pop("beta")), -1, 0)))
    names = set(ours) & set(theirs)
    assert len(names) >= 5
    assert_same_posterior(ours, theirs, names)
    for each in names:
        squares = [{each: (np.asarray(x[each]) - theirs[each].mean()) ** 2} for x in (ours, theirs)]
        assert_same_posterior(*squares, [each])


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_the_numpyro_kernel_names_our_parameters_and_draws_as_sample_does(y, method, x64, capsys):
    import arviz
    from numpyro import distributions, infer, sample

    def residuals(y):
        return y - x * sample("slope", distributions.Normal(0, 1))

    x = np.cos(np.arange(len(y)))
    y = y.to_numpy() + 0.002 * x
    y[0] = np.nan
    kernel = svjax.as_numpyro(residuals, missing=np.isnan(y))
    length = {"num_warmup": 500, "num_samples": 2000, "num_chains": 2}
    mcmc = infer.MCMC(kernel, **length, chain_method=method, progress_bar=False)
    mcmc.run(jax.random.key(0), y)
    mcmc.print_summary()
    rows = re.findall(r"^ *(\S+) +-?\d", capsys.readouterr().out, re.M)
    assert sorted(rows) == ["mu", "phi", "sigma", "slope"]
    theirs = arviz.from_numpyro(mcmc).posterior
    ours = quick(y, SV(beta=Normal(0, 1)), x[:, None], draws=4000).posterior
    assert theirs["h"].shape == (2, 2000, len(y))
    assert_same_posterior(theirs, {**ours, "slope": ours["beta"][..., 0]}, rows)
