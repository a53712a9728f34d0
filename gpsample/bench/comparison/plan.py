"""What a comparison is to run: the settings that all its runs share."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.bench.comparison.describing import describe
from gpsample.bench.comparison.stated_goal import StatedGoal
from gpsample.bench.comparison.user_metrics import UserMetric
from gpsample.bench.problems.hundreds import away_from_optimum
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits, options, unknown
from gpsample.core.devices import work_of
from gpsample.engine.adapters.catalogue import true_model
from gpsample.engine.extremum import OptimumGoal
from gpsample.engine.goal import Goal
from gpsample.engine.gp.data.derivatives import MOST_DERIVATIVES
from gpsample.outputs.derived import Derived
from gpsample.space.constraints import Constraint
from gpsample.study.initial import Initial, check_cost, default_design, initial_points
from gpsample.study.sampler import StudySampler
from gpsample.study.strategies import StrategyLike

_MOST_CPU_BYTES = 1.5e9  # that a comparison takes by default
_LEAST_MEAN_COST = 0.2  # of a run, since cheap runs seldom take all the budget


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The settings that all runs share. `compare` documents them, and a folder keeps the names."""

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
    metrics: tuple[UserMetric, ...] = ()
    derived: Derived | None = None

    def on(self, problem: Problem) -> "Plan":
        """Return the plan for one `problem`, with any goal or surrogate that is left to it."""
        plan = self
        if isinstance(self.surrogate, str) and self.surrogate == "true":
            plan = replace(plan, surrogate=true_model(problem))
        if isinstance(self.goal, StatedGoal):
            plan = replace(plan, goal=self.goal.on(problem))
        return plan

    def described(self) -> dict[str, str]:
        """Return the settings as a folder keeps them. The user's metrics are known otherwise."""
        settings = {
            name: describe(value) for name, value in vars(self).items() if name != "metrics"
        }
        if isinstance(self.goal, StatedGoal):
            settings["goal"] = self.goal.description
        if not self.derived:
            del settings["derived"]
        return settings

    @property
    def all_derived(self) -> Derived:
        """The user's derived numbers, and the goal's."""
        return (self.derived or Derived()).with_those_of(self.goal)

    def check_outputs(self, problem: Problem) -> None:
        """Refuse a goal that names an output which the problem lacks."""
        outputs = [*problem.functions, *self.all_derived.functions]
        for name in self.goal.outputs:
            if name not in outputs:
                raise unknown(f"output of {problem.name}", name, outputs)

    def sampler(self, problem: Problem, strategy: StrategyLike, seeds: Tensor) -> StudySampler:
        """Return the sampler of `seeds` [b], which is the one that a `Study` would have."""
        cheap = set(problem.limits) if self.cheap is True else set(self.cheap or ())
        not_constraints = cheap - set(problem.limits)
        goal = self.goal
        if "objective" in cheap and isinstance(goal, OptimumGoal):
            goal = type(goal)(problem.function, output="y")
        elif not_constraints:
            raise unknown(f"cheap function of {problem.name}", min(not_constraints), problem.limits)
        constraints = [
            Constraint(function, high=0, name=name) if name in cheap else Constraint(name, high=0)
            for name, function in problem.limits.items()
        ]
        return StudySampler.of(
            space=problem.space,
            goal=goal,
            strategy=strategy,
            constraints=constraints,
            seeds=seeds,
            surrogate=self.surrogate,
            refit=self.refit,
            budget=self.budget,
            candidates=problem.candidates,
            derived=self.derived,
        )

    def start(
        self, problem: Problem, strategy: StrategyLike, seeds: Tensor
    ) -> tuple[StudySampler, Tensor]:
        """Return the sampler of `seeds` [b], and their initial design [b, n, d].

        The design is empty for a strategy that chooses its own first points.
        """
        sampler = self.sampler(problem, strategy, seeds)
        if problem.candidates is not None and self.budget > sampler.allowed.size:
            raise InputError(
                f"{problem.name} has only {sampler.allowed.size:,} points to run; lower the budget."
            )
        if sampler.strategy.needs_model and not self.until_target:
            sampler.check_size(len(problem.functions), self.budget, self.gradients)

        initial = self.initial
        if initial is None:
            initial = default_design(
                sampler.goal, problem.space, self.budget, self.gradients, self.batch
            )
        if isinstance(initial, str) and options.name_in(initial) == "away":
            designs = {"away": partial(away_from_optimum, problem)}
            initial = options.build(initial, designs, "initial design")
        design = initial_points(initial, sampler.allowed, sampler.stream)
        if design.shape[1] == 0:
            raise InputError("The initial design has 0 points; a comparison needs at least one.")
        check_cost(design[0], problem.space, self.budget)
        if self.gradients:
            sampler.check_gradients()
        if not sampler.strategy.takes_design:
            design = design[:, :0]
        return sampler, design

    def work(self, problems: Iterable[Problem], runs: int) -> float:
        """Return the `work_of` the last step of the largest problem, for a batch of `runs`."""
        return max(
            work_of(runs * len(problem.functions), self.budget, problem.space.dim)
            for problem in problems
        )

    def seeds_at_once(self, problem: Problem, memory: float) -> int:
        """Return how many seeds fit in `memory` bytes, going by the largest tensors of a step."""
        dim = problem.space.dim
        candidates = max(4096, 100 * self.budget) if dim <= 20 else 4096
        if problem.candidates is not None:
            candidates += len(problem.candidates)
        n = math.ceil(self.budget / max(problem.space.costs[0], _LEAST_MEAN_COST))
        if self.gradients:
            n += min(n * dim, MOST_DERIVATIVES)

        # A model takes a dozen matrices [n, n], and half a dozen for a chunk of 2,048 candidates.
        per_model = 12 * n * n + 6 * 2048 * (n + dim)
        numbers = len(problem.functions) * per_model + 6 * candidates * dim
        return max(1, int(memory // (8 * numbers)))


def free_memory(device: torch.device) -> float:
    """Return the bytes that a comparison may use by default."""
    half = limits.available(device) / 2
    return half if device.type == "cuda" else min(half, _MOST_CPU_BYTES)
