"""The models that `sample` and `backtest` take, and that a saved fit may name."""

from typing import Any

from svjax.models.factor.model import FactorSV
from svjax.models.garch import GARCH
from svjax.models.homoskedastic import Homoskedastic
from svjax.models.sv.model import SV

MODELS = SV, FactorSV, GARCH, Homoskedastic


def read_model(model: Any) -> Any:
    if model is None:
        return SV()
    if not isinstance(model, MODELS):
        raise TypeError(
            "model must be svjax.SV(...), svjax.FactorSV(...), svjax.GARCH(...) or "
            f"svjax.Homoskedastic(...); got {model!r}."
        )
    return model
