"""The units in which a volatility is shown."""

import numpy as np
from jaxtyping import Float

from svjax.inputs.observations import Observations
from svjax.inputs.warning import DataWarning, warn

_LEAST_PLAUSIBLE = 0.5  # percent a year


def volatility_unit(data: Observations, series: int, percent: bool, annualize: float) -> float:
    """What exp(h / 2) is multiplied by."""
    wanted = isinstance(annualize, bool | np.bool_) and annualize
    periods = data.periods_per_year(series) if wanted else annualize or 1
    if isinstance(periods, str) or not 0 < periods < np.inf:
        raise ValueError(f"annualize must be True or the periods in a year; got {annualize!r}.")
    if percent:
        require_a_known_unit(data)
    scaled = percent and not (data.in_percent or data.differences)
    return (100 if scaled else 1) * float(periods) ** 0.5


def unit_of_log_returns(data: Observations) -> float | None:
    """100 for percent, 1 for fractions, and None for differences."""
    if data.differences:
        return None
    if not data.are_returns and data.in_percent is None:
        raise ValueError(
            "A position needs the unit of the log returns. Sample with in_percent=True or False."
        )
    require_a_known_unit(data)
    return 100 if data.in_percent else 1


def require_a_known_unit(data: Observations) -> None:
    if data.in_percent is None:
        raise ValueError(
            "These returns are large for fractions, and small for percent. Say which they are: "
            "in_percent=True or False (on the command line, --in-percent or --no-in-percent). "
            "For differences of levels, pass differences=True."
        )


def percent_label(data: Observations, percent: bool) -> str:
    return " (%)" if percent and not data.differences else ""


def warn_if_implausible(data: Observations, typical_h: Float[np.ndarray, " series"]) -> None:
    """Of volatilities that are about to be shown in percent."""
    if not data.in_percent:
        return
    yearly = np.exp(np.asarray(typical_h, float) / 2)
    yearly *= [volatility_unit(data, series, True, True) for series in range(len(yearly))]
    if (odd := yearly < _LEAST_PLAUSIBLE).any():
        warn(
            f"{data.subjects(odd)}: a volatility of {yearly[odd][0]:.3g}% a year is implausible. "
            "If the returns are fractions, leave out in_percent=True (on the command line, "
            "--in-percent).",
            DataWarning,
        )
