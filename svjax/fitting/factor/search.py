"""Where the chains of a factor model start: at the best ends of several short runs.

The posterior can have several modes, which differ in the series that the factors follow. The runs
are ranked by a Laplace approximation of the evidence for their parameters.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from svjax.models.factor.model import FactorSV
from svjax.running.driver import Display, run_job
from svjax.running.job import Job, Run, Timing
from svjax.running.placement import Hardware

BURNIN, _DRAWS = 150, 50
_RIVALS = 10.0  # runs within this of the best evidence get chains too
_ROUNDS = 12


def searched(job: Job, hardware: Hardware, starts: int, display: Display) -> tuple[Job, Timing]:
    """The job, with chains that go on from where the search ended."""
    if starts == 0:
        return job, Timing(0, 0)
    display = display._replace(title="Searching")
    run, timing = best_runs(job, hardware, starts, display, min(BURNIN, job.settings.burnin))
    for name, array in run.chains.items():
        if name.startswith("moments."):  # of the draws that a fit keeps
            array[...] = 0
    return replace(job, start={}, previous=run.chains, first_draw=0), timing


def best_runs(
    job: Job, hardware: Hardware, starts: int, display: Display, burnin: int
) -> tuple[Run, Timing]:
    """One for each of the job's chains."""
    short = replace(
        job.settings,
        chains=starts,
        burnin=burnin,
        draws=-(-_DRAWS * (burnin + 1) // (BURNIN + 1)),
        thin=1,
        thin_latent=0,
    )
    start = {
        name: values[:, np.arange(starts) % values.shape[1]] for name, values in job.start.items()
    }
    run, timing, _ = run_job(
        replace(job, settings=short, streams=job.streams + 2**31, start=start),
        hardware,
        display,
    )
    scores = np.array([log_evidence(job, run, chain) for chain in range(starts)])
    ranked = np.argsort(-scores)
    rivals = ranked[: max(1, np.sum(scores >= scores.max() - _RIVALS))]
    chosen = np.resize(rivals, job.settings.chains)
    return jax.tree.map(lambda array: array[:, chosen], run), timing


def log_evidence(job: Job, run: Run, chain: int) -> float:
    """Of y at a chain's mean parameters, with normal errors and no leverage; -inf on failure."""
    from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded

    assert isinstance(job.model, FactorSV)
    mean = {name: each[0, chain].mean(axis=0, dtype=float) for name, each in run.parameters.items()}
    days = job.y.shape[-1] if job.length is None else int(job.length[0])
    h = run.chains["moments.mean"][0, chain, :, :days].astype(float)
    y = job.y[0] if job.X is None else job.y[0] - np.einsum("itc,ic->it", job.X[0], mean["beta"])
    floor = job.model.floor(run.chains["state.tuning.unit"][0, chain])[:, None]
    floor = floor + (0 if job.reach is None else job.reach[0, :, :days] ** 2 / 3)
    phi, sigma = (np.append(mean[name], mean[f"factor_{name}"]) for name in ("phi", "sigma"))
    level = np.append(mean.get("mu", h[: len(y), 0]), mean.get("factor_mu", h[len(y) :, 0]))
    bands = [_prior_bands(*each, days) for each in zip(phi, sigma, strict=True)]
    try:
        for _ in range(_ROUNDS):  # Fisher scoring, towards the mode of h
            total, score, share = _likelihood(y[:, :days], mean["loadings"], h, floor)
            for i, prior in enumerate(bands):
                x = h[i] - level[i]
                pull = (
                    prior[1] * x
                    + np.append(prior[0, 1:] * x[1:], 0)
                    + np.append(0, prior[0, 1:] * x[:-1])
                )
                root = cholesky_banded(prior + np.outer([0, 1], share[i] ** 2 / 2))
                total += np.log(cholesky_banded(prior)[1] / root[1]).sum() - x @ pull / 2
                h[i] += 0.7 * np.clip(cho_solve_banded((root, False), score[i] - pull), -1, 1)
    except (LinAlgError, ValueError):
        return -np.inf
    return total if np.isfinite(total) else -np.inf


def _prior_bands(phi: float, sigma: float, days: int) -> Float[np.ndarray, "2 n"]:
    """The precision of a path. A random walk starts within about one of its first value."""
    diagonal = np.full(days, 1 + phi**2)
    diagonal[[0, -1]] = 1
    diagonal[0] += sigma**2 * (phi == 1)
    return np.array([np.full(days, -phi), diagonal]) / sigma**2


def _likelihood(
    y: np.ndarray, loadings: np.ndarray, h: np.ndarray, floor: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """With the factors integrated out: its log, its slope in h, and how much of each h shows."""
    seen, (own, common) = ~np.isnan(y), np.vsplit(np.exp(np.clip(h, -300, 300)), [len(y)])
    weight, y, size = seen / (own + floor), np.nan_to_num(y), loadings.shape[1]
    pairs = (loadings[:, :, None] * loadings[:, None, :]).reshape(len(y), -1)
    precision = (weight.T @ pairs).reshape(-1, size, size) + np.eye(size) / common.T[:, :, None]
    covariance = np.linalg.inv(precision)
    f = (covariance @ ((weight * y).T @ loadings)[:, :, None])[:, :, 0].T
    miss = y - loadings @ f
    squares = np.vstack([(weight * miss) ** 2 * own, f**2 / common])
    kept = np.vstack(
        [
            own * weight * (1 - weight * (pairs @ covariance.reshape(-1, size**2).T)),
            1 - np.diagonal(covariance, axis1=1, axis2=2).T / common,
        ]
    )
    volume = (
        np.log(own + floor)[seen].sum()
        + np.log(common).sum()
        + np.linalg.slogdet(precision)[1].sum()
    )
    total = -(volume + np.sum(weight * miss**2) + np.sum(f**2 / common)) / 2
    return float(total), (squares - kept) / 2, kept
