"""Test problems from their own packages, each as a function of the unit cube.

A problem is only a description, so it can be sent to a worker and can name a cached result.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import qmc

Array = NDArray[np.float64]


class Problem(ABC):
    """A function to minimise, and constraints that hold where they are at most 0."""

    name: str  # runs of the same name are averaged as one problem
    dim: int
    constraints = 0
    objectives = 1  # any after the first follow the constraints among the outputs

    @abstractmethod
    def outputs(self, unit: Array) -> Array:
        """The objective and then the constraints [k, m] at `unit` [m, d], without noise."""

    def __call__(self, unit: Array) -> Array:
        """The objective [m] alone."""
        return self.outputs(unit)[0]


class Run(NamedTuple):
    """A problem, and the seed of whatever is random in solving it."""

    problem: Problem
    seed: int


@dataclass(frozen=True)
class Bbob(Problem):
    """One of the 24 functions of Hansen et al. (2009) on ±5. Its instances shift and rotate it."""

    number: int
    dim: int
    instance: int

    @property
    def name(self) -> str:
        return f"f{self.number} {_bbob(self).meta_data.name}"

    @property
    def optimum(self) -> float:
        return _bbob(self).optimum.y

    def outputs(self, unit: Array) -> Array:
        return np.reshape(_bbob(self)((10 * unit - 5).tolist()), (1, -1))


@dataclass(frozen=True)
class Uq(Problem):
    """A function of uqtestfuns, between the 0.5% and 99.5% quantiles of each input."""

    name: str
    size: int | None = None  # the number of inputs, where that is free

    @property
    def dim(self) -> int:
        return _uq(self).input_dimension

    def outputs(self, unit: Array) -> Array:
        marginals = _uq(self).prob_input.marginals
        low, high = np.array([each.icdf(np.array([0.005, 0.995])) for each in marginals]).T
        return np.reshape(_uq(self)(low + unit * (high - low)), (1, -1))


@dataclass(frozen=True)
class Botorch(Problem):
    """One of BoTorch's synthetic test functions."""

    kind: str
    size: int | None = None

    @property
    def name(self) -> str:
        return f"{self.kind}{self.size or ''}"

    @property
    def dim(self) -> int:
        return _botorch(self).dim

    @property
    def constraints(self) -> int:
        return getattr(_botorch(self), "num_constraints", 0)

    @property
    def optimum(self) -> float:
        return _botorch(self).optimal_value

    def outputs(self, unit: Array) -> Array:
        test = _botorch(self)
        x = test.bounds[0].lerp(test.bounds[1], torch.tensor(unit)).clamp(*test.bounds)
        slack = test.evaluate_slack_true(x).T if self.constraints else x.new_empty(0, len(x))
        return torch.cat([test.evaluate_true(x)[None], -slack]).numpy()


@dataclass(frozen=True)
class TradeOff(Problem):
    """One of BoTorch's problems with several objectives."""

    kind: str
    settings: tuple[int, ...] = ()  # the number of inputs and of objectives, where those are free

    @property
    def name(self) -> str:
        return self.kind

    @property
    def test(self) -> Any:
        return _trade_off(self)

    @property
    def dim(self) -> int:
        return self.test.dim

    @property
    def constraints(self) -> int:
        return getattr(self.test, "num_constraints", 0)

    @property
    def objectives(self) -> int:
        return self.test.num_objectives

    def outputs(self, unit: Array) -> Array:
        losses, limits = self.split(unit)
        return np.concatenate([losses[:1], limits, losses[1:]])

    def split(self, unit: Array) -> tuple[Array, Array]:
        """The objectives [g, m] and the constraints [c, m]."""
        test = self.test
        x = test.bounds[0].lerp(test.bounds[1], torch.tensor(unit)).clamp(*test.bounds)
        slack = test.evaluate_slack_true(x).T if self.constraints else x.new_empty(0, len(x))
        return test.evaluate_true(x).T.numpy(), -slack.numpy()


@cache
def test_points(problem: Problem, power: int = 14) -> tuple[Array, Array]:
    """2ᵖ scrambled Sobol points [m, d], the same for every run, and the objective [m] there."""
    unit = qmc.Sobol(problem.dim, rng=0).random_base2(power)
    return unit, problem(unit)


@cache
def _bbob(problem: Bbob) -> Any:
    import ioh

    return ioh.get_problem(problem.number, problem.instance, problem.dim)


@cache
def _uq(problem: Uq) -> Any:
    import uqtestfuns

    return getattr(uqtestfuns, problem.name)(*filter(None, [problem.size]))


@cache
def _botorch(problem: Botorch) -> Any:
    from botorch.test_functions import synthetic

    return getattr(synthetic, problem.kind)(*filter(None, [problem.size]))


@cache
def _trade_off(problem: TradeOff) -> Any:
    from botorch.test_functions import multi_objective

    return getattr(multi_objective, problem.kind)(*problem.settings)
