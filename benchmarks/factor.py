"""The cases on the factor model."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import svjax
from benchmarks.samplers import CORES, has_in_r, isolated, one_core_each, peak_gigabytes
from benchmarks.speed import Figure, Figures
from svjax import SV, Beta, FactorSV, Normal, moves
from svjax.models.factor.moves.volatilities import CollapseHiddenVolatilities

DRAWS, BURNIN = 5000, 1000
TARGETS = {"median, last-day correlations": 5, "median, sigma": 15, "smallest, with mu": 10}


def factors() -> Figures:
    """One chain each, under factorstochvol's priors for unshrunk loadings. Our search counts."""
    returns = 100 * svjax.log_returns(svjax.load_exrates())[-1000:]
    returns -= returns.mean()
    six = returns[["AUD", "CAD", "CHF", "CZK", "GBP", "JPY"]]
    runners = [_run_svjax, *[_run_peer] * has_in_r("factorstochvol")]
    for y, count in [(six, 2), (returns, 4)]:
        ours, *peer = one_core_each([partial(runner, y, count) for runner in runners])
        for i, (name, target) in enumerate(TARGETS.items()):
            title = f"{y.shape[1]} series, {name}"
            yield Figure(f"{title}: ESS/s", ours[i])
            if peer:
                yield Figure(f"{title}: over factorstochvol", ours[i] / peer[0][i], target)


def factor_size() -> Figures:
    """Five factors. The large fit stores about as many paths as the default budget allows."""
    seconds = {}
    for shape in [(1000, 25), (4000, 25), (1000, 100)]:
        length = {"draws": 300, "burnin": 200, "chains": 2, "starts": 0, "thin_latent": 1}
        timing, peak = isolated(partial(_fit_panel, *shape, **length), CORES)
        seconds[shape] = timing.sampling
    yield Figure("100 series of 1000 days: peak GB", peak, at_most=3)
    yield Figure("100 series of 1000 days: seconds compiling", timing.compiling, at_most=30)
    yield Figure("four times the series: time", seconds[1000, 100] / seconds[1000, 25], at_most=5)
    yield Figure("four times the days: time", seconds[4000, 25] / seconds[1000, 25], at_most=5)


def factor_forms() -> Figures:
    """An accelerator's sampler and the conditional one, against the CPU's, in ESS an iteration."""
    returns = 100 * svjax.log_returns(svjax.load_exrates())[-1000:]
    rest = moves.DrawLoadings(), moves.DrawMeans(), moves.Shear(), moves.Rescale()
    hidden = moves.compose(
        CollapseHiddenVolatilities(), moves.DrawVolatilities(factor=False), *rest
    )
    samplers = {"all series": "auto", "hidden series": hidden, "conditional": "conditional"}
    tasks = [
        partial(_ess, returns - returns.mean(), FactorSV(4), sampler=each)
        for each in samplers.values()
    ]
    for name, (ess, _) in zip(samplers, one_core_each(tasks), strict=True):
        yield from (
            Figure(f"{name}, {label}: ESS", value)
            for label, value in zip(TARGETS, ess, strict=True)
        )


def _rates(mu: Any, sigma: Any, correlations: Any, seconds: float) -> list[float]:
    """From draws over (draw, column)."""
    from arviz_stats.base import array_stats

    mu, sigma, correlations = (
        [float(array_stats.ess(column[None])) / seconds for column in np.transpose(each)]
        for each in (mu, sigma, correlations)
    )
    return [np.median(correlations), np.median(sigma), min(mu + sigma + correlations)]


def _run_svjax(y: Any, count: int) -> list[float]:
    model = FactorSV(count, Normal(0, 1), SV(Normal(0, 10), Beta(10, 3)), SV(phi=Beta(10, 3)))
    ess, seconds = _ess(y, model)
    return [each / seconds for each in ess]


def _ess(y: Any, model: FactorSV, **options: Any) -> tuple[list[float], float]:
    """With the seconds of sampling."""
    length = {"draws": DRAWS, "burnin": BURNIN, "chains": 1}
    fit = svjax.sample(y, model, thin_latent=0, progress=False, **length, **options)
    draws = {name: values.to_numpy()[0] for name, values in fit.posterior.items()}
    scaled = draws["loadings"] * np.exp(draws["factor_h_last"] / 2)[:, None]
    scaled /= np.sqrt(np.sum(scaled**2, axis=2) + np.exp(draws["h_last"]))[:, :, None]
    correlations = (scaled @ scaled.swapaxes(1, 2))[:, *np.triu_indices(y.shape[1], 1)]
    return _rates(draws["mu"], draws["sigma"], correlations, 1), fit.timing.sampling


def _run_peer(y: Any, count: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data, out = Path(folder, "y.txt"), Path(folder, "draws.txt")
        np.savetxt(data, y)
        command = ["Rscript", Path(__file__).with_name("factorstochvol.R"), data, out]
        seconds = float(subprocess.check_output([*command, *map(str, (count, DRAWS, BURNIN))]))
        return _rates(*np.hsplit(np.loadtxt(out), [y.shape[1], 2 * y.shape[1]]), seconds)


def _fit_panel(days: int, series: int, **options: Any) -> tuple[Any, float]:
    loadings = 0.005 * np.random.default_rng(0).normal(size=(series, 5))
    y = np.array(svjax.simulate(0, days, loadings=loadings).y, float)
    fit = svjax.sample(y, FactorSV(5), progress=False, **options)
    fit.correlation(days // 2), fit.pairs((0, 1)), fit.volatility(), fit.factors()
    return fit.timing, peak_gigabytes()
