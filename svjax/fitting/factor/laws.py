"""The laws of a factor model's blocks, by the tests of "auto" on principal components.

The leading components stand in for the factors, and what they leave for the series' own errors.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.fitting.auto.choice import CLEAR, NAMES, PARTS
from svjax.fitting.auto.needs import Evidence, needs_of
from svjax.inputs.observations import Observations
from svjax.models.factor.model import FactorSV
from svjax.models.sv.model import SV

_TITLES = {"series": "the series' own errors", "factor": "the factors"}
_MOST_TESTED = 30


def with_laws(
    model: FactorSV, y: Float[np.ndarray, "m n"], count: int, names: Sequence[Hashable]
) -> tuple[FactorSV, list[str]]:
    """For so many factors. Also gives a sentence on each block."""
    if not model.unchosen:
        return model, []
    table = pd.DataFrame(y.T)
    table -= table.median()
    z = (table / table.abs().mean()).fillna(0).to_numpy()
    even = z / (np.sqrt(np.mean(z**2, axis=1, keepdims=True)) + 1e-9)  # so that no few days decide
    vectors = np.linalg.eigh(even.T @ even)[1][:, : -count - 1 : -1]
    vectors *= np.where(vectors.sum(axis=0) < 0, -1, 1)
    common = np.where(z.any(axis=1, keepdims=True), z @ vectors, np.nan)
    own = np.where(table.isna(), np.nan, z - common @ vectors.T)
    columns = {
        "series": dict(zip(map(repr, names), own.T, strict=True)),
        "factor": {f"component {i}": each for i, each in enumerate(common.T, 1)},
    }
    blocks, reasons = dict[str, Any](), []
    for block in model.unchosen:
        # Leverage in the series slows the sampler badly, so it takes a third of them.
        needs = _needs(columns[block], 1 / 3 if block == "series" else 0)
        blocks[block] = SV(**{part: PARTS[part] for part in needs})  # type: ignore[arg-type]
        parts = " and ".join(NAMES[part] for part in needs) or "normal errors"
        why = "; ".join(filter(None, needs.values())) or "the data show no need for more"
        reasons.append(f"Chose {parts} for {_TITLES[block]}: {why}.")
    return replace(model, **blocks), reasons


def _needs(columns: dict[str, np.ndarray], leveraged: float) -> dict[str, str]:
    """The clearest finding for each part. Leverage must show in over that share of the columns."""
    from scipy.special import chdtrc

    tested = list(columns)[:: -(-len(columns) // _MOST_TESTED)]
    laws, needs = {name: _evidence(columns[name]) for name in tested}, {}
    for part, share in {"nu": 0, "rho": leveraged}.items():
        if not (found := sorted((law[part], name) for name, law in laws.items() if part in law)):
            continue
        p = np.array([each.p_value for each, _ in found])
        pooled = chdtrc(2 * len(p), -2 * np.log(p + 1e-300).sum())  # Fisher's method
        if np.sum(p < CLEAR / len(p)) > share * len(p) or (not share and pooled < CLEAR):
            needs[part] = f"most clearly in {found[0][1]}, {found[0][0].finding}"
    return {"nu": ""} | needs if "rho" in needs else needs  # leverage hides heavy tails


def _evidence(y: Float[np.ndarray, " n"]) -> dict[str, Evidence]:
    data = Observations(y[None], pd.RangeIndex(len(y)), [None], False, np.zeros(1, int), lags=0)
    return needs_of(replace(data, coef=["const"]), own_mean=True, parts=["nu", "rho"]).law
