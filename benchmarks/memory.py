"""The peak memory of a whole process that samples Hartmann6's region to 1,001 points."""

from common import alone, arguments, report

RUN = """
import gpsample as gs
problem = gs.problems.get("hartmann6")
gs.run(problem, problem.space, "near-min:0.5", "qor", initial=51, budget={}, seed={}, device="{}")
"""


def main() -> None:
    options = arguments(__doc__)
    budget = 101 if options.quick else 1001
    _, peak = alone(RUN.format(budget, options.first_seed, options.device))
    report(f"Peak memory to {budget} samples", f"{peak:.2f} GB", "1.5 GB", peak < 1.5)


if __name__ == "__main__":
    main()
