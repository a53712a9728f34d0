"""How many iterations the default strategy needs to come within 1% of an optimum."""

import numpy as np

import gpsample as gs
from benchmarks.common import arguments, report, shared, spread


def main() -> None:
    options = arguments(__doc__)
    settings = {"until_target": True, **shared(options, 40)}
    for name in "mystery", "branin", "camelback":
        needed = gs.compare(name, budget=60, initial=10, **settings).finals["f1%"]
        report(f"{name}, iterations", spread(needed, "g"))
    budget = 30 if options.quick else 100
    needed = gs.compare("hartmann6", budget=budget, initial=20, **settings).finals["f1%"]
    share = np.isfinite(needed).mean()
    report(f"hartmann6, seeds there within {budget} samples", f"{share:.0%}")
    report("  iterations", spread(needed, "g"))


if __name__ == "__main__":
    main()
