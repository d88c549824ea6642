"""`python -m benchmarks.against REVISION [MODEL ...]`: the kernel here, beside that of a revision.

Both run at the same time, on a core each. With `--gpu` it compares the counts of XLA's compiler for
CUDA instead, and needs the environment of `make bench-cuda`.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

MODELS = ["basic", "full", "factor", "collapsed"]


def measure(name: str, gpu: bool) -> dict[str, float]:
    """With whichever svjax and benchmarks come first on the path."""
    import numpy as np

    import svjax

    full = svjax.SV(nu=svjax.Exponential(0.1), rho=svjax.Beta(4, 4), skew=svjax.Beta(10, 10))
    model = {"full": full, "factor": svjax.FactorSV(2)}.get(name, svjax.SV())
    sampler = "collapsed" if name == "collapsed" else "auto"
    if gpu:
        from benchmarks import accelerator

        if name == "factor":
            return accelerator._of_driver(model, 6, 32)
        return accelerator._of_other_step(model, sampler=sampler)
    returns, options = svjax.log_returns(svjax.load_exrates()), {}
    y = (
        returns[["USD", "GBP", "JPY", "CHF", "CAD", "AUD"]][-1000:]
        if model.joint
        else returns["USD"]
    )
    if name == "full":
        simulated = svjax.simulate(0, 3000, rho=-0.6, skew=-0.2, realized_size=0.7, realized_sd=0.5)
        y, options = np.array(simulated.y), {"realized": np.array(simulated.realized)}
    options |= {"draws": 7000 if name == "basic" else 2000, "sampler": sampler, "progress": False}
    fits = [svjax.sample(y, model, seed=seed, **options) for seed in range(3)]
    ess = np.median([fit.summary()["ess"].dropna() / fit.timing.sampling for fit in fits], axis=0)
    return {
        "ESS a second, geometric mean": float(np.exp(np.log(ess).mean())),
        "ESS a second, smallest": float(ess.min()),
        "seconds compiling": fits[0].timing.compiling,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("models", nargs="*", default=MODELS[:3], help=f"from: {' '.join(MODELS)}")
    parser.add_argument("--gpu", action="store_true")
    parser.add_argument("--on-core", type=int, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.on_core is not None:
        os.sched_setaffinity(0, [given.on_core])
        with warnings.catch_warnings(action="ignore"):
            return print(json.dumps(measure(given.models[0], given.gpu)))
    from benchmarks.waiting import ROOT, checked_out  # the other revision may have none

    with checked_out(given.revision) as earlier:
        for name in given.models:
            runs = [
                _start(name, root, core, given.gpu)
                for root, core in zip([ROOT, earlier], os.sched_getaffinity(0), strict=False)
            ]
            here, there = (json.loads(run.communicate()[0]) for run in runs)
            for label, value in here.items():
                ratio = value / there[label]
                print(
                    f"{name}, {label}: {value:.4g} for {there[label]:.4g}, {ratio:.2f}", flush=True
                )


def _start(name: str, root: Path, core: int, gpu: bool) -> subprocess.Popen:
    command = [sys.executable, "-P", __file__, "-", name, f"--on-core={core}", *["--gpu"] * gpu]
    variables = {"PYTHONPATH": str(root), "SVJAX_CACHE": "off", "JAX_PLATFORMS": "cpu"}
    return subprocess.Popen(command, env=os.environ | variables, stdout=subprocess.PIPE)


if __name__ == "__main__":
    main()
