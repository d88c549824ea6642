"""The risk ahead, as the commands print it and write it."""

import json
from argparse import Namespace
from functools import cached_property
from typing import Any

import pandas as pd

import svjax
from svjax.cli import tables
from svjax.cli.output import OutputFolder
from svjax.cli.portfolio import Weights
from svjax.forecasting.paths import Paths
from svjax.forecasting.units import volatility_unit

FILES = ["forecast.csv", "portfolio_forecast.csv", "position.csv", "contributions.csv"]


class Risk:
    """Of each series, and of any portfolio. A position is in the latter, or else in each series."""

    def __init__(self, fit: Any, days: int, weights: Weights | None, arguments: Namespace) -> None:
        self.forecast = fit.predict(days, seed=arguments.seed)
        self._levels, self._position = arguments.level, arguments.position
        self._weights, self._ends = weights, sorted({1, days})
        self._held = self.forecast
        if weights is not None:
            self._held = self.forecast.portfolio(weights)
            self._held._prepare(self._levels, self._position, self._ends)

    def paragraphs(self) -> list[str]:
        data, value, weights = self.forecast.data, self._position, self._weights
        titles = {
            "series": f"Risk over the next {data.periods} with trading, {tables.units(data)}",
            "position": f"In money, for a position of {value or 0:,.10g}"
            + " in each series" * self._held.data.panel,
            "contributions": "Each holding's part in the shortfall" + ", in money" * bool(value),
        }
        if weights is not None:
            titles["portfolio"] = (
                f"The portfolio of {(weights != 0).sum()} series, with weights that add up to "
                f"{weights.sum():.4g}"
            )
        return [
            f"{titles[name]}:\n"
            + tables.as_text(table, 4, money=bool(value) and name in ("position", "contributions"))
            for name, table in self._lines.items()
        ]

    def as_json(self) -> dict[str, Any]:
        return {
            name: json.loads(table.reset_index().to_json(orient="records", double_precision=15))
            for name, table in self._lines.items()
        }

    def write(self, out: OutputFolder) -> None:
        out.write_table("forecast.csv", self._file(self.forecast))
        if self._weights is not None:
            out.write_table("portfolio_forecast.csv", self._file(self._held))
            out.write_table("contributions.csv", self._contributions)
        if self._position:
            money = self._held.risk(self._levels, position=self._position)
            out.write_table("position.csv", tables.marked(money, self._held.data))

    @cached_property
    def _lines(self) -> dict[str, pd.DataFrame]:
        lines = {"series": self._by_series(self.forecast, None)}
        if self._weights is not None:
            lines["portfolio"] = self._by_series(self._held, None)
        if self._position:
            lines["position"] = self._by_series(self._held, self._position)
        if self._weights is not None:
            lines["contributions"] = self._contributions
        return lines

    def _by_series(self, forecast: Paths, position: float | None) -> pd.DataFrame:
        data, table = (
            forecast.data,
            forecast.risk(self._levels, position=position, steps=self._ends),
        )
        names = sorted(table.filter(regex="^(?!cumulative)"), key=lambda name: name != "sd")
        lines = {
            self._titled(name, days): table[f"cumulative {name}"].to_numpy()[
                place :: len(self._ends)
            ]
            for place, days in enumerate(self._ends)
            for name in names
        }
        if position is None:
            yearly = [volatility_unit(data, i, False, True) for i in range(len(data.names))]
            lines = {"sd": (sd := lines["sd"]), "annualized sd": sd * yearly} | lines
        index = pd.Index(["y" if name is None else name for name in data.names], name="series")
        return tables.marked(pd.DataFrame(lines, index), data)

    @cached_property
    def _contributions(self) -> pd.DataFrame:
        options = {"cumulative": True, "position": self._position, "steps": self._ends}
        parts = {level: self._held.contributions(level, **options) for level in self._levels}
        return pd.DataFrame(
            {
                self._titled(f"ES {100 * level:.10g}%", days): own.loc[days]
                for days in self._ends
                for level, own in parts.items()
            }
        )

    def _titled(self, name: str, days: int) -> str:
        return name if days == 1 else f"{days}-{self.forecast.data.period} {name}"

    def _file(self, forecast: "svjax.Forecast") -> pd.DataFrame:
        table = tables.stacked(forecast, forecast.quantiles()).add_prefix("y ")
        medians = forecast.quantiles(0.5, of="volatility")
        table["volatility 50%"] = tables.stacked(forecast, medians)["50%"]
        table = tables.marked(table.join(forecast.risk(self._levels)), forecast.data)
        return table.assign(**{"steps are": forecast.data.periods})
