"""The command line's options."""

import argparse
import datetime
import math
import re
from collections.abc import Callable
from typing import Any, NoReturn

from svjax import __version__

Add = Callable[..., argparse.Action]  # a group's `add_argument`

PRIORS = {
    "mu": "Normal(0, 100)",
    "phi": "Beta(5, 1.5)",
    "sigma2": "ChiSquared(1)",
    "sigma": "none; an Exponential, in place of --sigma2",
    "nu": "Gaussian errors",
    "rho": "no leverage",
    "beta": "of the data's scale",
    "gamma": "Normal(0, 10)",
    "h0": "stationary; in a random walk, Normal(0, 100)",
}
_VARIANTS = ["", "-t", "-leverage", "-t-leverage"]
CONTENDERS = ["auto"] + [kind + variant for kind in ("sv", "walk") for variant in _VARIANTS]
CONTENDERS += ["sv-full", "walk-full", "garch", "gjr", "homoskedastic"]
_MOST_DAYS = 10_000
_PRICES = "prices by date, as text, a workbook, parquet or JSON"


class _Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e6 would pass for an option

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"svjax: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="svjax", description="Bayesian stochastic volatility.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"svjax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about, describe in [
        ("fit", "fit the series in a file, and print their posteriors", _fit),
        ("forecast", "take in new and revised days, and print the risk", _forecast),
        ("backtest", "compare models by their forecasts of the latest days", _backtest),
    ]:
        describe(commands.add_parser(name, help=about, description=about, allow_abbrev=False))
    return parser


def require_ranges(arguments: argparse.Namespace) -> None:
    """What can be refused before anything is read. It also completes --level."""
    given = vars(arguments)
    arguments.level = list(dict.fromkeys(arguments.level or [0.99]))
    for name, least in {"forecast": 0, "days": 1}.items():
        if not least <= given.get(name, least) <= _MOST_DAYS:
            raise ValueError(f"--{name} must be from {least} to {_MOST_DAYS:,}; got {given[name]}.")
    if wrong := [level for level in arguments.level if not 0.5 <= level < 1]:
        raise ValueError(
            f"--level is a confidence level from 0.5 to below 1, such as 0.99; got {wrong[0]:g}."
        )
    if (value := given.get("position")) is not None and not 0 < abs(value) < math.inf:
        raise ValueError(f"--position is the value of a holding, such as 1e6; got {value:g}.")
    if arguments.seed < 0:
        raise ValueError(f"--seed must be 0 or more, got {arguments.seed}.")


def _fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_PRICES)
    _returns(_file(parser))
    _for_stocks(parser, "Each adds to the SV model.")
    add = _model(parser)
    about = "fit the series as one model, with so many factors, or 'auto'"
    add("--factors", type=_factors, metavar="K", help=about)
    add = _sampling(parser, draws=2500, thin=1)
    about = "stop at this bulk and tail ESS, with --draws as the most; it may shorten the burn-in"
    add("--ess", type=int, metavar="N", help=about)
    parser.set_defaults(burnin=None, draws=None, thin=None)
    add("--checkpoint", metavar="FILE", help="keep progress here, and resume from it")
    add = _output(parser, "the fit, the tables and the plot")
    add("--forecast", type=int, default=0, metavar="DAYS", help="forecast so many days")
    _position(_risk(add))


def _forecast(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a saved fit, or the folder that holds fit.nc")
    parser.add_argument("file", metavar="FILE", nargs="?", help=f"later {_PRICES}")
    _file(parser)
    _for_stocks(parser, "The fit must have these. By default, FILE is read as the fit's was.")
    add = _output(parser, "forecast.csv")
    add("--days", type=int, default=10, metavar="N", help="the longer horizon (default: 10)")
    _position(_risk(add))
    add("--json", action="store_true", help="print it all as one JSON object")
    add("--save", action="store_true", help="replace FIT with the updated fit")
    about = "exit with status 3 unless the data reach this date; it may be 'today'"
    add("--due", type=_date, metavar="DATE", help=about)
    add("--seed", type=int, default=0, metavar="N", help="default: 0")


def _backtest(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help=_PRICES)
    _returns(_file(parser))
    _for_stocks(parser, "Each adds to all the SV models; but --full adds the model sv-full.")
    add = _model(parser)
    about = f"from: {', '.join(CONTENDERS)} (default: that of svjax fit, sv, and gjr or else garch)"
    add("--models", nargs="+", choices=CONTENDERS, metavar="NAME", help=about)
    about = "compare factor models of all the series, in place of --models; K may be 'auto'"
    add("--factors", type=_factors, nargs="+", metavar="K", help=about)
    add = parser.add_argument_group("backtest").add_argument
    about = "the first day to score, as a date or a position (default: the last third, up to 500)"
    add("--start", metavar="DAY", help=about)
    add("--horizon", type=int, default=1, metavar="N", help="days ahead (default: 1)")
    add("--cumulative", action="store_true", help="score the sum over the horizon")
    add("--window", type=int, metavar="N", help="fit only so many days (default: all so far)")
    add("--refit-every", type=int, metavar="N", help="default: 50 days")
    _risk(add)
    add = _sampling(parser, draws=500)
    about = "keep progress here, and resume from it; each model after the first uses FILE.NAME"
    add("--checkpoint", metavar="FILE", help=about)
    _output(parser, "the tables and the plots")


def _factors(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _date(text: str) -> datetime.datetime:
    try:
        return datetime.datetime.fromisoformat(
            str(datetime.date.today()) if text == "today" else text
        )
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a date such as 2024-01-31, not {text!r}") from None


def _position(add: Add) -> None:
    about = "give the risk in money too, for a holding of this value; negative if short"
    add("--position", type=float, metavar="VALUE", help=about)


def _risk(add: Add) -> Add:
    about = "one or more, of the value at risk and the shortfall (default: 0.99)"
    add("--level", type=float, nargs="+", action="extend", metavar="P", help=about)
    about = "a portfolio, under a factor model: NAME=WEIGHT ..., a number for each series, or equal"
    add("--weights", nargs="+", metavar="WEIGHT", help=about)
    return add


def _file(parser: argparse.ArgumentParser) -> Add:
    add = parser.add_argument_group("data").add_argument
    add("--columns", nargs="+", metavar="NAME", help="default: the close of bars, else all prices")
    add("--returns", action="store_true", help="the file holds returns, not prices")
    about = "the file holds returns, in percent or not (default: by their size)"
    add("--in-percent", action=argparse.BooleanOptionalAction, help=about)
    about = "keep bad prices, changes of unit and clear splits, which are otherwise set aside"
    add("--keep-odd", action="store_true", help=about)
    about = "fit the changes of yields, spreads or prices that reach zero, in their own units"
    add("--differences", action="store_true", help=about)
    add("--series-column", metavar="NAME", help="in a long table, the column of tickers")
    add("--na-values", nargs="+", metavar="MARK", help="further marks for a missing value")
    add("--date-column", metavar="NAME")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="is 01/02/2024 in February?")
    add("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--sep", metavar="CHARACTER", help="the separator")
    add("--encoding", metavar="NAME")
    add("--sheet", metavar="NAME")
    return add


def _returns(add: Add) -> None:
    add("--no-demean", action="store_true", help="take the mean return to be zero")
    about = "read a repeated price as the data suggest (auto), as missing, or as a small move"
    add("--zeros", choices=["auto", "missing", "small"], default="auto", help=about)


def _for_stocks(parser: argparse.ArgumentParser, about: str) -> None:
    group = parser.add_argument_group("skew and realized measures", about)
    group.add_argument("--skew", action="store_true", help="skewed errors, under Beta(10, 10)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--range", action="store_true", help="use each day's high and low as a realized measure")
    about = "a column of realized variances; in a wide table, give one for each series in turn"
    add("--realized", action="append", metavar="COLUMN", help=about)
    about = "t errors, leverage, skew, and the range if the file has one"
    group.add_argument("--full", action="store_true", help=about)


def _model(parser: argparse.ArgumentParser) -> Add:
    about = "A prior is written as in Python; a number fixes the value."
    add = parser.add_argument_group("model", about).add_argument
    about = (
        "default: auto, which chooses from the data; but sv if an option states a model or prior"
    )
    add("--model", choices=["auto", "sv", "garch", "homoskedastic"], help=about)
    add("--student-t", action="store_true", help="short for --nu 'Exponential(0.1)'")
    add("--leverage", action="store_true", help="short for --rho 'Beta(4, 4)'")
    add("--random-walk", action="store_true", help="short for --phi 1")
    add("--mean", metavar="KIND", help="constant, ar1, ar2, ..., level, or ar1+level, ...")
    about = "regressors of the log-variance: weekday, time_of_day, or columns of the file"
    add("--z", nargs="+", default=[], metavar="NAME", help=about)
    for name, default in PRIORS.items():
        add(f"--{name}", metavar="PRIOR", help=f"default: {default}")
    about = "any other prior of SV, by its keyword; may be given again"
    add("--prior", action="append", default=[], metavar="NAME=PRIOR", help=about)
    return add


def _sampling(parser: argparse.ArgumentParser, **numbers: int) -> Add:
    add = parser.add_argument_group("sampling").add_argument
    for name, number in (numbers | {"burnin": 1000, "chains": 4, "seed": 0}).items():
        add(f"--{name}", type=int, default=number, metavar="N", help=f"default: {number}")
    add("--sampler", default="auto", metavar="NAME", help="auto, collapsed, asis, ...")
    add("--no-exact", action="store_true", help="target the mixture approximation")
    add("--no-progress", action="store_true", help="show no progress bar")
    return add


def _output(parser: argparse.ArgumentParser, what: str) -> Add:
    add = parser.add_argument_group("output").add_argument
    add("--out", metavar="FOLDER", help=f"write {what} here")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    return add
