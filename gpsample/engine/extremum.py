"""A goal with one objective to minimise or maximise."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.data.statistic import Statistic
from gpsample.engine.goal import Goal
from gpsample.outputs.derived import Derived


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
