"""The command line's options."""

import argparse
from typing import NoReturn

from svjax import __version__

PRIORS = {
    "mu": "Normal(0, 100)",
    "phi": "Beta(5, 1.5)",
    "sigma2": "ChiSquared(1)",
    "nu": "Gaussian errors",
    "rho": "no leverage",
    "beta": "Normal(0, 10000)",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"svjax: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="svjax", description="Bayesian stochastic volatility.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"svjax {__version__}")
    about = "fit the series in a file, and print their posteriors"
    commands = parser.add_subparsers(dest="command", required=True)
    fit = commands.add_parser("fit", help=about, description=about, allow_abbrev=False)
    fit.add_argument("file", metavar="FILE", help="prices by date, as CSV or xlsx")

    add = fit.add_argument_group("data").add_argument
    add("--columns", nargs="+", metavar="NAME", help="the columns to fit (default: all)")
    add("--returns", action="store_true", help="the file holds returns, not prices")
    add("--no-demean", action="store_true", help="do not subtract the mean return")
    add("--date-column", metavar="NAME")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="is 01/02/2024 in February?")
    add("--date-format", metavar="FORMAT", help="such as %%d.%%m.%%Y")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    add("--sep", metavar="CHARACTER", help="the separator")
    add("--encoding", metavar="NAME")
    add("--sheet", metavar="NAME")

    add = fit.add_argument_group(
        "model", "A prior is written as in Python; a number fixes the value."
    ).add_argument
    add("--model", choices=["sv", "garch", "homoskedastic"], default="sv")
    add("--mean", metavar="KIND", help="model the mean: constant, ar1, ar2, ...")
    add("--student-t", action="store_true", help="short for --nu 'Exponential(0.1)'")
    add("--leverage", action="store_true", help="short for --rho 'Beta(4, 4)'")
    for name, default in PRIORS.items():
        add(f"--{name}", metavar="PRIOR", help=f"default: {default}")

    add = fit.add_argument_group("sampling").add_argument
    for name, number in {"draws": 2500, "burnin": 1000, "chains": 4, "thin": 1, "seed": 0}.items():
        add(f"--{name}", type=int, default=number, metavar="N", help=f"default: {number}")
    add("--sampler", default="auto", metavar="NAME", help="auto, collapsed, asis, ...")
    add("--no-exact", action="store_true", help="target the mixture approximation")
    add("--checkpoint", metavar="FILE", help="keep progress here, and resume from it")

    add = fit.add_argument_group("output").add_argument
    add("--forecast", type=int, default=0, metavar="DAYS", help="forecast so many days")
    add("--out", metavar="FOLDER", help="write the fit, the tables and the plot here")
    add("--overwrite", action="store_true", help="replace the files of an earlier run")
    add("--no-progress", action="store_true", help="show no progress bar")
    return parser
