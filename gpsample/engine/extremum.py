"""The abstract goal of one objective, which the engine's strategies serve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.goal import Goal


@dataclass(frozen=True)
class OptimumGoal(Goal):
    """Find the best feasible input. A subclass sets `sign`.

    Attributes:
        objective: An output's name, or a cheap function of [..., d] inputs in their own units,
            which is then evaluated directly.
        sign: 1 to minimise, and −1 to maximise.
    """

    objective: str | Callable[..., Any] | None = None
    sign: ClassVar[int]

    def __post_init__(self) -> None:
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

    def design_size(self, dim: int) -> int:
        return min(4 * dim + 2, 30)

    def loss(self, y: Tensor) -> Tensor:
        """Return the outputs, negated if larger is better."""
        return y if self.sign > 0 else -y
