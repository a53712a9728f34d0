"""Our defaults beside their peers, on problems that we did not choose."""

import argparse
import os
import time
from dataclasses import replace
from functools import partial

import loky

from common import ROOT, markdown, rewrite
from suites import approximation, optimisation, regions, trade_offs
from suites.scores import tables
from suites.suite import OURS, Split

SUITES = {
    "bbob-2": partial(optimisation.bbob, 2, 40, 2),
    "bbob-5": partial(optimisation.bbob, 5, 80, 2),
    "bbob-10": partial(optimisation.bbob, 10, 120, 1),
    "batches": optimisation.batches,
    "noisy": optimisation.noisy,
    "constrained": optimisation.constrained,
    "pareto": trade_offs.fronts,
    "approximation": approximation.sampling,
    "models": approximation.models,
    "regions": regions.regions,
}
WORK, REPORT = 1, 51  # the first instance and seed of each set
FOLDER = ROOT / "runs" / "outside"
ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS", "RAYON")}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*SUITES], default=[*SUITES])
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument(
        "--report",
        action="store_true",
        help="take the instances and seeds that are kept for reporting, and rewrite the manual",
    )
    parser.add_argument("--no-peers", action="store_true", help="leave out what would be cached")
    parser.add_argument("--fresh", action="store_true", help="run the peers again, though cached")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser.parse_args()


def main() -> None:
    options = arguments()
    split = Split(REPORT if options.report else WORK, options.quick)
    with loky.ProcessPoolExecutor(options.workers, env=ONE_THREAD) as pool:
        for name in options.only:
            suite, started = SUITES[name](split), time.perf_counter()
            if options.no_peers:
                suite = replace(suite, entries=[e for e in suite.entries if not e.package])
            results = suite.results(pool, options.workers, FOLDER / "cache", options.fresh)
            text = "\n\n".join(map(markdown, tables(results, suite.metrics)))
            ours = results.seconds[results.entry == OURS].sum()
            times = f"{time.perf_counter() - started:.0f} s, with {ours:.0f} s of one core for ours"
            print(f"{name}: {suite.title} ({times})\n\n{text}\n", flush=True)
            if options.quick:
                continue
            results.to_csv(FOLDER / f"{name}{'-report' * options.report}.csv", index=False)
            if options.report and not options.no_peers:
                rewrite("outside.md", name, text)


if __name__ == "__main__":
    main()
