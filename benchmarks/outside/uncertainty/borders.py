"""Probabilities of failure at jumps and at the borders of crashes, from 100 runs in tens."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

import gpsample as gs
from benchmarks.outside.uncertainty.statement import Statement

Array = np.ndarray


@dataclass(frozen=True)
class Case:
    """A `simulator` of one array for each of the `inputs`, which gives NaN for a crash.

    It fails where it crashes, or its result is above the `limit`.
    """

    simulator: Callable[..., Array]
    inputs: dict[str, Any]
    limit: float

    def __call__(self, seed: int, quick: bool) -> list[Statement]:
        found = self.study(seed, budget=40 if quick else 100).reliability()
        return [Statement(self.truth, *found.estimate)]

    def study(self, seed: int, budget: int) -> gs.Study:
        """The finished study, with so many runs."""
        space = {name: gs.Random(distribution) for name, distribution in self.inputs.items()}
        study = gs.Study(space, "reliability", constraints=f"y <= {self.limit}", seed=seed)
        with warnings.catch_warnings(action="ignore"):
            while len(study) < budget:
                x = study.ask(10)
                study.tell(x, self.simulator(*x.numpy().T))
        return study

    @cached_property
    def truth(self) -> float:
        """By a million Sobol points of a wider normal distribution, to about 0.3%."""
        width = 1.8
        shares = stats.qmc.Sobol(len(self.inputs), seed=0).random_base2(20)
        scores = (width * stats.norm.ppf(shares)).clip(-7, 7).T
        weights = np.prod(stats.norm.pdf(scores) / stats.norm.pdf(scores, scale=width), axis=0)
        values = [
            distribution.ppf(stats.norm.cdf(score))
            for distribution, score in zip(self.inputs.values(), scores, strict=True)
        ]
        return float(np.mean(weights * ~(self.simulator(*values) <= self.limit)))


def sag(load: Array, strength: Array) -> Array:
    """A part that snaps through once the load reaches its strength."""
    return load / strength + 5 * (load >= strength)


def column(load: Array, modulus: Array, side: Array, length: Array) -> Array:
    """The shortening in mm of a square column, which folds at Euler's load."""
    critical = math.pi**2 * modulus * side**4 / (12 * length**2)
    return load * length / (modulus * side**2) + 20 * (load / critical) * (load >= critical)


def slip(a: Array, b: Array, c: Array) -> Array:
    """A jump that is harmless for low `b`, while the first branch fails for high `b`."""
    return b + 0.1 * c**2 + 3 * (a + 0.3 * c > 2.2)


def flat_crash(a: Array, b: Array, c: Array, d: Array) -> Array:
    """A solver that diverges beyond a plane, long before its result is too high."""
    return np.where(0.7 * a + 0.5 * b - 0.4 * c + 0.3 * d < 3.6, a + np.sin(b) + c * d / 5, np.nan)


def curved_crash(a: Array, b: Array, c: Array) -> Array:
    """One that diverges beyond a paraboloid."""
    return np.where(a + 0.15 * b**2 - 0.2 * c < 2.7, a / 2 + np.cos(b) + c / 4, np.nan)


def jump_and_crash(a: Array, b: Array, c: Array) -> Array:
    """A jump on one side of the nominal point, and about as many crashes on another."""
    y = (a - c) / 4 + 0.05 * b**2 + 6 * (a + 0.5 * b + 0.05 * c**2 > 3.5)
    return np.where(c - 0.5 * a < 3.4, y, np.nan)


def _standard(names: str) -> dict[str, Any]:
    return dict.fromkeys(names, stats.norm())


_COLUMN = {
    "load": stats.gumbel_r(10e3, 700),
    "modulus": stats.lognorm(0.05, scale=210e3),
    "side": stats.norm(18, 0.4),
    "length": stats.norm(1000, 20),
}

CASES: dict[str, Callable[[int, bool], list[Statement]]] = {
    "sag": Case(sag, {"load": stats.norm(80, 5), "strength": stats.norm(100, 5)}, limit=2),
    "buckling column": Case(column, _COLUMN, limit=2),
    "limit within a branch": Case(slip, _standard("abc"), limit=3.5),
    "flat crash": Case(flat_crash, _standard("abcd"), limit=9),
    "curved crash": Case(curved_crash, _standard("abc"), limit=6),
    "jump and crash": Case(jump_and_crash, _standard("abc"), limit=4),
}
