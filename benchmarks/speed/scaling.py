"""How the time and memory of one cold step grow, each size in turn from its usual value."""

import torch

import gpsample as gs
from benchmarks.common import arguments, measured, report
from gpsample.goals.optimum.goal import Minimize
from gpsample.study.sampler import StudySampler

USUAL = {"samples": 200, "inputs": 10, "candidates": 1024, "seeds": 1}
GROWN = {
    "samples": (600, 2000),
    "inputs": (100, 1000),
    "candidates": (10_240, 102_400),
    "seeds": (32, 320),
}


def step(device: str, samples: int, inputs: int, candidates: int, seeds: int) -> None:
    """Fit Hartmann6 among `inputs` from nothing, and choose one point by EI."""
    problem, numbers = gs.problems.get("hartmann6", dim=inputs), torch.arange(seeds, device=device)
    sampler = StudySampler.of(
        problem.space, Minimize(), f"ei:candidates={candidates // 8}", [], numbers
    )
    x = sampler.stream.uniform(samples, inputs)
    sampler.propose(sampler.rules.observe(x, {"y": problem(x)}), x[:, :0], 1)


def main() -> None:
    options = arguments(__doc__)
    step(options.device, **USUAL)
    cases = [("usual", {}), *((k, {k: v}) for k, values in GROWN.items() for v in values)]
    for name, change in cases[:2] if options.quick else cases:
        _, seconds, peak = measured(step, options.device, **USUAL | change)
        report(f"{change.get(name, USUAL)} {name}", f"{seconds:.2f} s, +{peak:.2f} GB")


if __name__ == "__main__":
    main()
