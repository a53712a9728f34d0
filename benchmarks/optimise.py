"""How many iterations the default strategy needs to come within 1% of an optimum."""

import gpsample as gs
from common import arguments, iterations_to_optimum, lockstep, median, report, seeds, spread


def main() -> None:
    options = arguments(__doc__)
    chosen = seeds(options, 40)
    for name, target in (("mystery", 12), ("branin", 12), ("camelback", 7)):
        problem = gs.problems.get(name)
        needed = iterations_to_optimum(problem, lockstep(problem, "min", chosen, 10, 60, 1))
        report(f"{name}, iterations", spread(needed, "g"), str(target), median(needed) <= target)
    problem, budget = gs.problems.get("hartmann6"), 30 if options.quick else 100
    needed = iterations_to_optimum(problem, lockstep(problem, "min", chosen, 20, budget, 1))
    share = needed.isfinite().double().mean()
    report(f"hartmann6, seeds there within {budget} samples", f"{share:.0%}", "75%", share >= 0.75)
    report("  iterations", spread(needed, "g"))


if __name__ == "__main__":
    main()
