"""The models that `sample` and `backtest` take, and that a saved fit may name."""

from svjax.kinds.factor import FactorKind
from svjax.kinds.kind import Kind
from svjax.kinds.rival import GJR, RivalKind
from svjax.kinds.series import SeriesKind
from svjax.models.factor.model import FactorSV
from svjax.models.garch import GARCH
from svjax.models.homoskedastic import Homoskedastic
from svjax.models.protocol import Model
from svjax.models.sv.model import SV

AUTO = "auto"  # an SV whose mean and parts are chosen from the data
KINDS: dict[type[Model], Kind] = {
    SV: SeriesKind(),
    FactorSV: FactorKind(),
    GARCH: SeriesKind(),
    Homoskedastic: SeriesKind(),
}
_RIVALS: dict[type[Model], Kind] = {GJR: RivalKind()}  # of backtests alone


def read_model(model: Model | None) -> tuple[Model, Kind]:
    model = SV() if model is None else model
    for each in type(model).__mro__:
        if kind := (KINDS | _RIVALS).get(each):
            return model, kind
    *others, last = (f"svjax.{each.__name__}(...)" for each in KINDS)
    raise TypeError(f"model must be {AUTO!r}, {', '.join(others)} or {last}; got {model!r}.")
