"""A cheap fit of SV with normal or t errors, by Laplace's approximation (Skaug and Yu 2014).

The path's precision is tridiagonal, so a step of Newton's method is one call of LAPACK.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from svjax.models.laws.gaussian import Gaussian
from svjax.models.laws.law import ErrorLaw, Standardized
from svjax.models.laws.student import Student

Path = Float[np.ndarray, " n"]
Point = Float[np.ndarray, " d"]  # mu, atanh(phi), log(sigma), and for t errors log(nu - 2)

USUAL = np.array([0.0, 2.0, -2.0, 1.5])  # for errors whose usual size is one
# phi stays above 0.6. An h that forgets at once would pass for heavy tails.
_LOWEST, _HIGHEST = np.array([-30, 0.7, -5, -2]), np.array([30, 4, 1, 5])
_NEWTON_STEPS = 60


class Smoothed(NamedTuple):
    point: Point
    h: Path  # the mode
    log_likelihood: float

    @property
    def law(self) -> ErrorLaw:
        return _law(self.point)


def smooth(errors: Path, point: Point, h: Path | None = None) -> Smoothed:
    """NaN is an unobserved day. Newton's method starts from `h`."""
    from scipy.linalg.lapack import dpttrf, dpttrs

    seen, square, law = ~np.isnan(errors), np.nan_to_num(errors) ** 2, _law(point)
    mu, phi, sigma = point[0], np.tanh(point[1]), np.exp(point[2])
    diagonal = np.pad(np.full(len(errors) - 2, 1 + phi**2), 1, constant_values=1) / sigma**2
    beside = np.full(len(errors) - 1, -phi / sigma**2)

    def pull(x: Path) -> Path:
        return diagonal * x + beside[0] * np.convolve(x, [1, 0, 1], "same")

    x = np.zeros(len(errors)) if h is None else h - mu
    for _ in range(_NEWTON_STEPS):
        sites = law.sites(Standardized(square * np.exp(-mu - x)))
        pivots, multipliers, _ = dpttrf(diagonal + seen * sites.precision, beside)
        step = dpttrs(pivots, multipliers, seen * sites.score - pull(x))[0]
        x = x + step / max(1, (largest := np.abs(step).max()) / 2)
        if largest < 0.01:
            break
    days = law.log_density(Standardized(square * np.exp(-mu - x)), mu + x) @ seen
    volume = np.log1p(-(phi**2)) - np.log(pivots * sigma**2).sum()
    return Smoothed(point, mu + x, float(days + (volume - x @ pull(x)) / 2))


def at_the_mode(errors: Path, point: Point) -> Smoothed:
    """Of the parameters' posterior under the default priors, by a compass search from `point`."""
    best, strides = smooth(errors, point), np.full(len(point), 0.5)
    # phi and sigma move together along a ridge, on which the variance of h stays the same.
    axes = np.eye(len(point))
    axes[1, 2] = -1
    while strides.max() > 0.04 or strides.min() < -0.04:
        for i, axis in enumerate(axes):
            for stride in (strides[i], -strides[i]):
                trial = np.clip(
                    best.point + stride * axis, _LOWEST[: len(axis)], _HIGHEST[: len(axis)]
                )
                found = smooth(errors, trial, best.h)
                if _log_posterior(found) > _log_posterior(best) + 0.02:
                    best, strides[i] = found, stride * 1.5
                    break
            else:
                strides[i] /= 3
    return best


def _law(point: Point) -> ErrorLaw:
    return Student.on(None, {"nu": 2 + np.exp(point[3])}) if len(point) > 3 else Gaussian()


def _log_posterior(found: Smoothed) -> float:
    phi, log_sigma, tails = np.tanh(found.point[1]), found.point[2], found.point[3:]
    prior = 5 * np.log1p(phi) + 1.5 * np.log1p(-phi) + log_sigma - np.exp(2 * log_sigma) / 2
    return found.log_likelihood + prior + np.sum(tails - 0.1 * np.exp(tails))
