"""The statistic that stands for an objective whose inputs scatter."""

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

from gpsample.core import InputError


@dataclass(frozen=True)
class Statistic:
    """The "mean", the "quantile" at a `level`, or the "worst" case."""

    kind: str = "mean"
    level: float = 0.5

    @classmethod
    def read(cls, over: Any) -> "Statistic":
        """Return the statistic that "mean", "worst" or such as "quantile:0.95" stands for."""
        kind, _, level = (part.strip() for part in str(over).partition(":"))
        if kind in ("mean", "worst") and not level:
            return cls(kind)
        if kind == "quantile" and level.replace(".", "", 1).isdigit() and 0 < float(level) < 1:
            return cls(kind, float(level))
        raise InputError(f"over must be 'mean', 'worst' or such as 'quantile:0.95', not {over!r}.")

    def of(self, name: str) -> str:
        """Return it in words, for the output `name`."""
        words = {"quantile": f"{100 * self.level:.10g}% quantile", "worst": "worst case"}
        return f"the {words.get(self.kind, self.kind)} of {name}"


@runtime_checkable
class HasStatistic(Protocol):
    """A goal that says how its objective is judged where the inputs scatter."""

    @property
    def statistic(self) -> Statistic:
        """What stands for the objective."""
