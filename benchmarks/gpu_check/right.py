"""Whether a device's posteriors are those of long runs in float64 on a CPU.

`python -m benchmarks.gpu_check.right` makes those references again.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import svjax
from svjax.fitting.diagnostics import FEWEST_EFFECTIVE, Draws, diagnostics

REFERENCES = Path(__file__).with_name("references.json")
LEVELS = 0.1, 0.5, 0.9
LARGEST_SCORE = 5  # chance gives one such among a run's 800 scores once in 2000 runs
_DAYS, _LONG = 1000, 7500


def currencies() -> dict[str, Any]:
    return {"y": svjax.log_returns(svjax.load_exrates(), demean=True)}


def full() -> dict[str, Any]:
    h, shock, rng = _simulated(rho=-0.6)
    z = shock * np.sqrt(6 / rng.chisquare(8, _DAYS))
    measure = h - 9.6 + 0.8 * np.log1p(z**2) + 0.5 * rng.normal(size=_DAYS)
    model = svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4), skew=svjax.Beta(10, 10))
    y = 3e-4 + np.exp((h - 9) / 2) * z
    return {"y": y, "model": model, "X": "constant", "realized": np.exp(measure)}


def likelihood() -> dict[str, Any]:
    h, _, rng = _simulated(rho=0)
    waits = np.exp(h) * rng.weibull(1.4, _DAYS)
    return {"y": svjax.Likelihood(_weibull, waits, shape=svjax.Gamma(2, 1))}


def factor() -> dict[str, Any]:
    returns = currencies()["y"][["AUD", "CAD", "GBP", "NZD", "USD"]][-_DAYS:]
    return {"y": returns, "model": svjax.FactorSV(1), "starts": 0}


CASES = {case.__name__: case for case in (currencies, full, likelihood, factor)}


def check(name: str, dtype: str, small: bool) -> dict[str, Any]:
    reference = json.loads(REFERENCES.read_text())[name]
    return verdict(posterior(name, dtype=dtype, draws=1000, small=small), reference)


def posterior(name: str, *, small: bool = False, **options: Any) -> dict[str, Draws]:
    given = CASES[name]()
    if small and name == "currencies":
        given["y"] = given["y"][["TRY", "USD"]]
    options |= {"burnin": 1000, "chains": 4 if small else 8, "thin_latent": 0, "progress": False}
    with warnings.catch_warnings(action="ignore"):  # `verdict` judges the chains
        fit = svjax.sample(**given, **options)
    subjects = [f"{each} " for each in fit.data.names] if name == "currencies" else [""]
    return {
        subject + parameter: draws
        for series, subject in enumerate(subjects)
        for parameter, draws in fit._watched(series).items()
    }


def verdict(found: dict[str, Draws], reference: dict[str, Any]) -> dict[str, Any]:
    """By the share of draws below each of the reference's quantiles, in Monte Carlo errors."""
    scores, sizes = {}, []
    for name, draws in found.items():
        for level, (quantile, its_size) in zip(LEVELS, reference[name], strict=True):
            sizes.append(size := _size_below(draws, quantile))
            error = np.sqrt(level * (1 - level) * (1 / max(size, 1) + 1 / its_size))
            scores[f"{name} at {level:.0%}"] = abs(np.mean(draws <= quantile) - level) / error
    worst = max(scores, key=scores.__getitem__)
    # A chain that hardly moves has an error so wide that any share would pass.
    passed = scores[worst] < LARGEST_SCORE and min(sizes) >= FEWEST_EFFECTIVE
    return {
        "passed": bool(passed and all(np.isfinite(draws).all() for draws in found.values())),
        "quantiles": len(scores),
        "largest score": float(scores[worst]),
        "of": worst,
        "least ESS": float(min(sizes)),
    }


def summarized(draws: Draws) -> list[list[float]]:
    """Each quantile, with its ESS."""
    return [[float(f"{q:.7g}"), round(_size_below(draws, q))] for q in np.quantile(draws, LEVELS)]


def _size_below(draws: Draws, quantile: float) -> float:
    return float(np.nan_to_num(diagnostics(1.0 * (draws <= quantile))[1]))


def _simulated(rho: float) -> tuple[np.ndarray, np.ndarray, np.random.RandomState]:
    """An h around zero, and each day's shock. NumPy never changes this generator's numbers."""
    rng, h = np.random.RandomState(0), np.zeros(_DAYS)
    shock, other = rng.normal(size=(2, _DAYS))
    for day in range(1, _DAYS):
        h[day] = 0.96 * h[day - 1] + 0.25 * (
            rho * shock[day - 1] + (1 - rho**2) ** 0.5 * other[day]
        )
    return h, shock, rng


def _weibull(h: Any, duration: Any, shape: Any) -> Any:
    z = shape * (jnp.log(duration) - h)
    return jnp.log(shape / duration) + z - jnp.exp(z)


if __name__ == "__main__":
    blocks = []
    for case in CASES:
        long = posterior(case, draws=_LONG, seed=1)
        rows = [f"  {json.dumps(name)}: {summarized(draws)}" for name, draws in long.items()]
        blocks.append(f' "{case}": {{\n' + ",\n".join(rows) + "\n }")
    REFERENCES.write_text("{\n" + ",\n".join(blocks) + "\n}\n")
