"""Finding a Pareto front, one point at a time, judged at BoTorch's reference points."""

from collections.abc import Callable
from functools import partial

import moocore

import gpsample as gs
from suites import pareto_peers
from suites.lockstep import advance
from suites.problems import Array, Run, TradeOff
from suites.scores import Metric
from suites.suite import OURS, Entry, Figures, Split, Suite

PROBLEMS = [
    *map(TradeOff, ["BraninCurrin", "VehicleSafety", "CarSideImpact"]),
    TradeOff("ZDT1", (6,)),
    TradeOff("ZDT3", (4,)),
    TradeOff("DTLZ2", (6, 3)),
    TradeOff("ConstrainedBraninCurrin"),
    TradeOff("C2DTLZ2", (4,)),
]


def fronts(split: Split) -> Suite:
    """Each of our default's studies runs alone, so that its time is that of one study."""
    budget = split.budget(50)
    ours, theirs = partial(_ours, budget=budget), partial(_theirs, budget=budget)
    entries = [
        Entry(OURS, partial(ours, None), together=False),
        Entry("Optuna's GP", partial(theirs, pareto_peers.optuna_gp), "optuna", False, 2),
        Entry("BoTorch", partial(theirs, pareto_peers.qlognehvi), "botorch", False, 1),
        Entry("No reference", partial(ours, None, told=False)),
        Entry("`parego`", partial(ours, "parego")),
        Entry("`sobol`", partial(ours, "sobol"), "gpsample"),
    ]
    metrics = [
        Metric("gap", "Hypervolume gap", tie=0.05, over=OURS),
        Metric("percent", "Median gap in %", each=True),
    ]
    return Suite(f"Trade-offs, {budget} runs", split.runs(PROBLEMS, 5), entries, metrics)


def _ours(strategy: str | None, runs: list[Run], budget: int, told: bool = True) -> list[Figures]:
    found = {}
    for problem in dict.fromkeys(run.problem for run in runs):
        names, own = [f"y{i}" for i in range(problem.objectives)], []
        own += (run for run in runs if run.problem == problem)
        reference = zip(names, problem.test.ref_point.tolist(), strict=True)
        goal = gs.Pareto(names, reference=reference if told else None)
        x = advance(own, goal, strategy, budget, 1).observed.x.numpy()
        found |= {run: _figures(problem, rows) for run, rows in zip(own, x, strict=True)}
    return [found[run] for run in runs]


def _theirs(optimiser: Callable[[Run, int], Array], runs: list[Run], budget: int) -> list[Figures]:
    return [_figures(run.problem, optimiser(run, budget)) for run in runs]


def _figures(problem: TradeOff, x: Array) -> Figures:
    losses, limits = problem.split(x)
    feasible, test = losses.T[(limits <= 0).all(0)], problem.test
    volume = moocore.hypervolume(feasible, ref=test.ref_point.numpy()) if len(feasible) else 0
    return {"gap": test.max_hv - volume, "percent": 100 * (1 - volume / test.max_hv)}
