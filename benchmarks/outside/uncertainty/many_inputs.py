"""Probabilities of failure in 10 to 100 random inputs, most with too few runs to pin them down."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy import stats
from torch import Tensor

import gpsample as gs
from benchmarks.outside.uncertainty.statement import Statement

_RARE = stats.norm.sf(3)


@dataclass(frozen=True)
class Case:
    """An `output` of `dim` like inputs, and the `truth` of the chance that it is over `limit`."""

    output: Callable[[Tensor], Tensor]
    dim: int
    limit: float
    truth: float
    budget: int
    marginal: Any = stats.norm

    def __call__(self, seed: int, quick: bool) -> list[Statement]:
        with warnings.catch_warnings(action="ignore"):
            study = gs.run(
                self.output,
                [gs.Random(self.marginal())] * self.dim,
                gs.Reliability(),
                constraints=gs.Constraint("y", high=self.limit),
                budget=min(self.budget, 30) if quick else self.budget,
                batch=10 if self.dim < 50 else 20,
                seed=seed,
                vectorized=True,
            )
        return [Statement(self.truth, *study.reliability().estimate)]


def _total(x: Tensor) -> Tensor:
    return x.sum(-1)


def _shortfall(x: Tensor) -> Tensor:
    return -x.sum(-1)


def _distance(x: Tensor) -> Tensor:
    return (x + 1).norm(dim=-1)


def _worse_half(x: Tensor) -> Tensor:
    return x[..., ::2].sum(-1).maximum(-x[..., 1::2].sum(-1))


def _bowl(x: Tensor) -> Tensor:
    return x[..., 0] + 0.1 * x[..., 1:].square().sum(-1)


def _sum_case(dim: int, budget: int) -> Case:
    return Case(_total, dim, 3 * math.sqrt(dim), _RARE, budget)


def _bowl_case(dim: int, limit: float, budget: int) -> Case:
    """The truth is by quadrature over the first input, as the squares add up to a χ² variable."""
    truth = stats.norm.expect(lambda first: stats.chi2.sf(10 * (limit - first), dim - 1))
    return Case(_bowl, dim, limit, truth, budget)


CASES: dict[str, Callable[[int, bool], list[Statement]]] = {
    "distance, 10 inputs, 40 runs": Case(
        _distance, 10, math.sqrt(stats.ncx2.isf(_RARE, 10, 10)), _RARE, 40
    ),
    "two ways to fail, 10 inputs, 40 runs": Case(
        _worse_half, 10, 3 * math.sqrt(5), 1 - (1 - _RARE) ** 2, 40
    ),
    "bowl, 10 inputs, 70 runs": _bowl_case(10, 4.0, 70),
    "bowl, 20 inputs, 40 runs": _bowl_case(20, 5.5, 40),
    "sum of exponentials, 20 inputs, 60 runs": Case(
        _shortfall, 20, -8.951, stats.gamma.cdf(8.951, 20), 60, stats.expon
    ),
    "sum, 50 inputs, 120 runs": _sum_case(50, 120),
    "bowl, 50 inputs, 80 runs": _bowl_case(50, 9.5, 80),
    "sum, 100 inputs, 60 runs": _sum_case(100, 60),
    "bowl, 100 inputs, 100 runs": _bowl_case(100, 15.5, 100),
}
