"""What every strategy must do."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from gpsample.core import Settings, unknown
from gpsample.engine.data.rules import Rules
from gpsample.engine.goal import Goal
from gpsample.engine.search.scene import Scene


class Strategy(Settings, ABC):
    """A rule for choosing the next batch. It holds settings only, so studies can share one.

    Attributes:
        serves: The class of the goals that it can pursue, or several.
        needs_model: Whether it reads the scene's model.
        needs_results: Whether it reads the results. If so, the space is filled until there are
            enough of them.
        flexible: Whether its default model has the flexible kernel, and warps the outputs.
        branches: Whether that model follows a jump in an output, even if it is not flexible.
        refit_growth: The factor by which the samples grow before the hyperparameters are refitted.
    """

    serves: ClassVar[type | tuple[type, ...]] = Goal
    needs_model: ClassVar[bool] = True
    needs_results: ClassVar[bool] = True
    flexible: ClassVar[bool] = False
    branches: ClassVar[bool] = False
    refit_growth: ClassVar[float] = 1.04

    @property
    def batched(self) -> bool:
        """Whether several seeds may run together."""
        return True

    @property
    def takes_design(self) -> bool:
        """Whether it starts from the default design, or a comparison's, and not from nothing."""
        return True

    def check(self, rules: Rules) -> None:
        """Refuse, before anything is run, a question that it cannot serve."""

    @abstractmethod
    def propose(self, scene: Scene, count: int) -> Tensor:
        """Return `count` new points [b, count, d] of the unit cube."""

    def appraise(self, scene: Scene, x: Tensor) -> Tensor | None:
        """Return the criterion [b, m] at `x` [b, m, d], for a picture; None if it has none."""
        return None


@dataclass(frozen=True, kw_only=True)
class Ablatable(Strategy):
    """A strategy that can go `without` one of its `optional` rules, to measure what it is worth."""

    without: str | None = None

    optional: ClassVar[tuple[str, ...]]

    def check(self, rules: Rules) -> None:
        """Refuse to go without a rule that it does not have."""
        if self.without not in (None, *self.optional):
            raise unknown("rule to go without", self.without, self.optional)
