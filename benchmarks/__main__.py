"""`python -m benchmarks [CASE ...]` prints the figures, and keeps them in build/benchmarks."""

import json
import os
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks import (
    accelerator,
    checking,
    daily,
    factor,
    files,
    forecasts,
    own_laws,
    samplers,
    size,
    speed,
    variants,
    waiting,
)

CASES = [
    speed.usd,
    speed.embedded,
    speed.currencies,
    speed.grid,
    speed.tails,
    speed.nuts,
    speed.cold,
    waiting.waiting,
    speed.demo,
    speed.calls,
]
CASES += [variants.walk, variants.effects, variants.repeats, variants.full]
CASES += [own_laws.own_law, own_laws.own_models]
CASES += [forecasts.indices, forecasts.stocks, forecasts.twenty_stocks, forecasts.steadiness]
CASES += [factor.factors, factor.factor_size, factor.factor_forms]
CASES += [checking.checks, checking.auto_factors, checking.choice]
CASES += [daily.daily_job, daily.crash]
CASES += [accelerator.gpu_step, accelerator.gpu_programs, accelerator.gpu_check_programs]
CASES += [size.backtest, size.memory, size.scaling, size.lengths, size.batch]
CASES += [files.reading, files.awkward_files]
FOLDER = Path("build/benchmarks")


def main(names: list[str]) -> None:
    cases = {case.__name__: case for case in CASES}
    if unknown := set(names) - set(cases):
        sys.exit(f"Unknown case {unknown.pop()!r}. Choose from: {', '.join(cases)}.")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # two workers may share a GPU
    os.environ["SVJAX_CACHE"] = "off"  # so that a time with compiling has some
    print(f"jax {version('jax')} on {samplers.isolated(samplers.device_kind, samplers.CORES)}")
    if not samplers.has_stochvol():
        print("R has no stochvol here, so the ratios to it are left out.")
    FOLDER.mkdir(parents=True, exist_ok=True)
    for name in names or cases:
        print(name)
        figures = {}
        for label, value, at_least, at_most in cases[name]():
            figures[label] = value = float(value)
            verdict = ""
            if (target := at_most if at_least is None else at_least) is not None:
                met = value <= target if at_least is None else value >= target
                verdict = f"{'meets' if met else 'MISSES'} the target of {target:.4g}"
            print(f"  {label:<62}{value:>10.5g}  {verdict}", flush=True)
        (FOLDER / f"{name}.json").write_text(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main(sys.argv[1:])
