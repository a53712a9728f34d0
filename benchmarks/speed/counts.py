"""The operations and synchronisations of one default step, as a GPU would see them."""

import sys
from collections.abc import Iterator
from statistics import mean

import gpsample as gs
from benchmarks.common import ROOT, arguments, seeds, show

sys.path.append(str(ROOT / "tests"))  # which has the stand-in for a GPU
from counting import Counts, counting
from pretend_gpu import pretend_gpu

# The problem, the goal, the batch, and the samples after which the steps are counted.
STEPS = {
    "Branin": ("branin", "min", 1, 20),
    "Hartmann6 in 100 inputs, batch 10": ("hartmann6:dim=100", "min", 10, 100),
    "Hartmann6's region, batch 10": ("hartmann6", "near-min:0.5", 10, 101),
}


def counted(name: str, seed: int, steps: int, kind: type[Counts] = Counts) -> Iterator[Counts]:
    """The counts of each of some `ask`s in a row."""
    text, goal, batch, samples = STEPS[name]
    problem = gs.problems.get(text)
    settings = {"budget": samples, "batch": batch, "seed": seed, "device": "cuda"}
    with pretend_gpu():
        study = gs.run(problem, problem.space, goal, vectorized=True, **settings)
        for _ in range(steps):
            with counting(kind()) as counts:
                x = study.ask(batch)
            study.tell(x, problem(x))
            yield counts


def main() -> None:
    options, rows = arguments(__doc__), [["One default `ask`", "Operations", "Synchronisations"]]
    for name in STEPS:
        steps = 1 if options.quick else 10
        each = [vars(own) for seed in seeds(options, 3) for own in counted(name, seed, steps)]
        rows.append([name, *(f"{mean(own[key] for own in each):,.0f}" for key in each[0])])
    show(options, "performance.md", "speed_counts", rows)


if __name__ == "__main__":
    main()
