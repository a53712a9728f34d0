"""Finding a minimum: one point at a time, in batches, under noise and under constraints."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import release
from suites import optimisers
from suites.lockstep import advance
from suites.problems import Array, Bbob, Botorch, Problem, Run, test_points
from suites.scores import Metric
from suites.suite import OURS, Entry, Figures, Split, Suite

REGRET = Metric("log_regret", "log₁₀ regret", tie=0.1)
PEERS = {
    "Optuna's GP": (optimisers.optuna_gp, "optuna"),
    "egobox": (optimisers.egor, "egobox"),
    "lq-CMA-ES": (optimisers.lq_cma, "cma"),
    "COBYQA": (optimisers.cobyqa, "scipy"),
    "COBYQA from the centre": (partial(optimisers.cobyqa, centred=True), "scipy"),
    release.NAME: (optimisers.released, "torch"),
}
NOISY = [
    Botorch("Branin"),
    Botorch("Hartmann", 3),
    Botorch("Hartmann", 6),
    *(Botorch(name, 3) for name in ("Levy", "StyblinskiTang")),
    *(Botorch(name, 6) for name in ("Ackley", "Griewank", "Rosenbrock")),
]
ENGINEERING = ["TensionCompressionString", "PressureVessel", "WeldedBeamSO", "SpeedReducer"]


def bbob(dim: int, budget: int, instances: int, split: Split) -> Suite:
    """BBOB, one point at a time."""
    budget = split.budget(budget)
    entries = _entries(["sobol"], [*PEERS], budget, 1)
    title = f"BBOB in {dim} inputs, {budget} runs"
    return Suite(title, _bbob_runs(dim, instances, split), entries, [REGRET])


def batches(split: Split, instances: int = 2) -> Suite:
    """BBOB, ten points at a time."""
    budget = split.budget(120)
    entries = _entries(["sobol"], ["Optuna's GP", release.NAME], budget, 10)
    title = f"BBOB in 5 inputs, {budget} runs in batches of 10"
    return Suite(title, _bbob_runs(5, instances, split), entries, [REGRET])


def noisy(split: Split) -> Suite:
    """The regret is that of the true value, at the sample that looks best."""
    budget = split.budget(100)
    entries = _entries(["ei", "lcb", "sobol"], [], budget, 5, noise=_noise)
    metrics = [REGRET, Metric("regret", "Median regret", each=True)]
    title = f"Noisy functions, {budget} runs in batches of 5"
    return Suite(title, split.runs(NOISY, 12), entries, metrics)


def constrained(split: Split) -> Suite:
    """BoTorch's engineering problems. A run with nothing feasible counts as 1,000% too high."""
    budget = split.budget(100)
    metrics = [
        Metric("log_gap", "log₁₀ of the relative gap", tie=0.1),
        Metric("feasible", "Runs that end feasible", sign=-1),
        Metric("percent", "Median % above the best known", each=True),
    ]
    entries = _entries(["sobol"], ["Optuna's GP"], budget, 1)
    title = f"Constrained engineering problems, {budget} runs"
    return Suite(title, split.runs(map(Botorch, ENGINEERING), 3), entries, metrics)


def _bbob_runs(dim: int, instances: int, split: Split) -> list[Run]:
    return [
        Run(Bbob(number, dim, instance), 1000 * instance + number)
        for number in split.some(range(1, 25))
        for instance in split.numbers(instances)
    ]


def _noise(problem: Any) -> float:
    """A sixteenth of the way from the minimum to the median: 0.2 on Hartmann6."""
    return (np.median(test_points(problem, 12)[1]) - problem.optimum) / 16


def _entries(
    strategies: list[str], peers: list[str], budget: int, batch: int, **settings: Any
) -> list[Entry]:
    ours = partial(_ours, budget=budget, batch=batch, **settings)
    return [
        Entry(OURS, partial(ours, None)),
        *(
            Entry(name, partial(_theirs, PEERS[name][0], budget, batch), PEERS[name][1], False)
            for name in peers
        ),
        *(Entry(f"`{name}`", partial(ours, name), "gpsample") for name in strategies),
    ]


def _ours(strategy: str | None, runs: list[Run], **settings: Any) -> list[Figures]:
    x, outputs, _ = advance(runs, "min", strategy, **settings).observed
    return [
        _figures(run.problem, *own)
        for run, *own in zip(runs, x.numpy(), outputs[0].numpy(), strict=True)
    ]


def _theirs(
    optimiser: Callable[[Run, int, int], Array], budget: int, batch: int, runs: list[Run]
) -> list[Figures]:
    tried = [(run.problem, optimiser(run, budget, batch)) for run in runs]
    return [_figures(problem, x, problem(x)) for problem, x in tried]


def _figures(problem: Problem, x: Array, seen: Array) -> Figures:
    """Of the feasible one of `x` [n, d] whose output looked best."""
    truth, *limits = problem.outputs(x)
    looks = np.where(np.all(np.array(limits) <= 0, 0), seen, np.inf)
    feasible = np.isfinite(looks).any()
    regret = truth[np.nanargmin(looks)] - problem.optimum if feasible else np.inf
    if not problem.constraints:
        return {"regret": regret, "log_regret": np.log10(max(regret, 1e-8))}
    gap = regret / problem.optimum
    # The best known values have about five digits.
    return {"percent": 100 * gap, "log_gap": np.log10(np.clip(gap, 1e-4, 10)), "feasible": feasible}
