"""The option that mends each failure, among those that the model does not have yet."""

from svjax.inputs.observations import Observations
from svjax.models.factor.model import FactorSV
from svjax.models.protocol import SeriesModel
from svjax.models.sv.model import SV
from svjax.models.sv.priors import LAWS

_PARTS = {
    "nu": "t errors: SV(nu=Exponential(0.1)), or --student-t",
    "skew": "skew: SV(skew=Beta(10, 10)), or --skew",
    "rho": "leverage: SV(rho=Beta(4, 4)), or --leverage",
    "realized": "a realized measure, if you have one: realized=, or --range",
}
_NO_OPTION = "No further option mends this. Look for errors in the data, or fit a shorter span."


class Advice:
    def __init__(self, model: SeriesModel, data: Observations) -> None:
        self._model, self._data = model, data

    def for_tails(self, too_many: bool) -> str:
        return self._add(*(["nu", "skew", "rho"] if too_many else ["skew", "rho"]))

    @property
    def for_skew(self) -> str:
        return self._add("skew", "nu")

    @property
    def for_leverage(self) -> str:
        return self._add("rho", "realized")

    @property
    def for_mean(self) -> str:
        if self._data.X is None:
            return 'Model the mean: X="constant", or --mean constant.'
        if self._data.lags is None:
            return "Give X a constant, if it has none, and beta a prior that is wide enough."
        return self._add("skew", "rho")

    def for_lags(self, lags: int) -> str:
        return for_lags(self._data, lags)

    @property
    def for_squares(self) -> str:
        if not isinstance(self._model, SV):
            return "Let the variance move freely: SV(), or --model sv."
        if {"phi", "sigma"} & set(self._model.fixed()):
            return "Leave phi and sigma free: fix neither, and take no random walk."
        return self._add("nu", "rho", "realized")

    def for_pattern(self, kind: str) -> str:
        if kind in (self._data.calendar or {}):
            return "Leave gamma at its default prior, or give Z regressors of your own."
        return self._in_sv(f'Put it into the variance: Z="{kind}", or --z {kind}.')

    def _add(self, *parts: str) -> str:
        has = {name for name, prior in self._model.fields().items() if prior is not None}
        layers = {LAWS[name].layer for name in has & set(LAWS)}
        has |= {name for name, part in LAWS.items() if part.layer in layers}
        lacking = [name for name in parts if name not in has]
        if fixed := [name for name in parts if name in self._model.fixed()]:
            return f"Give {fixed[0]} a prior, in place of its fixed value."
        return self._in_sv(f"Add {_PARTS[lacking[0]]}.") if lacking else _NO_OPTION

    def _in_sv(self, advice: str) -> str:
        return advice if isinstance(self._model, SV) else f"Use SV, or --model sv. {advice}"


class OwnAdvice(Advice):
    """No option of ours changes a `Likelihood`."""

    _CHANGE = "See that draw follows log_density, and give that law more room."
    for_mean = _CHANGE

    def for_lags(self, lags: int) -> str:
        return f"Put {lags} lag(s) of y into the data or into Z."

    def for_pattern(self, kind: str) -> str:
        return (
            self._CHANGE if kind in (self._data.calendar or {}) else f'Put it into h: Z="{kind}".'
        )

    def _add(self, *parts: str) -> str:
        return self._CHANGE


def for_joint_tails(model: FactorSV, too_many: bool) -> str:
    if too_many and None in (model.series.nu, model.factor.nu, model.factor.rho):
        return (
            'Add t errors and leverage: FactorSV(k, series="auto", factor="auto"), or --factors '
            "with no other flag."
        )
    return _NO_OPTION


def for_lags(data: Observations, lags: int) -> str:
    if data.given_X is not None:
        return f"Add {lags} lag(s) of y to X."
    lags = max(lags, 1 + (data.lags or 0))
    return f'Model the mean: X="ar{lags}", or --mean ar{lags}.'
