"""One model for all the series, with what each of them needs, and the reason for it.

The parts of the law are shared, so that one program serves a table: a part that a series does not
need costs it only time. A term of the mean or a calendar effect is for the series that show it.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from svjax.fitting.auto.needs import Needs, needs_of
from svjax.inputs.convert.labels import listing
from svjax.inputs.observations import Observations
from svjax.models.protocol import Options
from svjax.models.sv.model import SV
from svjax.numerics.priors import Beta, Exponential, Realized

PARTS = {"nu": Exponential(0.1), "rho": Beta(4, 4), "skew": Beta(10, 10), "realized": Realized()}
NAMES = {"nu": "t errors", "rho": "leverage", "skew": "skew", "realized": "the realized measure"}
CLEAR = 0.01  # a p-value, shared out among the series of a table
_WITH_LEVERAGE = "nu", "skew"  # the cheap fit has no leverage, and takes these for moves of h


class Parts(NamedTuple):
    model: SV
    needs: list[Needs]
    reason: str

    @property
    def mean(self) -> str:
        """As a shorthand for X."""
        lags, level = self._terms
        return "+".join([f"ar{lags}"] * bool(lags) + ["level"] * level) or "constant"

    @property
    def uses_X(self) -> Bool[np.ndarray, "series k"]:
        lags, level = self._terms
        return np.array(
            [[*(np.arange(1 + lags) <= n.lags), *[n.level] * level] for n in self.needs]
        )

    @property
    def calendar(self) -> list[str]:
        return sorted({kind for each in self.needs for kind in each.calendar}, reverse=True)

    def uses_Z(self, data: Observations) -> Bool[np.ndarray, "series j"]:
        """For the data with that calendar. Nor has a series the level of a time without trading."""
        assert data.Z is not None
        own = [None] * len(data.own_effects)
        kinds = own + [kind for kind, levels in (data.calendar or {}).items() for _ in levels[1:]]
        wanted = [[k not in self.calendar or k in n.calendar for k in kinds] for n in self.needs]
        seen = np.any((data.Z != 0) & ~np.isnan(data.traded())[..., None], axis=1)
        return np.array(wanted) & (seen | ~np.isin(np.array(kinds, object), self.calendar))

    @property
    def _terms(self) -> tuple[int, bool]:
        return max(each.lags for each in self.needs), any(each.level for each in self.needs)


def choose_parts(data: Observations, options: Options, *, own_mean: bool) -> Parts:
    """The data have a constant, or with `own_mean` the user's X."""
    data = data.without_last(len(data.index) - (data.known or len(data.index)))
    allowed = ["nu", "rho"]
    if options.exact and options.sampler == "auto":  # no mixture stands in for the others
        allowed += ["skew", *["realized"] * (data.realized is not None)]
    needs, count, law = list[Needs](), len(data.names), dict[str, str]()
    for series in range(count):
        parts = [part for part in allowed if part not in law]
        own = needs_of(data.select([series], panel=False), own_mean=own_mean, parts=parts)
        calendar = {k: v for k, v in own.calendar.items() if k not in (data.calendar or {})}
        needs.append(own._replace(calendar=calendar))
        for part, (p_value, finding) in own.law.items():
            law |= {part: _of(data, series, finding)} if p_value < CLEAR / count else {}
        if "rho" in law and (
            hidden := [p for p in _WITH_LEVERAGE if p in allowed and p not in law]
        ):
            law |= dict.fromkeys(
                hidden, "leverage hides heavy or uneven tails, so they are allowed"
            )
    law = {part: law[part] for part in PARTS if part in law}
    model = SV(**{part: PARTS[part] for part in law})  # type: ignore[arg-type]
    return Parts(model, needs, _reason(data, needs, law, own_mean))


def _of(data: Observations, series: int, finding: str) -> str:
    return f"in {data.names[series]!r}, {finding}" if len(data.names) > 1 else finding


def _reason(data: Observations, needs: list[Needs], law: dict[str, str], own_mean: bool) -> str:
    """Two lines. In a table, a finding is that of the first series to show the need."""
    several, who, why = len(needs) > 1, dict[str, list[Hashable]](), dict[str, str]()
    for series, each in enumerate(needs):
        lags = "lags" if several else f"{each.lags} lag{'s' * (each.lags > 1)}"
        terms = ["a level that reverts"] * each.level + [lags] * bool(each.lags)
        found = dict(zip(terms, each.findings, strict=True))
        found |= {f"{kind.replace('_', ' ')} effects": own for kind, own in each.calendar.items()}
        for term, finding in found.items():
            who.setdefault(term, []).append(data.names[series])
            why.setdefault(term, _of(data, series, finding))
    terms = [term + f" (for {listing(names, 4)})" * several for term, names in who.items()]
    terms += [NAMES[part] for part in law] or ["normal errors"]
    *first, last = ["the given X" if own_mean else "a constant mean", *terms]
    findings = "; ".join(dict.fromkeys((why | law).values())) or "the data show no need for more"
    return f"Chose SV with {', '.join(first)} and {last}.\nWhy: {findings}."
