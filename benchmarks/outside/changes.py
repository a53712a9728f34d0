"""The suites of related studies, conditional inputs and angles."""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

import gpsample as gs
from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome
from benchmarks.outside.trees import TREES
from benchmarks.peers.transfer import by_optuna, multi_task
from gpsample.bench.problems.problem import Problem

_PROBLEMS = "branin", "hartmann3", "hartmann6", "constrained-mystery", "three-hump"
COLD, PEER = "From cold", "BoTorch's MultiTaskGP"
_Outputs = Callable[[Tensor], dict[str, Tensor]]  # of points of the cube


def related(bench: Bench) -> Outcome:
    """The runs to come within 1% of the optimum, after max(30, 12d) runs of a variant."""
    rows = []
    for name in _PROBLEMS[: 1 if bench.quick else None]:
        problem = gs.problems.get(name)
        budget, dim = bench.budget(100 if problem.space.dim > 3 else 60), problem.space.dim
        for seed in bench.seeds(5):
            cold = len(_ours(problem, None, budget, seed))
            for kind, function, goal in _variants(problem, seed):
                settings = {"constraints": problem.constraints, "vectorized": True, "batch": 2}
                size = {"budget": bench.budget(max(30, 12 * dim)), "seed": seed + 1000}
                old = gs.run(
                    partial(_in_units, problem, function), problem.space, goal, **settings, **size
                )
                study = _ours(problem, old, budget, seed)
                rows += [(kind, COLD, name, seed, cold), (kind, OURS, name, seed, len(study))]
                helps = kind in ("Rescaled", "Negated", "Shifted")
                if bench.folder and helps and dim <= 3 and seed in bench.seeds(2):
                    rows.append((kind, "Ours on its cases", name, seed, len(study)))
                    rows.append((kind, PEER, name, seed, _peer(problem, old, study.x[:3], budget)))
    finals = pd.DataFrame(rows, columns=["problem", "strategy", "function", "seed", "runs"])
    finals = finals.sort_values("strategy", key=lambda own: own != OURS, kind="stable")
    keys = [finals.problem, finals.function, finals.seed]
    paired = finals.runs / finals.runs.where(finals.strategy == COLD).groupby(keys).transform("max")
    mean = np.log(paired).groupby([finals.problem, finals.strategy]).transform("mean")
    finals["share"] = np.exp(mean)
    finals["overall"] = finals.share.where(finals.strategy.isin([OURS, COLD]))  # ran every case
    label = "Runs, relative"
    return finals, [Metric("overall", label, 0.1, over=COLD), Metric("share", label, each=True)]


def conditional(bench: Bench) -> Outcome:
    """The regret after 60 runs. Where no optimum is known, it is from the best of all the runs."""
    rows, budget = [], bench.budget(60)
    for name, (function, space, least) in [*TREES.items()][: 1 if bench.quick else None]:
        found = []
        for seed in bench.seeds(7):
            study = gs.run(function, space, "min", budget=budget, seed=seed)
            runs = {OURS: [*zip(map(study.space.point, study.x), study.y.tolist(), strict=True)]}
            for label, sampler in (("Optuna's TPE", "tpe"), ("Optuna's GP", "gp")) * bool(
                bench.folder
            ):
                runs[label] = by_optuna(function, space, sampler, budget, seed)
            for label, own in runs.items():
                repeats = len(own) - len({str(point) for point, _ in own})
                found.append((label, min(y for _, y in own), repeats))
        least = min(best for _, best, _ in found) if least is None else least
        rows += [(name, label, max(best - least, 0), repeats) for label, best, repeats in found]
    finals = pd.DataFrame(rows, columns=["problem", "strategy", "regret", "repeats"])
    metrics = [Metric("log", "log₁₀ regret", 0.1), Metric("repeats", "Repeated runs")]
    finals["log"] = np.log10(finals.regret.clip(lower=1e-4))
    return finals, [*metrics, Metric("regret", "Median regret", each=True)]


def angles(bench: Bench) -> Outcome:
    """The regret of four coupled angles after 50 runs, floored at 1e-10."""
    rows = []
    for place, centre in ("At the seam", 0.0), ("In mid-range", math.pi):
        for seed in bench.seeds(5):
            best = centre + np.random.default_rng(seed).uniform(-0.05, 0.05, 4)
            for label, periodic in (OURS, True), ("Not declared periodic", False):
                space = [gs.Real(0, 2 * math.pi, periodic=periodic)] * 4
                study = gs.run(
                    partial(_coupled, best), space, "min", budget=bench.budget(50), seed=seed
                )
                rows.append((place, label, math.log10(max(study.y.min().item(), 1e-10))))
    metrics = [Metric("regret", "log₁₀ regret", 0.1), Metric("regret", "Median", each=True)]
    return pd.DataFrame(rows, columns=["problem", "strategy", "regret"]), metrics


SUITES = {"related": related, "conditional": conditional, "angles": angles}


def _coupled(best: np.ndarray, x: np.ndarray) -> float:
    off = x - best
    return (1 - np.cos([*off, off[0] - off[1], off[2] + off[3]])) @ [1, 1, 1, 1, 0.3, 0.2]


def _variants(problem: Problem, seed: int) -> Iterator[tuple[str, _Outputs, str]]:
    """Each kind of source, its outputs, and its own goal."""
    rng, dim = np.random.default_rng(seed), problem.space.dim
    shift, waves = (
        torch.tensor(own) for own in (rng.choice([-0.05, 0.05], dim), rng.normal(0, 3, (dim, 3)))
    )

    def scaled(unit: Tensor, scale: float, level: float) -> dict[str, Tensor]:
        found = problem.exactly(problem.space.beyond(unit))
        return {k: scale * y + level if k == "y" else abs(scale) * y for k, y in found.items()}

    def unrelated(unit: Tensor) -> dict[str, Tensor]:
        return {k: (unit @ waves + i).sin().sum(-1) for i, k in enumerate(problem.functions)}

    yield "Rescaled", lambda unit: scaled(unit, 3, 5), "min:y"
    yield "Negated", lambda unit: scaled(unit, -1, 0), "max:y"
    yield "Shifted", lambda unit: scaled(unit + shift, 2, 1), "min:y"
    yield "Unrelated", unrelated, "min:y"
    yield "Misleading", lambda unit: scaled(1 - 0.9 * unit, 1, 0), "min:y"


def _in_units(problem: Problem, function: _Outputs, x: Tensor) -> dict[str, Tensor]:
    return function(problem.space.to_unit(x))


def _target(problem: Problem) -> float:
    return problem.optimum + 0.01 * (abs(problem.optimum) or 1)


def _ours(problem: Problem, old: gs.Study | None, budget: int, seed: int) -> gs.Study:
    study = gs.Study(
        problem.space, "min:y", constraints=problem.constraints, seed=seed, related=old
    )
    while len(study) < budget and not (study.y[study.feasible] <= _target(problem)).any():
        study.tell(x := study.ask(), problem.exactly(x))
    return study


def _peer(problem: Problem, old: gs.Study, first: Tensor, budget: int) -> int:
    """It starts from our own `first` points, and knows whether the source was maximised."""
    names, x = [*problem.functions], problem.space.to_unit(first)
    old_y = torch.stack([old.goal.loss(old.y), *map(old.values, names[1:])], -1)
    torch.manual_seed(0)
    while True:
        y = torch.stack([*problem.exactly(problem.space.from_unit(x)).values()], -1)
        if len(x) >= budget or ((y[:, 0] <= _target(problem)) & (y[:, 1:] <= 0).all(-1)).any():
            return len(x)
        with warnings.catch_warnings(action="ignore"):
            x = torch.cat([x, multi_task(problem.space.to_unit(old.x), old_y, x, y)])
