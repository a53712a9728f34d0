"""Sasena's constrained problems: how precisely they are solved, and what cheap functions save."""

import statistics

import numpy as np

import gpsample as gs
from benchmarks.common import arguments, report, shared, spread

# Table 6.2, with the thesis's sizes of initial design.
PROBLEMS = {
    "constrained-mystery": 21,
    "reverse-mystery": 21,
    "three-hump": 21,
    "constrained-goldstein-price": 21,
    "sasena2": 11,
}


def main() -> None:
    options = arguments(__doc__)
    settings, most = shared(options), 5 if options.quick else 60
    gap = gs.compare("sasena2", budget=15 if options.quick else 50, initial=11, **settings)
    gap = gap.finals.distance
    report("Test function 2, distance", spread(gap, ".1e"))
    savings = []
    for name, initial in PROBLEMS.items():
        means, sizes = [], {"initial": initial, "budget": initial + most, "until_target": True}
        for way, cheap in {"nothing": False, "constraints": True, "objective": "objective"}.items():
            needed = gs.compare(name, cheap=cheap, **sizes, **settings).finals["f1%"]
            means.append(needed.clip(upper=most).mean())
            solved = np.isfinite(needed)
            measured = f"{solved.sum()} of {len(solved)} solved, in {means[-1]:.1f}"
            report(f"{name}, {way} cheap", measured)
        savings += [1 - mean / means[0] for mean in means[1:]]
    saved = statistics.mean(savings)
    report("Iterations saved by cheap functions", f"{saved:.0%}")


if __name__ == "__main__":
    main()
