"""Filters on one fine grid of h: oracles that share no code with svjax."""

import numpy as np
from geweke import two_piece
from scipy import stats


def _move(h, means, sd):
    density = np.exp(-0.5 * ((h - means[..., None]) / sd) ** 2) / (sd * (2 * np.pi) ** 0.5)
    return density * (h[1] - h[0])


def quadrature(
    y,
    mu,
    phi,
    sigma,
    nu=None,
    rho=None,
    reach=(-7, 11),
    points=700,
    *,
    skew=0.0,
    realized=None,
    joint=False,
    **measure,
):
    """The daily log likelihoods, of y alone unless `joint`; the grid; and the last day's law."""
    h = mu + np.linspace(*reach, points)
    law, days = stats.norm.pdf(h, mu, sigma / (1 - phi**2) ** 0.5) * (h[1] - h[0]), []
    tau, shares = np.ones(1), np.ones(1)
    if nu and rho:
        tau = np.exp(np.linspace(-3, 8, 45))
        shares = stats.invgamma.pdf(tau, nu / 2, scale=nu / 2 - 1) * tau * 11 / 44
    error = stats.t(nu, scale=(1 - 2 / nu) ** 0.5) if nu and not rho else stats.norm()
    plain, root = _move(h, mu + phi * (h - mu), sigma), np.sqrt(tau)[:, None]
    (a, b), (shock_a, shock_b) = two_piece(skew, nu), two_piece(skew)
    for day, value in enumerate(y):
        if np.isnan(value):
            filtered, law = law, law @ plain
            continue
        z = value * np.exp(-h / 2)
        v = (b * z + a) / root
        both = shares[:, None] * law * error.pdf(v / (1 + skew * np.sign(v))) * b
        both /= root * np.exp(h / 2)
        alone = both.sum()
        if realized is not None and realized[day] > 0:
            mean = measure["realized_bias"] + h + measure["realized_size"] * np.log1p(z**2)
            mean += measure["realized_sign"] * z / np.sqrt(1 + z**2)
            both *= stats.norm.pdf(np.log(realized[day]), mean, measure["realized_sd"])
        days.append(np.log(both.sum() if joint else alone))
        both /= both.sum()
        filtered = both.sum(axis=0)
        if rho:
            kept = both > 1e-14
            means = mu + phi * (h - mu) + sigma * rho * (v - shock_a) / shock_b
            law = both[kept] @ _move(h, means[kept], sigma * (1 - rho**2) ** 0.5)
        else:
            law = filtered @ plain
    return np.array(days), h, filtered


def smoother(log_days, mu, phi, sigma):
    """Each day's posterior mean and variance of h. `log_days(h)` is over (day, point)."""
    h = mu + np.linspace(-6, 6, 400)
    step, days = _move(h, mu + phi * (h - mu), sigma), log_days(h)
    days = np.exp(days - days.max(axis=1, keepdims=True))
    law, laws = stats.norm.pdf(h, mu, sigma / (1 - phi**2) ** 0.5), []
    for day in days:
        laws.append(law * day / (law @ day))
        law = laws[-1] @ step
    later = np.ones_like(h)
    for day, law in zip(days[::-1], laws[::-1], strict=True):
        law *= later / (law @ later)
        later = step @ (day * later)
        later /= later.max()
    mean = np.array(laws) @ h
    return mean, np.array(laws) @ h**2 - mean**2


def daily_densities(log_days, mu, phi, sigma, points=1200):
    """Each day's log density given those before it. `log_days(h)` is over (day, point)."""
    h = mu + np.linspace(-7, 7, points)
    step, found = _move(h, mu + phi * (h - mu), sigma), []
    law = stats.norm.pdf(h, mu, sigma / (1 - phi**2) ** 0.5) * (h[1] - h[0])
    for day in np.exp(np.nan_to_num(log_days(h), nan=-np.inf, neginf=-np.inf)):
        found.append(np.log(law @ day))
        law = law * day / (law @ day) @ step
    return np.array(found)
