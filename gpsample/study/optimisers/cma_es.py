"""CMA-ES (Hansen and Ostermeier 2001) from its authors' package, behind `ask` and `tell`."""

import math
import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU, InputError, options
from gpsample.core.errors import optional_package
from gpsample.space.space import Space
from gpsample.study.optimisers.ask_tell import AskTell

_SAME_POINT = 1e-9  # in the unit cube


def cma_es(sigma: float = 0.2, population: int | None = None) -> AskTell:
    """CMA-ES, from the package cma. It starts at a random point, and again when it converges.

    Args:
        sigma: The first step size, as a share of each range.
        population: By default 4 + ⌊3 ln d⌋, rounded up to whole batches.
    """
    if not 0 < options.real(sigma, "sigma") <= 1:
        raise InputError(f"sigma is a share of each range, above 0 and at most 1, not {sigma}.")
    if population is not None:
        options.whole(population, "population", least=3)
    _package()
    return AskTell(partial(CmaEs, sigma=sigma, population=population), initial=False)


class CmaEs:
    """Hands out generations point by point, and takes the results in the order that they come.

    Nothing is drawn until `ask`, so a resumed study goes through the same generations again.
    """

    def __init__(
        self, space: Space, seed: int, objectives: int, sigma: float, population: int | None
    ) -> None:
        if objectives > 1:
            raise InputError("CMA-ES seeks the optimum of one output, and not a front.")
        self.space = space
        self.dim = len(space.axes)
        self.sigma = sigma
        self.population = population
        self.random = np.random.default_rng(seed)
        self.search: Any = None
        self.generation: list[NDArray[np.float64]] = []  # as it was drawn
        self.untold: list[tuple[NDArray[np.float64], float, float]] = []  # x, y and violation
        self.running: list[NDArray[np.float64]] = []

    def keep_running(self, x: Tensor) -> None:
        """Note the points `x` [p, d] whose results are still to come."""
        self.running = list(self._in_cube(x))

    def tell(self, x: Any, y: Any, constraints: Any = None) -> None:
        """Take the results `y` [n] at `x` [n, d], and any `constraints` [n, c] on them."""
        violation = np.zeros(len(y)) if constraints is None else constraints.clip(0).sum(-1)
        self.untold += zip(self._in_cube(x), y, violation, strict=True)

    def ask(self, count: int) -> Tensor:
        """Return the next `count` points [count, d] of this generation, which grows if need be."""
        with warnings.catch_warnings(action="ignore"):
            if self.search is None:
                usual = 4 + math.floor(3 * math.log(self.dim))
                self.population = self.population or count * math.ceil(usual / count)
                self._restart()
            while len(self.untold) >= self.search.popsize:
                self._advance()
            taken = self._places_of([x for x, _, _ in self.untold] + self.running)
            unused = [x for place, x in enumerate(self.generation) if place not in taken]
            while len(unused) < count:
                unused += self.search.ask(1)
                self.generation.append(unused[-1])
        return self.space.from_unit(self._as_run(unused[:count]))

    def _restart(self) -> None:
        settings: dict[str, Any] = {
            "bounds": [0, 1],
            "popsize": self.population,
            "randn": lambda *shape: self.random.standard_normal(shape),
            "seed": math.nan,  # which leaves NumPy's global generator alone
            "verbose": -9,
            "signals_filename": "",
        }
        start = self.random.uniform(size=max(self.dim, 2))  # the package needs two inputs
        self.search = _package().CMAEvolutionStrategy(start, self.sigma, settings)
        self.generation = self.search.ask()

    def _advance(self) -> None:
        """Tell the package one generation's results, and draw the next."""
        size = self.search.popsize
        x, y, violation = (np.array(column) for column in zip(*self.untold[:size], strict=True))
        del self.untold[:size]
        drawn = [
            np.resize(point, self.search.N) if place is None else self.generation[place]
            for point, place in zip(x, self._places_of(list(x)), strict=True)
        ]
        self.search.tell(drawn, _fitness(y, violation).tolist())
        if self.search.stop():
            self._restart()
        else:
            self.generation = self.search.ask()

    def _as_run(self, drawn: list[NDArray[np.float64]]) -> Tensor:
        """The points [m, d] of the cube that are run for those `drawn`."""
        return self.space.snap(torch.tensor(np.array(drawn)[:, : self.dim], device=CPU))

    def _in_cube(self, x: Any) -> NDArray[np.float64]:
        return self.space.to_unit(torch.as_tensor(x, device=CPU)).clamp(0, 1).numpy()

    def _places_of(self, runs: list[NDArray[np.float64]]) -> list[int | None]:
        """Each run's own place in the generation; None if it is not of this one."""
        drawn = self._as_run(self.generation).numpy()
        places: list[int | None] = []
        for run in runs:
            matches = np.flatnonzero(np.abs(drawn - run).max(-1) <= _SAME_POINT).tolist()
            places.append(next((place for place in matches if place not in places), None))
        return places


def _fitness(y: NDArray[np.float64], violation: NDArray[np.float64]) -> NDArray[np.float64]:
    """Values [n] that rank the feasible runs first, then the others, and last those that failed."""
    has_failed = ~np.isfinite(y + violation)
    worst = y[~has_failed].max(initial=0)
    fitness = np.where(violation > 0, worst + violation, y)
    return np.where(has_failed, 2 * np.abs(fitness[~has_failed]).max(initial=0) + 1, fitness)


def _package() -> Any:
    with warnings.catch_warnings(action="ignore"):  # that it cannot plot
        return optional_package("cma", "suites")
