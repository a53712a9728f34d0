"""Other libraries' optimisers, with their own defaults. Each gives the points [n, d] that it tried.

They are told that the function has no noise, where they can be.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import optimize

import release
from suites.problems import Array, Run

Objective = Callable[[Array], float]


def optuna_gp(run: Run, budget: int, batch: int) -> Array:
    """Optuna's `GPSampler`, which is asked for a whole batch before it is told any of it."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=run.seed, deterministic_objective=True)
    study, tried = optuna.create_study(sampler=sampler), []
    while left := budget - len(tried):
        trials = [study.ask() for _ in range(min(batch, left))]
        x = [[t.suggest_float(f"x{i}", 0, 1) for i in range(run.problem.dim)] for t in trials]
        for trial, (value, *limits) in zip(trials, run.problem.outputs(np.array(x)).T, strict=True):
            for index, limit in enumerate(limits):
                trial.set_constraint(f"g{index}", float(limit))
            study.tell(trial, float(value))
        tried += x
    return np.array(tried)


def egor(run: Run, budget: int, batch: int) -> Array:
    """egobox's optimiser. It starts afresh if it stops early."""
    import egobox

    tried: list[Array] = []
    objective, random = _recording(run, tried), np.random.default_rng(run.seed)
    # An exception cannot pass through its compiled loop, so it gets a count of steps that ends it.
    while (left := budget - len(tried)) > 0:
        egobox.Egor([[0.0, 1.0]] * run.problem.dim).minimize(
            lambda points: np.array([[objective(point)] for point in points]),
            max_iters=max(left - run.problem.dim - 1, 1),
            seed=int(random.integers(2**31)),
        )
    return np.array(tried[:budget])


def lq_cma(run: Run, budget: int, batch: int) -> Array:
    """CMA-ES with a linear-quadratic surrogate (Hansen 2019), from the centre."""
    import cma

    def solve(objective: Objective, random: np.random.Generator, first: bool) -> None:
        settings = {"bounds": [0, 1], "seed": int(random.integers(1, 2**31)), "verbose": -9}
        start = np.full(run.problem.dim, 0.5) if first else random.random(run.problem.dim)
        cma.fmin_lq_surr2(objective, start, 0.2, settings)

    return _with_restarts(solve, run, budget)


def cobyqa(run: Run, budget: int, batch: int, centred: bool = False) -> Array:
    """SciPy's COBYQA from random points, or first from the centre. Its radii are those for ±5."""

    def solve(objective: Objective, random: np.random.Generator, first: bool) -> None:
        dim, radii = run.problem.dim, {"initial_tr_radius": 0.1, "final_tr_radius": 1e-7}
        start = np.full(dim, 0.5) if first and centred else random.random(dim)
        optimize.minimize(objective, start, method="COBYQA", bounds=[(0, 1)] * dim, options=radii)

    return _with_restarts(solve, run, budget)


def released(run: Run, budget: int, batch: int) -> Array:
    """The default of our own first release."""
    return release.call(_default, run, budget, batch)


def _default(run: Run, budget: int, batch: int) -> Array:
    import gpsample as gs

    cube, settings = [(0, 1)] * run.problem.dim, {"seed": run.seed, "vectorized": True}
    study = gs.run(
        lambda x: run.problem(x.numpy()), cube, "min", budget=budget, batch=batch, **settings
    )
    return study.x.numpy()


class _SpentError(Exception):
    """Ends an optimiser that has used the budget."""


def _recording(run: Run, tried: list[Array], most: float = np.inf) -> Objective:
    def objective(point: Array) -> float:
        if len(tried) >= most:
            raise _SpentError
        tried.append(np.clip(point, 0, 1))
        return run.problem(tried[-1][None]).item()

    return objective


def _with_restarts(solve: Callable[..., None], run: Run, budget: int) -> Array:
    tried: list[Array] = []
    random = np.random.default_rng(run.seed)
    with contextlib.suppress(_SpentError):
        while True:
            solve(_recording(run, tried, budget), random, not tried)
    return np.array(tried)
