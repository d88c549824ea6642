"""One series of a later file, laid beside the fit's: the same, revised, or another series."""

import re
from collections.abc import Hashable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from svjax.inputs.convert.labels import day_text
from svjax.inputs.convert.text import printable
from svjax.inputs.observations import Observations
from svjax.inputs.prices.headers import read_header
from svjax.inputs.prices.request import Request
from svjax.inputs.series.odd import Odd
from svjax.models.repeats import usual_size

FEWEST_SHARED = 5  # days, from which a file can be matched to a fit
_SAME, _REVISED, _LEAP = 0.1, 0.05, 15  # times the usual move
_OTHER_UNIT = 30  # times the fit's size
_ADVICE = "If it is right, give a file that has the fit's last days too; or fit again."


class Match(NamedTuple):
    y: pd.Series  # the file's, in the fit's units
    revised: Float[np.ndarray, " rows"]  # NaN where the fit's value stands
    last: float | None  # the latest price
    joined: float | None = None  # the file's first price over the fit's last, if none is shared


class Known(NamedTuple):
    name: Hashable
    y: pd.Series
    last: float | None  # its price on its last day, if the command made the fit
    unit: float  # of y as log returns
    request: Request

    def match(self, column: pd.Series) -> Match:
        end, column = self.y.index[-1], column.dropna()
        column = column[
            (column.index > end)
            | (column.index < self.y.index[0])
            | column.index.isin(self.y.index)
        ]
        levels = self.unit * np.log(column) if self.request.positive else column
        y = column if self.request.returns else self._changes(levels)
        joined, shared = None, self.y.dropna().index.intersection(y.dropna().index)
        if len(shared) >= FEWEST_SHARED:
            y = self._by_overlap(y, levels, column, shared)
        elif self.request.returns:
            self._require_its_size(y)
        if len(levels) and not self.request.returns and np.isnan(y.iloc[0]):
            y.iloc[0], joined = self._first_change(levels, column)
        gap = y.reindex(self.y.index) - self.y
        # Adjusted prices are rounded anew after each dividend.
        rounding = 6 * gap.abs().rolling(21, 10, center=True).median().fillna(0)
        revised = gap.abs() > _REVISED * self._usual + rounding
        revised |= self.y.isna() & (self.last is not None)  # a price that came late
        newer = len(column) and column.index[-1] >= self.y.last_valid_index()
        last = float(column.iloc[-1]) if newer else self.last
        return Match(y, y.reindex(self.y.index).where(revised).to_numpy(), last, joined)

    def require_a_join(self, match: Match, data: Observations, series: int) -> None:
        """Without a shared day, a leap is real only if it is a split, or may be a crash."""
        if match.joined is None:
            return
        move, *after = np.abs(match.y.to_numpy())
        row = np.flatnonzero(data.given_values[series] == match.y.iloc[0])[-1:]
        kinds = [] if data.odd_kind is None else data.odd_kind[series, row]
        if move < _LEAP * self._usual or np.isin(kinds, [Odd.SPLIT, Odd.BAD_PRICE]).any():
            return
        apart = abs(np.log(match.joined)) if match.joined > 0 else 0
        calm = len(after) >= 3 and np.median(after) < 3 * self._usual
        if apart > np.log(_OTHER_UNIT if not self.request.positive else 4 / 3 if calm else 4):
            cause = "in another unit" if apart > 2 else "of another ticker"
            raise ValueError(
                f"The file's first value for {self._label} is {match.joined:.3g} times the fit's "
                f"last, so it seems to be {cause}. {_ADVICE}"
            )

    @property
    def _label(self) -> str:
        return repr("y" if self.name is None else self.name)

    @property
    def _usual(self) -> float:
        return usual_size(self.y.diff().to_numpy())

    def _changes(self, levels: pd.Series) -> pd.Series:
        """Less the fit's own, on those of its days that the file lacks."""
        lacking = self.y.drop(levels.index, errors="ignore").fillna(0).cumsum()
        if lacking.empty:
            return levels.diff()
        return (levels - lacking.reindex(levels.index, method="ffill").fillna(0)).diff()

    def _by_overlap(
        self, y: pd.Series, levels: pd.Series, column: pd.Series, shared: pd.Index
    ) -> pd.Series:
        """The form of the file that gives the fit's y on most days. In Python that may have been
        demeaned, or a level."""
        known = self.y[shared]
        known = known[known != 0] if np.count_nonzero(known) >= FEWEST_SHARED else known
        forms = [y, *([] if self.request.returns else [levels / self.unit, column])]
        for form in (scale * form for form in forms for scale in (1, 100)):
            gap = known - form[known.index]
            if (gap - gap.median()).abs().median() <= _SAME * self._usual:
                return form + (gap.median() if self.last is None else 0)
        with np.errstate(all="ignore"):
            alike, ratio = known.corr(y), (y[known.index] / known).median()
        cause = (
            f"in another unit, {ratio:.3g} times as large" if alike > 0.95 else "of another ticker"
        )
        raise self._mismatch(len(shared), cause)

    def _mismatch(self, days: int, cause: str) -> ValueError:
        return ValueError(
            f"The file's values for {self._label} differ from the fit's on the {days} days that "
            f"both have, and seem to be {cause}. Give the file that was fitted, with its new days; "
            "or fit again."
        )

    def _first_change(self, levels: pd.Series, column: pd.Series) -> tuple[float, float | None]:
        """The file has no price before it, but the fit's last price and its y give one."""
        day = levels.index[0]
        if self.last is None and day > self.y.index[-1]:
            raise ValueError(
                f"The file has no price for {self._label} before {day_text(day)}, and this fit "
                "does not hold its last one. Give a file that has the fit's last days too."
            )
        if self.last is None:
            return np.nan, None
        last = self.unit * np.log(self.last) if self.request.positive else self.last
        ratio = column.iloc[0] / self.last if self.last else None
        if day > self.y.last_valid_index():
            return levels.iloc[0] - last, ratio
        ours = (last - self.y.sum() + self.y.cumsum()).dropna()
        gaps = (levels - ours).dropna()
        leaps = len(gaps) > 1 and abs(gaps.iloc[0]) > _LEAP * self._usual
        if (leaps or len(gaps) > 3) and gaps.diff().abs().min() > _REVISED * self._usual:
            raise self._mismatch(len(gaps), "of another ticker")
        if day not in gaps.index or (len(gaps) > 1 and abs(gaps.iloc[1]) > _REVISED * self._usual):
            return np.nan, None  # all its prices were adjusted alike
        if len(gaps) == 1 and self.request.positive and _is_a_split(gaps.iloc[0] / self.unit):
            return np.nan, None
        return self.y[day] + gaps.iloc[0], ratio if len(gaps) == 1 else None

    def _require_its_size(self, y: pd.Series) -> None:
        moves = y[y != 0].abs()
        ratio = moves.median() / (usual_size(self.y.to_numpy()[-250:]) or np.nan)
        if ratio > _OTHER_UNIT or (ratio < 1 / _OTHER_UNIT and len(moves) >= 3):
            raise ValueError(
                f"The file's returns for {self._label} are {ratio:.2g} times as large as the "
                f"fit's, so they seem to be in another unit. {_ADVICE}"
            )


def require_one_ticker(known: Known, theirs: str, column: pd.Series) -> None:
    """Two names may be of one series if either is only a word such as Close, or the days tell."""
    owners = {read_header(name).owner for name in (printable(known.name or ""), theirs)}
    named = [owner for owner in owners if not re.fullmatch(r"y|(column)? ?\d*", owner)]
    if len(named) > 1 and column.reindex(known.y.dropna().index).count() <= FEWEST_SHARED:
        raise ValueError(
            f"The fit is of {known.name!r}, and the file is of another ticker, {theirs!r}. If it "
            "was only renamed, give a file that has the fit's last days too."
        )


def _is_a_split(log_ratio: float) -> bool:
    """An adjusted price is an exact fraction of the old one."""
    ratio = np.exp(abs(log_ratio))
    simple = Fraction(ratio).limit_denominator(4)
    return bool(simple > 1 and abs(ratio / simple - 1) < 1e-3)
