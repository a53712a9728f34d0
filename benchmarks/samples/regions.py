"""How many samples land in the wanted region, and how much of it they cover."""

import math
from argparse import Namespace

import torch
from torch import Tensor

import gpsample as gs
from benchmarks.common import alone, median, report, run_parts, seeds, shared, spread

LONG_RUN = """
import gpsample as gs
h = gs.problems.get("hartmann6")
gs.run(h, h.space, "near-min:0.5", "qor", budget={}, seed={}, device="{}", vectorized=True)
"""


def hartmann(options: Namespace) -> None:
    """The task of Couckuyt et al. (2013)."""
    names, budget = ["cover", "qor", "qor:spread=false"], 71 if options.quick else 301
    sizes = {"budget": budget, "initial": 51, **shared(options)}
    finals = gs.compare("hartmann6", names, "near-min:0.5", **sizes).finals
    for name in names:
        own = finals[finals.strategy == name]
        report(f"Hartmann6, {name}, share inside", spread(own.share, ".0%"))
        whole = (own.recall >= 0.95).sum()
        report("  seeds with recall of 0.95", f"{whole} of {len(own)}")
        report("  F1", spread(own.f1, ".2f"))


def branin(options: Namespace) -> None:
    """A band, one point at a time."""
    sizes = {"budget": 20 if options.quick else 101, "batch": 1, "initial": 8}
    runs = gs.compare("branin", "qor", "band:20:30", **sizes, **shared(options)).runs
    later = runs[runs.step > 0]
    share = later.y.between(20, 30).groupby(later.seed).mean()
    report("Branin, qor, later samples inside", spread(share, ".0%"))


def memory(options: Namespace) -> None:
    """The peak of a whole process that takes qor to 1,001 samples."""
    budget = 71 if options.quick else 1001
    _, peak = alone(LONG_RUN.format(budget, options.first_seed, options.device))
    report(f"Hartmann6, qor, memory to {budget} samples", f"{peak:.2f} GB")


def volumes(options: Namespace) -> None:
    """How often the stated volume is within two stated stds of that at the true limit."""
    tasks = [
        ("hartmann6", gs.NearMinimum(0.5), 301),
        ("hartmann6", gs.NearMinimum(0.3), 151),
        ("branin", gs.NearMinimum(margin=5), 41),
        ("camelback", gs.NearMinimum(0.5), 61),
        ("mystery", gs.NearMinimum(margin=6), 61),
    ]
    for name, goal, budget in tasks:
        problem, found = gs.problems.get(name), []
        unit = torch.quasirandom.SobolEngine(problem.space.dim, True, 0).draw(2**20).double()
        limit = problem.optimum + goal.within * abs(problem.optimum) + goal.margin
        truth = (problem(problem.space.from_unit(unit)) <= limit).double().mean().item()
        for seed in seeds(options, 10):
            settings = {"budget": 41 if options.quick else budget, "device": options.device}
            study = gs.run(problem, problem.space, goal, seed=seed, vectorized=True, **settings)
            found.append([study.region().volume, study.region().volume_std, study.y.min().item()])
        volume, std, best = torch.tensor(found).T
        held = f"{int(((volume - truth).abs() <= 2 * std).sum())} of {len(found)}"
        stated = f"{median(volume):.2%} ± {median(std):.2%} against {truth:.2%}"
        report(f"{name} in {budget}", f"{held}; {stated}; best {spread(best, '.3f')}")


def _wells(x: Tensor) -> Tensor:
    centres = x.new_tensor([[0.2, 0.2, 0.3, 0.7], [0.8, 0.3, 0.7, 0.2], [0.5, 0.8, 0.3, 0.3]])
    return -(-10 * (x[..., None, :] - centres).square().sum(-1)).exp().sum(-1)


def _himmelblau(x: Tensor) -> Tensor:
    a, b = x.unbind(-1)
    return (a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2


def _ridges(x: Tensor) -> Tensor:
    return (x[..., :3] ** 4 - 16 * x[..., :3] ** 2).sum(-1) / 2 + x[..., 3:].square().sum(-1)


def parts(options: Namespace) -> None:
    """Other regions in several parts."""
    own, below = gs.problems.Problem, lambda high: gs.Band(-math.inf, high)
    tasks = [
        ("Branin, 2-D, 3 parts", "branin", below(3), 61),
        ("Himmelblau, 2-D, 4 parts", own("h", _himmelblau, [(-5, 5)] * 2), below(10), 61),
        ("Wells, 4-D, 3 parts", own("wells", _wells, [(0, 1)] * 4), below(-0.6), 141),
        ("Double wells, 5-D, 8 parts", own("r", _ridges, [(-4, 4)] * 5), below(-75), 251),
        ("Hartmann6 in 20-D, 2 parts", "hartmann6:dim=20", gs.NearMinimum(0.5), 301),
    ]
    for label, problem, goal, budget in tasks:
        sizes = {"budget": 61 if options.quick else budget}
        finals = gs.compare(problem, ["cover", "qor"], goal, **sizes, **shared(options, 10)).finals
        ours, theirs = (finals.recall[finals.strategy == name] for name in ("cover", "qor"))
        measured = f"{spread(ours, '.2f')} against qor's {spread(theirs, '.2f')}"
        report(f"{label}, recall", measured)
        ours, theirs = (finals.fill_distance[finals.strategy == name] for name in ("cover", "qor"))
        report("  fill distance", f"{median(ours):.3f} against {median(theirs):.3f}")


if __name__ == "__main__":
    run_parts(__doc__, hartmann, branin, memory, parts, volumes)
