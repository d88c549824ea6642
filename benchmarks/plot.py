"""`python -m benchmarks.plot` draws the last run's ratios into docs/images/speed.png."""

import json

from matplotlib.figure import Figure

from benchmarks.__main__ import FOLDER

TITLES = {"usd": "USD", "currencies": "23 currencies", "tails": "S&P 500", "grid": "simulated"}

if __name__ == "__main__":
    ratios = {
        f"{title}, {label.split('ESS/s')[0]}".strip(" :,"): value
        for case, title in TITLES.items()
        for label, value in json.loads((FOLDER / f"{case}.json").read_text()).items()
        if "ESS/s over" in label and "NUTS" not in label
    }
    figure = Figure(figsize=(7.5, 6), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, log=True)
    ax.bar_label(bars, [f"{ratio:.0f}" for ratio in ratios.values()], padding=2, fontsize="small")
    ax.invert_yaxis()
    ax.margins(x=0.1, y=0.01)
    ax.xaxis.set_major_formatter("{x:g}")
    figure.supxlabel("smallest ESS a second, over stochvol's", size=10)
    figure.savefig("docs/images/speed.png", dpi=100)
