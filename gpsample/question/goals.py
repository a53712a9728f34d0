"""The built-in goals, and their short forms such as "band:20:30"."""

import math
import re
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeAlias

import torch
from torch import Tensor

from gpsample.core import InputError, figure, options, warn
from gpsample.question.chance_goals import MaximizeYield, Reliability, Statistic
from gpsample.question.derived import Derived
from gpsample.question.goal import Goal
from gpsample.question.pareto import Pareto, read_pareto
from gpsample_kernels.repeatable import median


@dataclass(frozen=True)
class RegionGoal(Goal):
    """Find the inputs whose output lies between two limits."""

    moves: ClassVar[bool] = False  # whether the limits follow the samples and their noise level

    answer = metrics = "region"
    scattered_answer = "margin"
    default_strategy, batch = "cover", 10

    @abstractmethod
    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper limits [...], given the samples and their noise level [...]."""

    @property
    def parts(self) -> tuple["RegionGoal", ...]:
        return (self,)

    def __and__(self, other: "RegionGoal") -> "AllOf":
        return AllOf([self, other])


@dataclass(frozen=True)
class Band(RegionGoal):
    """Which inputs give an output from `low` to `high`? One of them may be infinite."""

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            limit = options.real(getattr(self, name), f"Band's {name}", infinite=True)
            object.__setattr__(self, name, limit)
        if not self.low < self.high:
            raise InputError(
                f"Band's low ({figure(self.low)}) must be below its high ({figure(self.high)})."
            )
        if math.isinf(self.low) and math.isinf(self.high):
            raise InputError("Band needs at least one finite limit.")

    def loss(self, y: Tensor) -> Tensor:
        """How far outside the band each output lies; most negative deep inside it."""
        return torch.maximum(self.low - y, y - self.high)

    def accepts(self, loss: Tensor) -> Tensor:
        """Only an output inside the band does."""
        return loss <= 0

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The band itself, whatever the samples."""
        return y.new_full(y.shape[:-1], self.low), y.new_full(y.shape[:-1], self.high)


@dataclass(frozen=True)
class _NearBest(RegionGoal):
    within: float = 0.0
    margin: float = field(default=0.0, kw_only=True)
    noise_allowance: float = field(default=1.0, kw_only=True)
    sign: ClassVar[int]
    moves = True

    def __post_init__(self) -> None:
        for name in ("within", "margin", "noise_allowance"):
            options.real(getattr(self, name), name, least=0)
        if self.within == self.margin == 0:
            raise InputError(
                f"{type(self).__name__} needs a positive `within` (a share of the best value, "
                "such as 0.5) or `margin` (in the output's units)."
            )

    def loss(self, y: Tensor) -> Tensor:
        """The outputs, negated if larger is better."""
        return self.sign * y

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The moving threshold on one side, and no limit on the other."""
        best = self.lowest_loss(y)
        if self.margin == 0 and (best.abs() <= 1e-9 * median(y.abs())).any():
            warn(
                "The best value is 0, so a margin relative to it is empty; give "
                f"{type(self).__name__}(margin=...) an absolute one."
            )
        best = best + 2 * self.noise_allowance * noise_std
        edge = best + self.within * best.abs() + self.margin
        endless = torch.full_like(edge, math.inf)
        return (-endless, edge) if self.sign > 0 else (-edge, endless)


@dataclass(frozen=True)
class NearMinimum(_NearBest):
    """Which inputs come within the share `within` of the lowest output?

    The threshold moves with the best sample f (Couckuyt et al. 2013): it is
    b + within·|b| + margin, with b = f + 2·noise_allowance·τ and τ the model's noise level.
    """

    sign = 1


@dataclass(frozen=True)
class NearMaximum(_NearBest):
    """Which inputs come within the share `within` of the highest output? See `NearMinimum`."""

    sign = -1


@dataclass(frozen=True)
class AllOf(RegionGoal):
    """Which inputs meet several region goals at once? Each names its own output.

    `a & b` and `[a, b]` mean the same. The first goal ranks the samples.
    """

    goals: Sequence[RegionGoal]

    def __post_init__(self) -> None:
        goals = [as_goal(goal) for goal in self.goals]
        parts = [part for goal in goals if isinstance(goal, RegionGoal) for part in goal.parts]
        names = {part.output for part in parts} - {None}
        if not goals or not all(isinstance(goal, RegionGoal) for goal in goals):
            raise InputError(
                f"Only bands and near-optimal regions can be joined, not {goals}; to limit an "
                "optimum, give constraints."
            )
        if len(names) < len(parts):
            raise InputError("Each of several goals must name a different output, with output=.")
        object.__setattr__(self, "goals", tuple(parts))
        object.__setattr__(self, "output", parts[0].output)

    @property
    def parts(self) -> tuple[RegionGoal, ...]:
        return tuple(self.goals)

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.outputs)

    def renamed(self, rename: Callable[[str], str]) -> Self:
        return replace(self, goals=[part.renamed(rename) for part in self.parts])

    def loss(self, y: Tensor) -> Tensor:
        """The loss of the first goal."""
        return self.parts[0].loss(y)

    def limits(self, y: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor]:
        """The limits of the first goal."""
        return self.parts[0].limits(y, noise_std)


@dataclass(frozen=True)
class Approximate(Goal):
    """What does the whole function look like?

    `output` is a name or several. By default it is every output that no constraint bounds.
    """

    output: Any = field(default=None, kw_only=True)
    others: tuple[str, ...] = field(default=(), init=False)

    answer, scattered_answer, learns_outputs = "approximation", "propagation", True

    def __post_init__(self) -> None:
        if self.output is None or isinstance(self.output, str):
            return
        names = [*self.output] if isinstance(self.output, Sequence) else []
        if not (names and all(isinstance(name, str) for name in names)):
            raise InputError(f"output must be a name or a list of names, not {self.output!r}.")
        first, *others = dict.fromkeys(names)
        object.__setattr__(self, "output", first)
        object.__setattr__(self, "others", tuple(others))

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*super().outputs, *self.others)

    def loss(self, y: Tensor) -> Tensor:
        """The outputs: the best sample is the lowest."""
        return y


@dataclass(frozen=True)
class OptimumGoal(Goal):
    """Find the best feasible input.

    `objective` is an output's name, or a cheap function of [..., d] inputs in their own units,
    which is then evaluated directly. Where inputs scatter, the nominal design is judged `over`
    that: by the "mean", which is the default, by such as "quantile:0.95", or by the "worst" case.
    """

    objective: str | Callable[..., Any] | None = None
    over: str | None = field(default=None, kw_only=True, repr=False)
    sign: ClassVar[int]
    answer = metrics = "optimum"
    default_strategy = "basins"
    scattered_answer: ClassVar[Any] = "robust"

    def __post_init__(self) -> None:
        _ = self.statistic
        if isinstance(self.objective, str) and self.output in (None, self.objective):
            object.__setattr__(self, "output", self.objective)
            object.__setattr__(self, "objective", None)
        elif not (self.objective is None or callable(self.objective)):
            raise InputError(
                f"{type(self).__name__} takes one output's name or a function, not "
                f"{self.objective!r}."
            )

    @property
    def senses(self) -> tuple[int, ...]:
        return (self.sign,)

    @property
    def formula(self) -> Callable[..., Any] | None:
        return self.objective if callable(self.objective) else None

    @property
    def statistic(self) -> Statistic:
        """What `over` says."""
        return Statistic.read("mean" if self.over is None else self.over)

    @property
    def needs_scatter(self) -> str:
        return "over=" * (self.over is not None)

    def default_for(self, derived: Derived) -> Any:
        return "composite" if self.output in derived.functions else self.default_strategy

    def design_size(self, dim: int) -> int:
        return min(4 * dim + 2, 30)

    def loss(self, y: Tensor) -> Tensor:
        """The outputs, negated if larger is better."""
        return y if self.sign > 0 else -y


@dataclass(frozen=True)
class Minimize(OptimumGoal):
    """Which feasible input gives the lowest output?"""

    sign = 1


@dataclass(frozen=True)
class Maximize(OptimumGoal):
    """Which feasible input gives the highest output?"""

    sign = -1


GOALS: dict[str, Callable[..., Goal]] = {
    "band": Band,
    "near-min": NearMinimum,
    "near-max": NearMaximum,
    "min": Minimize,
    "max": Maximize,
    "approximate": Approximate,
    "pareto": Pareto,
    "reliability": Reliability,
    "yield": MaximizeYield,
}
GoalLike: TypeAlias = Goal | str | Sequence[Goal | str]


def as_goal(goal: GoalLike) -> Goal:
    """The goal itself, or the one that a short form such as "band:20:30" or a list stands for."""
    if isinstance(goal, str) and goal.partition(":")[0].strip().lower() == "pareto":
        return read_pareto(goal)
    if isinstance(goal, str) and options.name_in(goal) == "match":
        raise InputError("The goal match needs data: gs.Match(data), [measured] or --measured.")
    if isinstance(goal, str) and "&" not in goal:
        # The level of a quantile is no option of its own.
        if found := re.search(r"[:,]\s*over\s*=\s*(quantile:[^:,]*)", goal):
            return options.build(goal.replace(found[0], ""), GOALS, "goal", over=found[1])
        return options.build(goal, GOALS, "goal")
    if isinstance(goal, str | list | tuple):
        several: Any = goal.split("&") if isinstance(goal, str) else goal
        return as_goal(several[0]) if len(several) == 1 else AllOf(several)
    if not isinstance(goal, Goal):
        raise InputError(f"goal must be a goal such as Band(20, 30) or 'band:20:30', not {goal!r}.")
    return goal
