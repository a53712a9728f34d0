"""The goals that ask for the best feasible input."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from gpsample.core import options
from gpsample.engine.extremum import OptimumGoal
from gpsample.space.scatter.statistic import Statistic


@dataclass(frozen=True)
class BestInput(OptimumGoal):
    """Find the best feasible input.

    `objective` is an output's name, or a cheap function of [..., d] inputs in their own units,
    which is then evaluated directly. Where inputs scatter, the nominal design is judged `over`
    that: by the "mean", which is the default, by such as "quantile:0.95", or by the "worst" case.
    """

    over: str | None = field(default=None, kw_only=True, repr=False)

    answer = "optimum"
    metrics = "optimum"
    scattered_answer = "robust"
    default_strategy = "basins"

    def __post_init__(self) -> None:
        _ = self.statistic  # to refuse a wrong `over` at once
        super().__post_init__()

    @property
    def statistic(self) -> Statistic:
        """The statistic of the output that judges a design whose inputs scatter."""
        return Statistic() if self.over is None else Statistic.read(self.over)

    @property
    def needs_scatter(self) -> str:
        return "" if self.over is None else "over="

    def default_for(self, derived: Collection[str]) -> Any:
        return "composite" if self.output in derived else self.default_strategy


@dataclass(frozen=True)
class Minimize(BestInput):
    """Which feasible input gives the lowest output?

    Examples:
        >>> goal = gs.Minimize("mass")
        >>> robust = gs.Minimize("stress", over="quantile:0.95")  # where inputs scatter
    """

    sign = 1


@dataclass(frozen=True)
class Maximize(BestInput):
    """Which feasible input gives the highest output?

    Examples:
        >>> goal = gs.Maximize("efficiency")
    """

    sign = -1


def read_with_quantile(kind: type[BestInput], text: str) -> BestInput | None:
    """Return the goal of a short form such as "min:over=quantile:0.95"; None for any other.

    The usual rules would take the quantile's level for an argument of its own.
    """
    over = re.search(r"[:,]\s*over\s*=\s*(quantile:[^:,]*)", text)
    if over is None or "&" in text:
        return None
    rest = text.replace(over[0], "")
    return options.build(rest, {options.name_in(text): kind}, "goal", over=over[1])
