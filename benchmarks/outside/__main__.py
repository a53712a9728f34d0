"""Our defaults beside their peers, on problems that we did not choose."""

import argparse
import os
import shutil
import time

import loky

from benchmarks.common import ONE_THREAD, STORE, markdown, rewrite
from benchmarks.outside import calibration, changes, jumps, reliability, suites, uncertainty
from benchmarks.outside.scores import tables
from benchmarks.outside.suites import REPORT, WORK, Bench

SUITES = suites.SUITES | calibration.SUITES | reliability.SUITES | changes.SUITES
SUITES |= jumps.SUITES | uncertainty.SUITES


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*SUITES], default=[*SUITES])
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument(
        "--report",
        action="store_true",
        help="take the instances and seeds that are kept for reporting, and rewrite the manual",
    )
    parser.add_argument("--no-peers", action="store_true", help="leave out other libraries")
    parser.add_argument("--fresh", action="store_true", help="run the peers again, though stored")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    return parser.parse_args()


def main() -> None:
    options = arguments()
    with loky.ProcessPoolExecutor(options.workers, env=ONE_THREAD) as pool:
        for name in options.only:
            folder, started = STORE / (name + "-quick" * options.quick), time.perf_counter()
            if options.fresh:
                shutil.rmtree(folder, ignore_errors=True)
            first = REPORT if options.report else WORK
            bench = Bench(first, options.quick, None if options.no_peers else folder, pool)
            finals, metrics = SUITES[name](bench)
            text = "\n\n".join(map(markdown, tables(finals, metrics)))
            print(f"{name} ({time.perf_counter() - started:.0f} s)\n\n{text}\n", flush=True)
            if options.report and not (options.no_peers or options.quick):
                rewrite("outside.md", name, text)


if __name__ == "__main__":
    main()
