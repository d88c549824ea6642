"""Table 1 of Kastner (2016) beside ours: `python -m benchmarks.predictive_table [FILE]`.

FILE holds the euro rates from 2000-01-03 to 2012-04-04. By default the bundled rates are used.
Currencies with a missing price are left out.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import svjax

MODELS = {
    "sv": svjax.SV(phi=svjax.Beta(1, 1), beta=svjax.Normal(0, 1e5)),
    "garch": svjax.GARCH(),
    "homoskedastic": svjax.Homoskedastic(),
}
TRAINING = 1000  # values of y: log prices for AR1, and returns for AR0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--currencies", nargs="+")
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--approximate", action="store_true", help="use the paper's mixture")
    arguments = parser.parse_args()
    prices = svjax.read_prices(arguments.file) if arguments.file else svjax.load_exrates()
    prices = prices.loc["2000-01-03":"2012-04-04", arguments.currencies or slice(None)].dropna(
        axis=1
    )
    paper = pd.read_csv(
        Path(__file__).with_name("kastner2016_table1.csv"), comment="#", index_col=[0, 1]
    )
    options = {"draws": arguments.draws, "exact": not arguments.approximate, "progress": False}
    print("| | " + " | ".join(f"{name} | paper" for name in MODELS) + " |\n" + "|---" * 7 + "|")
    for (currency, mean), row in paper.iterrows():
        if currency not in prices:
            continue
        y = np.log(prices[currency]) * (1000 if currency == "DKK" else 1)
        y, X = (y, "ar1") if mean == "AR1" else (y.diff()[1:], "constant")
        cells = [f"{currency} {mean}"]
        for name, model in MODELS.items():
            result = svjax.backtest(y, model, X, start=TRAINING, **options)
            cells += [f"{result.total:.1f} ± {result.mcse:.1f}", str(row[name])]
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
