"""The goal of learning the whole function."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.goal import Goal


@dataclass(frozen=True)
class Approximate(Goal):
    """What does the whole function look like?

    `output` is a name or several. By default it is every output that no constraint bounds.

    Examples:
        >>> goal = gs.Approximate(output=["lift", "drag"])
    """

    output: Any = field(default=None, kw_only=True)
    others: tuple[str, ...] = field(default=(), init=False)

    answer = "approximation"
    metrics = "approximation"
    scattered_answer = "propagation"
    default_strategy = "local-variance"
    learns_outputs = True

    def __post_init__(self) -> None:
        if self.output is None or isinstance(self.output, str):
            return
        names = list(self.output) if isinstance(self.output, Sequence) else []
        if not (names and all(isinstance(name, str) for name in names)):
            raise InputError(f"output must be a name or a list of names, not {self.output!r}.")
        first, *others = dict.fromkeys(names)
        object.__setattr__(self, "output", first)
        object.__setattr__(self, "others", tuple(others))

    @property
    def outputs(self) -> tuple[str, ...]:
        return (*super().outputs, *self.others)

    def loss(self, y: Tensor) -> Tensor:
        """Return `y` itself, so the best sample is the lowest."""
        return y
