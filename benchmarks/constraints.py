"""Sasena's constrained problems: how precisely they are solved, and what cheap functions save."""

import statistics

import torch
from torch import Tensor

import gpsample as gs
from common import arguments, iterations_to_optimum, lockstep, median, report, seeds, spread
from gpsample_kernels.distances import take_rows

# Table 6.2, with the thesis's sizes of initial design.
PROBLEMS = {
    "constrained-mystery": 21,
    "reverse-mystery": 21,
    "three-hump": 21,
    "constrained-goldstein-price": 21,
    "sasena2": 11,
}


def distance_from_optimum(chosen: range, budget: int) -> Tensor:
    """How far each seed's best feasible point of test function 2 is from the optimum."""
    problem = gs.problems.get("sasena2")
    *_, last = lockstep(problem, "min", chosen, 11, budget, 1)
    best = last.outputs[0].where(last.feasible, torch.inf).argmin(-1, keepdim=True)
    return (take_rows(last.x, best)[:, 0] - last.x.new_tensor(problem.optimizers[0])).norm(dim=-1)


def main() -> None:
    options = arguments(__doc__)
    chosen, most = seeds(options), 5 if options.quick else 60
    gap = distance_from_optimum(chosen, 15 if options.quick else 50)
    report("Test function 2, distance", spread(gap, ".1e"), "1e-4", median(gap) <= 1e-4)
    savings = []
    for name, initial in PROBLEMS.items():
        problem, means = gs.problems.get(name), []
        ways = {"nothing": "min", "constraints": "min", "objective": gs.Minimize(problem.function)}
        for cheap, goal in ways.items():
            steps = lockstep(
                problem, goal, chosen, initial, initial + most, 1, cheap=cheap == "constraints"
            )
            needed = iterations_to_optimum(problem, steps)
            means.append(needed.clamp_max(most).mean().item())
            solved = f"{needed.isfinite().sum()} of {len(needed)} solved, in {means[-1]:.1f}"
            report(f"{name}, {cheap} cheap", solved, "all", needed.isfinite().all())
        savings += [1 - mean / means[0] for mean in means[1:]]
    saved = statistics.mean(savings)
    report("Iterations saved by cheap functions", f"{saved:.0%}", "20%", saved >= 0.2)


if __name__ == "__main__":
    main()
