"""Normal mixtures for z, the log of a squared standard normal."""

from typing import NamedTuple

import numpy as np

# The exact sampler expands the likelihood directly once z is past about here (5.5 sd).
OUTLIER_FROM = 3.4
OUTLIER_WIDTH = 0.2


class Table(NamedTuple):
    """Components, the widest last. In each, exp(z / 2) is near shock + slope * (z - mean)."""

    weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    shock: np.ndarray
    slope: np.ndarray


def _table(*rows: list[float]) -> Table:
    """Rows of three have no use for leverage."""
    return Table(*np.array([[*row, np.nan, np.nan][:5] for row in rows]).T)


# Omori, Chib, Shephard and Nakajima (2007), table 1, whose a and b are relative to exp(mean / 2).
_OMORI = _table(
    [0.00609, 1.92677, 0.11265, 1.01418, 0.50710],
    [0.04775, 1.34744, 0.17788, 1.02248, 0.51124],
    [0.13057, 0.73504, 0.26768, 1.03403, 0.51701],
    [0.20674, 0.02266, 0.40611, 1.05207, 0.52604],
    [0.22715, -0.85173, 0.62699, 1.08153, 0.54076],
    [0.18842, -1.97278, 0.98583, 1.13114, 0.56557],
    [0.12047, -3.46788, 1.57469, 1.21754, 0.60877],
    [0.05591, -5.55246, 2.54498, 1.37454, 0.68728],
    [0.01575, -8.68384, 4.16591, 1.68327, 0.84163],
    [0.00115, -14.65000, 7.33342, 2.50097, 1.25049],
)
OMORI = _OMORI._replace(
    shock=_OMORI.shock * np.exp(_OMORI.mean / 2), slope=_OMORI.slope * np.exp(_OMORI.mean / 2)
)

# What the exact sampler proposes from; data/fit_mixtures.py fits them. They decide how often a
# proposal is accepted, and have no bearing on the posterior.
PROPOSAL = _table(
    [0.00541426, 1.97285, 0.107161],
    [0.0445791, 1.40594, 0.159564],
    [0.13009, 0.777514, 0.239889],
    [0.209701, 0.0433385, 0.366901],
    [0.227781, -0.85067, 0.572365],
    [0.185498, -1.97575, 0.913797],
    [0.118231, -3.42927, 1.50214],
    [0.0572655, -5.35277, 2.57113],
    [0.0185182, -7.97156, 4.68164],
    [0.00292261, -11.7686, 9.63574],
)
LEVERAGE_PROPOSAL = _table(
    [0.00626099, 1.99343, 0.102847, 2.71341, 1.74252],
    [0.0488252, 1.42468, 0.140897, 2.07337, 1.18345],
    [0.12797, 0.801794, 0.192464, 1.52922, 0.827872],
    [0.189451, 0.0968479, 0.271655, 1.0851, 0.574772],
    [0.204737, -0.724306, 0.408208, 0.731465, 0.383567],
    [0.180119, -1.72155, 0.658759, 0.458131, 0.237435],
    [0.132358, -2.9944, 1.14425, 0.258697, 0.129916],
    [0.0763924, -4.71023, 2.1343, 0.129636, 0.0588247],
    [0.0291997, -7.15041, 4.32049, 0.0601471, 0.0201373],
    [0.00468676, -10.9741, 9.66457, 0.0274155, 0.00501109],
)
