"""The number of factors: the least that leaves no pair of series clearly correlated."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.fitting.checks.table import two_sided
from svjax.fitting.contents import Choice
from svjax.fitting.factor.checks import Correlations, same_day
from svjax.fitting.factor.errors import Errors, forecast_errors
from svjax.fitting.factor.laws import with_laws
from svjax.fitting.factor.search import BURNIN, best_runs
from svjax.models.factor.model import FactorSV
from svjax.running.driver import Display
from svjax.running.job import Job, Timing
from svjax.running.memory import require_memory
from svjax.running.placement import Hardware

_LEVEL = 0.1  # laxer than that of the checks, so that the full fit passes those
_STATIC_TOLERANCE = 0.06  # twice that of the checks, since the static model is rough
_PATIENCE, _GAIN = 2, 0.95  # so many more factors must bring the misfit under this share
_ROUNDS = 300


class Trial(NamedTuple):
    factors: int
    misfit: float  # the sum of squared statistics, of the pairs that are clearly off
    worst: str

    @classmethod
    def of(
        cls, factors: int, pairs: Correlations, excess: np.ndarray, names: Sequence[Hashable]
    ) -> "Trial":
        first, second = np.triu_indices(len(names), 1)
        excess = np.nan_to_num(excess[first, second])
        clear, worst = two_sided(excess) < _LEVEL / len(excess), excess.argmax()
        text = pairs.in_words(first[worst], second[worst], names)
        return cls(factors, float(np.sum(excess[clear] ** 2)), text)


def choose_model(
    job: Job, names: Sequence[Hashable], hardware: Hardware, starts: int, display: Display
) -> Choice:
    """The laws come first. Each number then gets its fit's search, and a check of the best runs."""
    model = job.model
    assert isinstance(model, FactorSV)
    days = job.y.shape[-1] if job.length is None else int(job.length[0])
    y, X, reach = (None if a is None else a[0, :, :days] for a in (job.y, job.X, job.reach))
    assert y is not None
    counts = np.isfinite(y).sum(axis=1)
    spare = counts[counts > 0].min() - model.minimum_observations(0 if X is None else X.shape[-1])
    most = max(1, int(min(np.count_nonzero(counts) - 1, 1 + spare)))
    trials, timing, best = (
        _ruled_out(y, X, most, names) if model.is_auto else [],
        Timing(0, 0),
        None,
    )
    errors = y if reach is None else np.where(reach > 0, np.nan, y)
    model, laws = with_laws(
        model, errors, len(trials) + 1 if model.is_auto else model.factors, names
    )
    if not model.is_auto:
        return Choice(model, "\n".join(laws), timing)
    for factors in range(len(trials) + 1, most + 1):
        candidate = model.with_factors(factors)
        require_memory(its_job := replace(job, model=candidate))
        title = display._replace(title=f"Trying {factors} factor(s)")
        run, spent = best_runs(its_job, hardware, max(starts, 1), title, BURNIN)
        if run.broken.any():
            raise FloatingPointError(
                f"Sampling with {factors} factor(s) failed numerically. Look for values or priors "
                f"too extreme for {job.settings.dtype}."
            )
        pairs, timing = same_day(forecast_errors(candidate, run, y, X, reach)), timing.plus(spent)
        trials.append(trial := Trial.of(factors, pairs, pairs.excess(), names))
        best = trial if best is None or trial.misfit < _GAIN * best.misfit else best
        if not trial.misfit or factors >= best.factors + _PATIENCE:
            break
    assert best is not None
    return Choice(
        model.with_factors(best.factors), "\n".join([_reason(trials, best, most), *laws]), timing
    )


def _reason(trials: list[Trial], best: Trial, most: int) -> str:
    chosen = f"Chose {best.factors} factor{'s' * (best.factors > 1)}"
    if best.misfit:
        limit = "the data allow no more" if best.factors == most else "more did not help"
        return f"{chosen}, since {limit}. Even so, {best.worst}."
    fewer = [f"With {t.factors}, {t.worst}." for t in trials if t.factors == best.factors - 1]
    return " ".join([f"{chosen}, the fewest to leave no clear correlation over.", *fewer])


def _ruled_out(
    y: Float[np.ndarray, "m n"], X: np.ndarray | None, most: int, names: Sequence[Hashable]
) -> list[Trial]:
    """The numbers that need no sampler to fail, which saves compiling one for each.

    Averaged over the days, the covariance of k factors is still of rank k but for its diagonal. So
    where factor analysis leaves a pair correlated, the model would too.
    """
    whole = np.isfinite(y).all(axis=0)
    if whole.sum() < 2 * len(y) + 20:
        return []
    z = y[:, whole]
    if X is not None:
        z = z - (X[:, whole] @ (np.linalg.pinv(X[:, whole]) @ z[:, :, None]))[:, :, 0]
    z = z.T / (np.abs(z).mean(axis=1) + 1e-300)
    z /= np.sqrt(np.mean(z**2, axis=1, keepdims=True)) + 1e-9  # so that no few days decide
    z /= np.sqrt(np.mean(z**2, axis=0)) + 1e-9
    trials, every_day = [], np.ones((len(z), 1))
    for factors in range(1, most):
        loadings, own = _factor_analysis(z.T @ z / len(z), factors)
        pairs = same_day(Errors(z, loadings, every_day.repeat(factors, 1), every_day * own))
        if not (trial := Trial.of(factors, pairs, pairs.excess(_STATIC_TOLERANCE), names)).misfit:
            break
        trials.append(trial._replace(worst=f"{trial.worst} (by factor analysis)"))
    return trials


def _factor_analysis(
    correlation: Float[np.ndarray, "m m"], factors: int
) -> tuple[Float[np.ndarray, "m k"], Float[np.ndarray, " m"]]:
    """Loadings and own variances, by Lawley's iteration for the maximum of the likelihood."""
    own = np.full(len(correlation), 0.5)
    for _ in range(_ROUNDS):
        sizes, vectors = np.linalg.eigh(correlation / np.sqrt(np.outer(own, own)))
        sizes = np.maximum(sizes[-factors:] - 1, 0)
        loadings, earlier = np.sqrt(np.outer(own, sizes)) * vectors[:, -factors:], own
        own = np.maximum(1 - np.sum(loadings**2, axis=1), 0.005)
        if np.abs(own - earlier).max() < 1e-4:
            break
    return loadings, own
