"""The suite of functions with one jump, approximated with and without branches."""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import gpsample as gs
from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome

SMOOTH = "Without branches"
_BORDERS = ("plane", "sphere", "wave")


class Smooth(gs.Kriging):
    """Kriging that takes every function to be continuous."""

    def fit(self, *given: Any, **named: Any) -> gs.KrigingModel:
        return super().fit(*given, **named | {"jumps": False})


_WITHOUT_BRANCHES = Smooth("flexible", warp="auto", nugget="evident", robust=True)  # else our own


@dataclass(frozen=True)
class Jumping:
    """Random waves of std 1 on the unit cube, which rise by about `size` beyond a `border`."""

    dim: int
    border: str
    size: float
    seed: int

    def __call__(self, x: Any) -> np.ndarray:
        x = np.asarray(x)
        return self._waves(x, 0, 3) + self.beyond(x) * self.size * (1 + self._waves(x, 1, 2) / 5)

    def beyond(self, x: np.ndarray) -> np.ndarray:
        """Which of the points lie beyond the border. That is 15% to 50% of the cube."""
        return self._height(x) < self._threshold

    @cached_property
    def _threshold(self) -> float:
        random = np.random.default_rng([self.seed, self.dim, 3])
        return np.quantile(self._height(random.random((5000, self.dim))), random.uniform(0.15, 0.5))

    def _height(self, x: np.ndarray) -> np.ndarray:
        random = np.random.default_rng([self.seed, self.dim, 4])
        if self.border == "plane":
            return x @ random.normal(size=self.dim)
        if self.border == "sphere":
            return np.linalg.norm(x - random.uniform(0.2, 0.8, self.dim), axis=-1)
        return self._waves(x, 2, 1.5)

    def _waves(self, x: np.ndarray, number: int, frequency: float) -> np.ndarray:
        random = np.random.default_rng([self.seed, self.dim, number])
        directions = random.normal(0, frequency / math.sqrt(self.dim), (self.dim, 12))
        return np.cos(x @ directions + random.uniform(0, 2 * math.pi, 12)).sum(-1) / math.sqrt(6)


def error_away_from_border(surrogate: gs.Kriging | None, budget: int, function: Jumping) -> float:
    """The RMSE after a study, on the half of the cube that is farthest from the border."""
    space = [(0, 1)] * function.dim
    settings = {"surrogate": surrogate, "seed": function.seed, "vectorized": True, "batch": 10}
    study = gs.run(function, space, "approximate", budget=budget, **settings)
    x = np.random.default_rng(0).random((4000, function.dim))
    beyond = function.beyond(x)
    distance = np.where(beyond, KDTree(x[~beyond]).query(x)[0], KDTree(x[beyond]).query(x)[0])
    far = x[distance > np.median(distance)]
    return float(np.sqrt(np.mean((study.model.predict_mean(far).numpy() - function(far)) ** 2)))


def jumps(bench: Bench) -> Outcome:
    """100 runs in tens, in two to four inputs, with a jump of two or of eight stds."""
    surrogates = {OURS: None, SMOOTH: _WITHOUT_BRANCHES}
    functions = [
        Jumping(dim, border, size, seed)
        for dim in ((2,) if bench.quick else (2, 3, 4))
        for border in _BORDERS
        for seed, size in zip(bench.seeds(4), (2, 8, 2, 8), strict=False)
    ]
    spread = map if bench.executor is None else bench.executor.map
    rows = []
    for name, surrogate in surrogates.items():
        errors = spread(partial(error_away_from_border, surrogate, bench.budget(100)), functions)
        for function, error in zip(functions, errors, strict=True):
            rows.append((f"A {function.border} in {function.dim} inputs", name, error))
    metrics = [
        Metric("rmse", "RMSE away from the border", 0.1, over=SMOOTH),
        Metric("rmse", "Median RMSE, relative", over=SMOOTH, each=True),
    ]
    return pd.DataFrame(rows, columns=["problem", "strategy", "rmse"]), metrics


SUITES = {"jumps": jumps}
