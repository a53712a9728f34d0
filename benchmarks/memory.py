"""The peak memory of a whole process that samples Hartmann6's region to 1,001 points."""

import resource
import sys

import gpsample as gs
from common import arguments, report


def main() -> None:
    options = arguments(__doc__)
    problem, budget = gs.problems.get("hartmann6"), 101 if options.quick else 1001
    settings = {"budget": budget, "batch": 10, "initial": 51, "seed": options.first_seed}
    study = gs.run(problem, problem.space, "near-min:0.5", "qor", device="cpu", **settings)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    report(f"Peak memory to {budget} samples", f"{peak:.2f} GB", "1.5 GB", peak < 1.5)
    report("Time spent proposing", f"{study.to_frame().propose_seconds.sum():.0f} s")


if __name__ == "__main__":
    main()
