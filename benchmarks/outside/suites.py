"""The outside suites, each as calls of `compare`. Each gives a row per run, and what to show."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from botorch.models import SingleTaskGP
from botorch.test_functions import synthetic
from scipy.stats import qmc
from torch import Tensor, tensor

import gpsample as gs
from benchmarks.centred import centred, centred_uq
from benchmarks.outside.designs import LEAST_SQUARES, quadratic_trials
from benchmarks.outside.problems import (
    all_active,
    aside,
    bordered,
    fronts,
    fronts_in_parts,
    many_basins,
    share_failed,
)
from benchmarks.outside.scores import Metric
from benchmarks.peers import botorch_loops
from benchmarks.peers.models import Smt
from benchmarks.peers.optimisers import (
    Cma,
    Egor,
    bads,
    cobyqa,
    direct,
    lq_cma,
    optuna_gp,
    restarting,
)
from gpsample.bench.problems.problem import Problem
from gpsample.study.optimisers.ask_tell import AskTell

WORK, REPORT = 0, 50  # the first seed of each set
OURS, OPTUNA, HYPERCUBE = "gpsample", "Optuna's GP", "One hypercube"
REGRET = Metric("log_regret", "log₁₀ regret", tie=0.1)
Outcome = tuple[pd.DataFrame, list[Metric]]


@dataclass(frozen=True)
class Bench:
    """Which seeds the suites take, and where. Without a `folder`, the peers are left out."""

    first: int = WORK
    quick: bool = False
    folder: Path | None = None
    executor: Executor | None = None
    default: str | None = None  # what stands in for our default, where that runs alone

    def seeds(self, count: int) -> range:
        """`count` seeds; one in quick mode."""
        return range(self.first, self.first + (1 if self.quick else count))

    def budget(self, samples: int) -> int:
        """That many samples; a few in quick mode."""
        return min(samples, 20) if self.quick else samples

    def ours(
        self, problems: Iterable[Problem], entries: Any, seeds: int, budget: int, **settings: Any
    ) -> pd.DataFrame:
        """The last metrics of each run; on two of the problems in quick mode."""
        some, sizes = [*problems][: 2 if self.quick else None], {"budget": self.budget(budget)}
        settings |= {"seeds": self.seeds(seeds), "executor": self.executor, **sizes}
        return gs.compare(some, entries, **settings).finals

    def peers(self, *given: Any, under: str = "", **settings: Any) -> pd.DataFrame | None:
        """The same, but each run is stored, as these take hours."""
        return self.folder and self.ours(*given, path=self.folder / under, **settings)


def bbob(dim: int, budget: int, seeds: int, bench: Bench, batch: int = 1) -> Outcome:
    """BBOB. The local solvers start from their own points, and take one at a time."""
    local = {
        "egobox": Egor,
        "lq-CMA-ES": restarting(lq_cma, centred=True),
        "COBYQA": restarting(cobyqa, centred=False),
        "COBYQA from the centre": restarting(cobyqa, centred=True),
    }
    peers = {OPTUNA: optuna_gp(), **(local if batch == 1 else {})}
    problems = gs.problems.suite("bbob", dim=dim).values()
    theirs = bench.peers(problems, peers, seeds, budget, batch=batch)
    ours = bench.ours(problems, _named("sobol"), seeds, budget, batch=batch)
    return with_logs(pd.concat([ours, theirs])), [REGRET]


def basins(bench: Bench, alone: bool = False) -> Outcome:
    """Many basins, with 25d runs. A run has missed if it ends no better than the second basin."""
    problems, found = many_basins(bench.first), []
    peers = {"DIRECT": restarting(direct, centred=True), OPTUNA: optuna_gp()}
    peers["PyBADS"] = restarting(bads, centred=False)
    for budget, own in _by(lambda dim: 25 * dim, problems).items():
        found.append(bench.ours(own, {OURS: bench.default} if alone else _named("ei"), 12, budget))
        found += [] if alone else [bench.peers(own, peers, 6, budget, under=str(budget))]
    finals = with_logs(pd.concat(found))
    missed = finals.regret >= finals.problem.map({own.name: own.precision for own in problems})
    share = missed.groupby([finals.problem.to_numpy(), finals.strategy.to_numpy()]).transform(
        "mean"
    )
    metrics = [Metric("missed", "Share missed", tie=0.1), REGRET]
    return finals.assign(lost=missed, missed=share), [
        *metrics,
        Metric("missed", "Share missed", each=True),
    ]


def active(bench: Bench) -> Outcome:
    """50 to 200 inputs that all matter, with 300 runs in tens."""
    problems = all_active(bench.first)
    peers = {"CMA-ES": AskTell(Cma, initial=False)}
    found = [bench.ours(problems, _named("trust-region"), 3, 300, batch=10)]
    found.append(bench.peers(problems, peers, 3, 300, batch=10))
    found.append(bench.peers(problems, {"BoTorch": botorch_loops.Lean}, 1, 300, batch=10))
    finals = pd.concat(found)
    medians = finals.groupby(["problem", "strategy"]).best.median()
    ranks = medians.groupby("problem").rank().rename("rank")
    metrics = [Metric("rank", "Rank of the median"), Metric("best", "Median", each=True)]
    return finals.join(ranks, ["problem", "strategy"]), metrics


def noisy(bench: Bench, alone: bool = False) -> Outcome:
    """The noise is a sixteenth of the way from the minimum to the median: 0.2 on Hartmann6."""
    sizes = {"Branin": [None], "Hartmann": [3, 6], "Levy": [3], "StyblinskiTang": [3]}
    sizes |= {"Ackley": [6], "Griewank": [6], "Rosenbrock": [6]}
    exact = (_botorch(synthetic, name, dim) for name, dims in sizes.items() for dim in dims)
    problems = [replace(p, noise=(_quantile(p, 0.5) - p.optimum) / 16) for p in map(aside, exact)]
    problems.append(replace(centred("shekel:dim=2:noise=0.2"), name="Shekel2"))
    entries = {OURS: bench.default} if alone else _named("ei", "lcb", "nei", "sobol")
    finals = bench.ours(problems, entries, 12, 100, batch=5)
    recommended = Metric("log_recommended", "Of the recommended design")
    return with_logs(finals), [REGRET, recommended, Metric("regret", "Median regret", each=True)]


def constrained(bench: Bench) -> Outcome:
    """BoTorch's engineering problems. A run with nothing feasible counts as 1,000% too high."""
    names = "TensionCompressionString", "PressureVessel", "WeldedBeamSO", "SpeedReducer"
    problems = {name: _botorch(synthetic, name) for name in names}
    theirs = bench.peers(problems.values(), {OPTUNA: optuna_gp()}, 3, 100)
    finals = pd.concat([bench.ours(problems.values(), _named("sobol"), 3, 100), theirs])
    gap = finals.best / finals.problem.map(lambda name: problems[name].optimum) - 1
    metrics = [
        Metric("log_gap", "log₁₀ of the relative gap", tie=0.1),
        Metric("feasible", "Runs that end feasible", sign=-1),
        Metric("percent", "Median % above the best known", each=True),
    ]
    log_gap = np.log10(gap.clip(1e-4, 10))  # the best known values have about five digits
    return finals.assign(percent=100 * gap, log_gap=log_gap, feasible=np.isfinite(gap)), metrics


def failing(bench: Bench) -> Outcome:
    """A bowl whose bottom lies where runs fail, by a flag or by a crash, with 40 runs."""
    problems, settings = bordered(), {"initial": 8, "metrics": {"failed": share_failed}}
    ours = bench.ours(problems, _named("ei"), 6, 40, **settings)
    theirs = bench.peers(problems, {OPTUNA: optuna_gp()}, 2, 40, **settings)
    finals = with_logs(pd.concat([ours, theirs]))
    each = [Metric("log_regret", "Median log₁₀ regret", each=True)]
    each.append(Metric("failed", "Median share that fail", each=True))
    return finals, [REGRET, Metric("failed", "Share that fail"), *each]


def pareto(bench: Bench) -> Outcome:
    """Trade-offs. The peers are slow, and take fewer seeds."""
    problems = fronts()
    theirs = [bench.peers(problems, {OPTUNA: optuna_gp()}, 2, 50)]
    for problem in problems[: 2 if bench.quick else None]:
        theirs.append(bench.peers([problem], {"BoTorch": botorch_loops.for_front(problem)}, 1, 50))
    return _gaps(pd.concat([bench.ours(problems, _named("parego", "sobol"), 5, 50), *theirs]))


def unreferenced(bench: Bench) -> Outcome:
    """The trade-offs of up to three objectives, and those in parts, with no reference point."""
    found, few = [], [problem for problem in fronts() if len(problem.reference) <= 3]
    for problem in [*few, *fronts_in_parts()[:2]][: 2 if bench.quick else None]:
        goal, loop = gs.Pareto(["y", *problem.objectives]), botorch_loops.for_front(problem, False)
        found.append(bench.ours([problem], {OURS: None}, 5, 50, goal=goal))
        found.append(bench.peers([problem], {"BoTorch, no reference": loop}, 1, 50))
    return _gaps(pd.concat(found))


def parts(bench: Bench, alone: bool = False) -> Outcome:
    """Fronts in several parts, with 50 runs."""
    problems = fronts_in_parts()
    ours = bench.ours(problems, {OURS: bench.default} if alone else _named("sobol"), 20, 50)
    theirs = None if alone else bench.peers(problems, {OPTUNA: optuna_gp()}, 3, 50)
    finals, (_, percent) = _gaps(pd.concat([ours, theirs]))
    within = {f"within{gap}": finals.percent <= gap for gap in (5, 10)}
    metrics = [Metric(name, f"Runs within {name[6:]}%", tie=0.1, sign=-1) for name in within]
    return finals.assign(**within), [*metrics, percent]


def _gaps(finals: pd.DataFrame) -> Outcome:
    metrics = [
        Metric("hypervolume_gap", "Hypervolume gap", tie=0.05, over=OURS),
        Metric("percent", "Median gap in %", each=True),
    ]
    gap = finals.hypervolume_gap
    return finals.assign(percent=100 * gap / (gap + finals.hypervolume)), metrics


def approximation(bench: Bench) -> Outcome:
    """Each strategy with its own model, relative to one hypercube of the whole budget."""
    found = []
    for budget, problems in _twenty().items():
        run = partial(bench.ours, problems, seeds=4, budget=budget, goal="approximate", batch=5)
        found += [run(_named("max-variance")), run({HYPERCUBE: None}, initial=bench.budget(budget))]
    rmse = Metric("rmse", "RMSE", tie=0.05, over=HYPERCUBE)
    return pd.concat(found), [rmse, Metric("nad", "Largest error", over=HYPERCUBE)]


def models(bench: Bench) -> Outcome:
    """Models of those same hypercubes."""
    stationary, found = "One stationary kernel", []
    ours = {OURS: None, stationary: gs.Kriging("any", nugget="evident", robust=True)}
    for budget, problems in _twenty().items():
        fixed = {"seeds": 4, "budget": budget, "initial": bench.budget(budget)}
        for name, model in (ours | {"BoTorch": SingleTaskGP, "SMT": Smt()}).items():
            run = bench.ours if name in ours else partial(bench.peers, under=f"{name}-{budget}")
            found.append(run(problems, {name: None}, goal="approximate", surrogate=model, **fixed))
    rmse = Metric("rmse", "RMSE", tie=0.05, over=stationary)
    return pd.concat(found), [rmse, Metric("coverage", "Share in the 95% interval")]


def classical(bench: Bench) -> Outcome:
    """Models of random quadratics with a noise of 1, from classical designs."""
    trials = quadratic_trials(bench.first, 3 if bench.quick else 40)
    rmse = Metric("rmse", "RMSE", tie=0.05, over=LEAST_SQUARES)
    each = [replace(rmse, each=True), Metric("noise", "Median noise found", each=True)]
    return pd.DataFrame(trials), [rmse, *each]


def regions(bench: Bench, alone: bool = False) -> Outcome:
    """The inputs that give the lowest 3% of twelve functions; by the default `alone`, if so."""
    seven = "Franke1+Ishigami+Friedman6D+Borehole+Piston+FourBranch+GenzCornerPeak(4)"
    problems = [*centred_uq(functions=seven).values()]
    for number, dim in {8: 3, 12: 3, 21: 3, 6: 4, 14: 4}.items():
        problems.append(
            gs.problems.get("bbob", dim=dim, functions=number, instance=bench.first + 1)
        )
    found, flexible = [], gs.Kriging("flexible", warp="auto")
    for budget, own in _by(lambda dim: min(30 * dim, 130), map(_lowest, problems)).items():
        run = partial(bench.ours, own, seeds=3, budget=budget, goal="band:-inf:0")
        found.append(run({OURS: bench.default} if alone else _named("qor", "straddle")))
        if not alone:
            found.append(run({"`straddle`, our model": "straddle"}, surrogate=flexible))
            found.append(run({HYPERCUBE: None}, initial=bench.budget(budget)))
    metrics = [Metric("f1", "F1", tie=0.02, sign=-1), Metric("share", "Share inside", sign=-1)]
    return pd.concat(found), metrics


SUITES: dict[str, Callable[[Bench], Outcome]] = {
    "bbob-2": partial(bbob, 2, 40, 2),
    "bbob-5": partial(bbob, 5, 80, 2),
    "bbob-10": partial(bbob, 10, 120, 1),
    "batches": partial(bbob, 5, 120, 2, batch=10),
    **{suite.__name__: suite for suite in (basins, active, noisy, constrained, pareto, parts)},
    **{suite.__name__: suite for suite in (unreferenced, failing, classical)},
    **{suite.__name__: suite for suite in (approximation, models, regions)},
}


def _botorch(module: Any, kind: str, dim: int | None = None) -> Problem:
    test = getattr(module, kind)(*filter(None, [dim]))
    return replace(gs.problems.get(test), name=f"{kind}{dim or ''}")


def _named(*strategies: str) -> dict[str, str | None]:
    """Our default, and then some strategies by name."""
    return {OURS: None} | {f"`{name}`": name for name in strategies}


def with_logs(finals: pd.DataFrame) -> pd.DataFrame:
    """`finals` with the logarithms of the regrets, floored at 1e-8."""
    regrets = finals.reindex(columns=["regret", "recommended_regret"])
    logs = np.log10(regrets.clip(lower=1e-8)).to_numpy()
    return finals.assign(log_regret=logs[:, 0], log_recommended=logs[:, 1])


def _by(budget: Callable[[int], int], problems: Iterable[Problem]) -> dict[int, list[Problem]]:
    """The problems by their budget, which follows from their number of inputs."""
    groups: dict[int, list[Problem]] = {}
    for problem in problems:
        groups.setdefault(budget(problem.space.dim), []).append(problem)
    return groups


def _twenty() -> dict[int, list[Problem]]:
    return _by(lambda dim: max(45, 15 * dim), centred_uq().values())


def _quantile(problem: Problem, share: float) -> float:
    unit = qmc.Sobol(problem.space.dim, rng=0).random_base2(15)
    return problem(problem.space.from_unit(tensor(unit))).quantile(share).item()


def _lowest(problem: Problem) -> Problem:
    """`problem` less its 3% quantile, so that one goal serves them all."""
    return Problem(problem.name, partial(_less, problem, _quantile(problem, 0.03)), problem.space)


def _less(problem: Problem, level: float, x: Tensor) -> Tensor:
    return problem(x) - level
