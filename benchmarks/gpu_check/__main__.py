"""Whether svjax is right and fast on the device at hand. It exits with 1 if a part fails."""

import argparse
import json
import os
import sys
import time
from pathlib import Path

from benchmarks.gpu_check.tasks import Result, Task, results

RIGHT, FAST = ["factor", "full", "likelihood", "currencies"], ["sample", "step"]  # slowest first
SIZES, SMALL_SIZES = [23, 1024, 8192], [4]
GOAL_SERIES, GOAL = 1024, 100  # times one core's ESS a second
ONE_CORE, ALL_CORES = "sample on one core", "sample on all cores"
_MOST_WORKERS = 8
_CORES = sorted(os.sched_getaffinity(0))


def main() -> int:
    given, began = _parser().parse_args(), time.monotonic()
    deadline = began + 60 * given.minutes - 5
    found: dict[str, Result] = {}
    given.json.parent.mkdir(parents=True, exist_ok=True)

    def run(tasks: list[Task]) -> None:
        workers = min(_MOST_WORKERS, max(2, len(_CORES) // 2))
        for task, result in results(tasks, workers, deadline):
            found[task.title] = result | _ratios(task, result, found)
            print(f"[{time.monotonic() - began:3.0f} s] {task.title}: {_text(found[task.title])}")
            sys.stdout.flush()
            given.json.write_text(json.dumps(found, indent=1))

    run([Task("machine", "machine.described", {})])
    if small := found["machine"].get("platform") == "cpu":
        print("JAX finds no accelerator, so this is the small size, and says nothing of a GPU.")
    if "error" not in found["machine"]:
        run(right_tasks(given.parts, given.dtypes, small))
        sizes = given.series or (SMALL_SIZES if small else SIZES)
        run(fast_tasks(given.parts, sizes, given.profile))
    failed = [name for name, each in found.items() if "error" in each or not each.get("passed", 1)]
    print(f"FAILED: {'; '.join(failed)}." if failed else "No part failed.", f"See {given.json}.")
    return int(bool(failed))


def right_tasks(parts: list[str], dtypes: list[str], small: bool) -> list[Task]:
    return [
        Task(f"{name} in {dtype}", "right.check", {"name": name, "dtype": dtype, "small": small})
        for name in RIGHT
        if name in parts
        for dtype in dtypes
    ]


def fast_tasks(parts: list[str], sizes: list[int], profile: str | None) -> list[Task]:
    options = {"sample": {}, "step": {"profile": profile}}
    tasks = [
        Task(f"{name} of {size} series", f"fast.of_{name}", {"series": size, **options[name]}, True)
        for size in sorted(sizes)
        for name in FAST
        if name in parts
    ]
    few = min(23, *sizes)
    on_cpu = [
        Task(title, "fast.of_sample", {"series": few * times}, True, cores)
        for title, cores, times in [(ONE_CORE, _CORES[:1], 1), (ALL_CORES, _CORES, len(_CORES))]
    ]
    return on_cpu + tasks if tasks else []


def _ratios(task: Task, result: Result, found: dict[str, Result]) -> Result:
    rate = "ESS a second"
    if task.cores or rate not in result:
        return {}
    ratios: Result = {
        title.replace("sample on", "over"): result[rate] / found[title][rate]
        for title in (ONE_CORE, ALL_CORES)
        if rate in found.get(title, {})
    }
    if task.arguments["series"] == GOAL_SERIES and "over one core" in ratios:
        ratios[f"meets the goal of {GOAL}"] = ratios["over one core"] >= GOAL
    return ratios


def _text(result: Result) -> str:
    return ", ".join(
        f"{name} {value:.4g}" if isinstance(value, float) else f"{name} {value}"
        for name, value in result.items()
    )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.gpu_check", description=__doc__)
    add, dtypes = parser.add_argument, ["float32", "float64"]
    add("--parts", nargs="+", choices=RIGHT + FAST, default=RIGHT + FAST, help="by default, all")
    add("--dtypes", nargs="+", choices=dtypes, default=dtypes, help="of the posteriors")
    add("--series", nargs="+", type=int, help=f"the sizes to time; on a GPU, {SIZES}")
    add("--profile", metavar="FOLDER", help="write a trace of 50 steps of each size there")
    add("--json", type=Path, default=Path("build/gpu-check.json"), help="default: %(default)s")
    add("--minutes", type=float, default=8, help="stop after so many; default: %(default)s")
    return parser


if __name__ == "__main__":
    sys.exit(main())
