"""A study's time with torch's usual threads, over its time on one, while other work takes cores."""

import argparse
import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

import gpsample as gs
from benchmarks.common import arguments, markdown, timed

HARTMANN = gs.problems.get("hartmann6")


def jobs(options: argparse.Namespace) -> dict[str, Callable[[], object]]:
    size, seed = 0.5 if options.quick else 1, options.first_seed
    x = torch.rand(int(1500 * size), 6, generator=torch.Generator().manual_seed(seed)).double()

    def run(goal: str, budget: int, **more: int) -> object:
        settings = {"budget": int(budget * size), "seed": seed, "device": "cpu", **more}
        return gs.run(HARTMANN, HARTMANN.space, goal, **settings).summary()

    def large() -> object:
        study = gs.Study(HARTMANN.space, "band:-3:-1", device="cpu")
        study.tell(x, HARTMANN(x))
        return study.ask(10)

    return {
        "An optimum in 60 runs": lambda: run("min", 60),
        "A region in 200": lambda: run("band:-3:-1", 200, batch=10),
        "A batch from 1,500 samples": large,
        "32 seeds of EI": lambda: gs.compare("branin", "ei", seeds=32, budget=int(40 * size)),
    }


@contextmanager
def busy(processes: int) -> Iterator[None]:
    others = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(processes)
    ]
    try:
        yield
    finally:
        for other in others:
            other.kill()
            other.wait()


def ratio(job: Callable[[], object], threads: int) -> float:
    def seconds(count: int) -> float:
        torch.set_num_threads(count)
        return timed(job)[1]

    return seconds(threads) / seconds(1)


def main() -> None:
    options, cores = arguments(__doc__), os.cpu_count() or 1
    loads = 0, max(1, cores // 2), 2 * cores
    rows = [["Busy processes", *map(str, loads)]]
    for name, job in jobs(options).items():
        job()
        rows.append([name])
        for load in loads:
            with busy(load):
                ratios = [ratio(job, cores) for _ in range(1 if options.quick else 3)]
            rows[-1].append(f"{statistics.median(ratios):.2f}")
    print(markdown(rows))


if __name__ == "__main__":
    main()
