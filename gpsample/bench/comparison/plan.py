"""What a comparison is to run: the settings that all its runs share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.bench.comparison.own_metrics import OwnMetric
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits, unknown
from gpsample.core.devices import work_of
from gpsample.engine.adapters.catalogue import true_model
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.goal import Goal
from gpsample.engine.gp.data.derivatives import MOST_DERIVATIVES
from gpsample.goals.optimum.goal import Minimize
from gpsample.goals.pareto.goal import Pareto
from gpsample.outputs.derived import Derived
from gpsample.space.constraints import Constraint
from gpsample.study.initial import Initial, check_cost, default_design, initial_points
from gpsample.study.sampler import StudySampler
from gpsample.study.strategies import StrategyLike


@dataclass(frozen=True)
class Plan:
    """The settings that all runs share. `compare` documents them."""

    goal: Goal
    budget: int
    batch: int
    initial: Initial
    cheap: bool | tuple[str, ...]
    surrogate: Any
    refit: int | None
    metric: str | None
    target: float | None
    until_target: bool
    radius: float
    gradients: bool = False
    metrics: tuple[OwnMetric, ...] = ()
    derived: Derived | None = None

    def on(self, problem: Problem) -> "Plan":
        """The plan for one problem. To minimise several objectives is to find their front."""
        if isinstance(self.surrogate, str) and self.surrogate == "true":
            return replace(self, surrogate=true_model(problem)).on(problem)
        if not (problem.objectives and self.goal == Minimize()):
            return self
        return replace(self, goal=Pareto(["y", *problem.objectives], reference=problem.reference))

    def check_outputs(self, problem: Problem) -> None:
        """Refuse a goal that names an output which the problem lacks."""
        known = [*problem.functions, *self.all_derived.functions]
        for name in (name for name in self.goal.outputs if name not in known):
            raise unknown(f"output of {problem.name}", name, known)

    @property
    def all_derived(self) -> Derived:
        """The user's derived numbers, and the goal's."""
        return (self.derived or Derived()).with_those_of(self.goal)

    def sampler(self, problem: Problem, strategy: StrategyLike, seeds: Tensor) -> StudySampler:
        """The sampler of `seeds` [b], as in a `Study`."""
        cheap, goal = [*problem.limits] if self.cheap is True else self.cheap or (), self.goal
        if "objective" in cheap and isinstance(goal, OptimumGoal):
            goal = type(goal)(problem.function, output="y")
        elif strays := {*cheap} - {*problem.limits}:
            raise unknown(f"cheap function of {problem.name}", min(strays), problem.limits)
        constraints = [
            Constraint(g, high=0, name=name) if name in cheap else Constraint(name, high=0)
            for name, g in problem.limits.items()
        ]
        return StudySampler.of(
            problem.space,
            goal,
            strategy,
            constraints,
            seeds,
            surrogate=self.surrogate,
            refit=self.refit,
            candidates=problem.candidates,
            derived=self.derived,
        )

    def start(
        self, problem: Problem, strategy: StrategyLike, seeds: Tensor
    ) -> tuple[StudySampler, Tensor]:
        """The sampler of `seeds` [b], and their initial design [b, n, d]."""
        sampler = self.sampler(problem, strategy, seeds)
        if problem.candidates is not None and self.budget > (size := sampler.allowed.size):
            raise InputError(f"{problem.name} has only {size:,} points to run; lower the budget.")
        if sampler.strategy.needs_model and not self.until_target:
            sampler.check_size(len(problem.functions), self.budget, self.gradients)
        initial = self.initial
        if initial is None:
            own = self.budget, self.gradients, self.batch
            initial = default_design(sampler.goal, problem.space, *own)
        x = initial_points(initial, sampler.allowed, sampler.stream)
        if x.shape[1] == 0:
            raise InputError("The initial design has 0 points; a comparison needs at least one.")
        check_cost(x[0], problem.space, self.budget)
        if self.gradients:
            sampler.check_gradients()
        return sampler, x if sampler.strategy.takes_design else x[:, :0]

    def work(self, problems: Iterable[Problem], runs: int) -> float:
        """The `work_of` a step at the end, with so many `runs` in a batch."""
        return max(
            work_of(runs * len(own.functions), self.budget, own.space.dim) for own in problems
        )

    def seeds_at_once(self, problem: Problem, memory: float) -> int:
        """How many seeds fit in `memory` bytes, going by the largest tensors of a step."""
        n, dim, outputs = self.budget, problem.space.dim, len(problem.functions)
        candidates = max(4096, 100 * n if dim <= 20 else 0)
        n = math.ceil(n / max(problem.space.costs[0], 0.2))  # cheap runs seldom take all the budget
        n += min(n * dim, MOST_DERIVATIVES) * self.gradients
        candidates += 0 if problem.candidates is None else len(problem.candidates)
        numbers = outputs * (12 * n * n + 6 * 2048 * (n + dim)) + 6 * candidates * dim
        return max(1, int(memory // (8 * numbers)))


def free_memory(device: torch.device) -> float:
    """The bytes that a comparison may use by default."""
    return min(limits.available(device) / 2, math.inf if device.type == "cuda" else 1.5e9)
