"""What a comparison is to run: its arguments, checked and labelled before any work starts."""

import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import limits, options
from gpsample.core.errors import InputError, unknown
from gpsample.problems import Problem
from gpsample.question.constraints import Constraint
from gpsample.question.goals import Goal, Minimize, OptimumGoal, Pareto
from gpsample.strategies.catalogue import StrategyLike
from gpsample.study.initial import Initial, default_size, initial_points
from gpsample.study.sampler import Sampler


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

    def on(self, problem: Problem) -> "Plan":
        """To minimise a problem with several objectives is to find its front."""
        if not (problem.objectives and self.goal == Minimize()):
            return self
        return replace(self, goal=Pareto(["y", *problem.objectives], reference=problem.reference))

    def check_outputs(self, problem: Problem) -> None:
        """Refuse a goal that names an output which the problem lacks."""
        for name in (name for name in self.goal.outputs if name not in problem.functions):
            raise unknown(f"output of {problem.name}", name, problem.functions)

    def start(
        self, problem: Problem, strategy: StrategyLike, seeds: Tensor
    ) -> tuple[Sampler, Tensor]:
        """The sampler of `seeds` [b] and their initial design [b, n, d], as in a `Study`."""
        cheap, goal = [*problem.limits] if self.cheap is True else self.cheap or (), self.goal
        if "objective" in cheap and isinstance(goal, OptimumGoal):
            goal = type(goal)(problem.function)
        elif strays := {*cheap} - {*problem.limits}:
            raise unknown(f"cheap function of {problem.name}", min(strays), problem.limits)
        constraints = [
            Constraint(g, high=0, name=name) if name in cheap else Constraint(name, high=0)
            for name, g in problem.limits.items()
        ]
        sampler = Sampler.of(
            problem.space,
            goal,
            strategy,
            constraints,
            seeds,
            self.surrogate,
            self.refit,
            problem.candidates,
        )
        if problem.candidates is not None and self.budget > (size := sampler.allowed.size):
            raise InputError(f"{problem.name} has only {size:,} points to run; lower the budget.")
        if sampler.strategy.needs_model and not self.until_target:
            limits.require_model(len(problem.functions), self.budget, seeds.device)
        initial = self.initial
        if initial is None:
            initial = default_size(goal, len(problem.space.free), self.budget)
        x = initial_points(initial, sampler.allowed, sampler.stream)
        if not 0 < x.shape[1] <= self.budget:
            raise InputError(
                f"The initial design has {x.shape[1]} points; it needs from 1 to the budget, "
                f"{self.budget}, which counts them too."
            )
        return sampler, x

    def seeds_at_once(self, problem: Problem, memory: float) -> int:
        """How many seeds fit in `memory` bytes, going by the largest tensors of a step."""
        n, dim, outputs = self.budget, problem.space.dim, len(problem.functions)
        candidates = max(4096, 100 * n if dim <= 20 else 0)
        candidates += 0 if problem.candidates is None else len(problem.candidates)
        numbers = outputs * (12 * n * n + 6 * 2048 * (n + dim)) + 6 * candidates * dim
        return max(1, int(memory // (8 * numbers)))


def read_seeds(seeds: int | Iterable[int]) -> list[int]:
    """The seeds, from their number or from themselves."""
    if isinstance(seeds, numbers.Number | str):
        return [*range(options.whole(seeds, "seeds", most=limits.MOST_SEEDS))]
    listed = [options.whole(seed, "A seed", 0, 2**63 - 1) for seed in seeds]  # type: ignore[union-attr]
    if not listed or len({*listed}) < len(listed):
        raise InputError(f"seeds must be a number, or a list without repeats, not {listed}.")
    return listed


def labelled(items: Any, kind: str, label: Callable[[Any], str]) -> dict[str, Any]:
    """`items` by label, from one item, a list, or a dict that gives the labels."""
    if isinstance(items, Mapping):
        pairs = [(str(name), item) for name, item in items.items()]
    else:
        listed = items if isinstance(items, list | tuple) else [items]
        pairs = [(label(item), item) for item in listed]
    if not pairs:
        raise InputError(f"Give at least one {kind}.")
    names = [name for name, _ in pairs]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one {kind} is called {twice[0]!r}; name them with a dict.")
    return dict(pairs)


def strategy_label(strategy: Any) -> str:
    """A short name for whatever serves as a strategy."""
    if strategy is None or isinstance(strategy, str):
        return strategy or "default"
    if isinstance(strategy, partial):
        settings = (f"{name}={value}" for name, value in strategy.keywords.items())
        return ":".join([strategy_label(strategy.func), *settings])
    inner = getattr(strategy, "criterion", None) or getattr(strategy, "make", None)
    return (
        strategy_label(inner) if inner else getattr(strategy, "__name__", type(strategy).__name__)
    )


def free_memory(device: torch.device) -> float:
    """The bytes that a comparison may use by default."""
    return min(limits.available(device) / 2, math.inf if device.type == "cuda" else 1.5e9)
