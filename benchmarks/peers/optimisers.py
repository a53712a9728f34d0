"""Other libraries' optimisers behind `ask` and `tell`, with their own defaults."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from gpsample.study.optimisers.ask_tell import AskTell

Array = NDArray[np.float64]
Solver = Callable[[Callable[[Array], float], Array, np.random.Generator], None]


def optuna_gp() -> Any:
    """Optuna's `GPSampler`, which is told that there is no noise."""
    from optuna.samplers import GPSampler

    return partial(GPSampler, deterministic_objective=True)


class Egor:
    """egobox's optimiser, one point at a time."""

    def __init__(self, bounds: Any, seed: int) -> None:
        import egobox

        self.optimiser, self.seed, self.x, self.y = egobox.Egor(np.array(bounds)), seed, [], []

    def ask(self, count: int) -> Array:
        seed = 1000 * self.seed + len(self.x)
        return self.optimiser.suggest(np.array(self.x), np.array(self.y)[:, None], seed=seed)

    def tell(self, x: Array, y: Array) -> None:
        self.x += [*x]
        self.y += [*y]


class Restarting:
    """A solver of the unit cube that calls the function itself, and starts again when it ends.

    It is suspended in each call until the result is told.
    """

    def __init__(self, solve: Solver, centred: bool, bounds: Any, seed: int) -> None:
        from greenlet import greenlet

        self.bounds, random = np.array(bounds).T, np.random.default_rng(seed)

        def objective(point: Array) -> float:
            return self.solver.parent.switch(np.clip(point, 0, 1))

        def forever() -> None:
            start = np.full(len(bounds), 0.5) if centred else random.random(len(bounds))
            while True:
                solve(objective, start, random)
                start = random.random(len(bounds))

        self.solver = greenlet(forever)
        self.point = self.solver.switch()

    def ask(self, count: int) -> Array:
        return self.bounds[0] + self.point * (self.bounds[1] - self.bounds[0])

    def tell(self, x: Array, y: Array) -> None:
        self.point = self.solver.switch(y.item())


def restarting(solve: Solver, centred: bool) -> AskTell:
    """A local solver, which has no use for an initial design."""
    return AskTell(partial(Restarting, solve, centred), initial=False)


def lq_cma(objective: Callable[[Array], float], start: Array, random: Any) -> None:
    """CMA-ES with a linear-quadratic surrogate (Hansen 2019)."""
    with warnings.catch_warnings(action="ignore"):
        import cma

    settings = {"bounds": [0, 1], "seed": int(random.integers(1, 2**31)), "verbose": -9}
    cma.fmin_lq_surr2(objective, start, 0.2, settings)


def direct(objective: Callable[[Array], float], start: Array, random: Any) -> None:
    """SciPy's DIRECT. It draws no random numbers, so each seed trims the cube's faces a little."""
    faces = 0.02 * random.random((2, len(start)))
    optimize.direct(objective, optimize.Bounds(faces[0], 1 - faces[1]))


def bads(objective: Callable[[Array], float], start: Array, random: Any) -> None:
    """PyBADS (Singh and Acerbi 2024), which is told that there is no noise."""
    from pybads import BADS

    options = {"display": "off", "uncertainty_handling": False}
    options |= {"random_seed": int(random.integers(2**31))}
    ends = [0 * start + end for end in (0, 1, 0.05, 0.95)]
    with warnings.catch_warnings(action="ignore"):
        BADS(lambda x: objective(x.ravel()), start, *ends, options=options).optimize()


class Cma:
    """CMA-ES from the centre, with a population of one batch and a step of a fifth of the range."""

    def __init__(self, bounds: Any, seed: int) -> None:
        with warnings.catch_warnings(action="ignore"):
            import cma

        self.low, self.high = np.array(bounds).T
        settings = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9, "popsize": 10}
        self.search = cma.CMAEvolutionStrategy([0.5] * len(bounds), 0.2, settings)

    def ask(self, count: int) -> Array:
        self.asked = self.search.ask(count)
        return self.low + np.array(self.asked) * (self.high - self.low)

    def tell(self, x: Array, y: Array) -> None:
        self.search.tell(self.asked, y.tolist())


def cobyqa(objective: Callable[[Array], float], start: Array, random: Any) -> None:
    """COBYQA (Ragonneau 2022). Its radii are those that it would have on ±5."""
    from cobyqa import minimize  # SciPy's copy holds a lock, which a suspended run would keep

    radii = {"radius_init": 0.1, "radius_final": 1e-7}
    minimize(objective, start, bounds=optimize.Bounds(0 * start, 1 + 0 * start), options=radii)
