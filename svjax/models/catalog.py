"""The models that `sample` and `backtest` take, and that a saved fit may name."""

from typing import Any

from svjax.models.garch import GARCH
from svjax.models.homoskedastic import Homoskedastic
from svjax.models.protocol import Model
from svjax.models.sv.model import SV

MODELS = SV, GARCH, Homoskedastic


def read_model(model: Any) -> Model:
    if model is None:
        return SV()
    if not isinstance(model, MODELS):
        raise TypeError(
            "model must be svjax.SV(...), svjax.GARCH(...) or svjax.Homoskedastic(...); "
            f"got {model!r}."
        )
    return model
