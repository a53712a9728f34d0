"""The statistic that stands for an output whose inputs scatter."""

from dataclasses import dataclass, field
from typing import Any

from gpsample.core import InputError


@dataclass(frozen=True)
class Statistic:
    """What stands for an output under scatter: its "mean", a "quantile" or the "worst" case."""

    kind: str
    level: float = field(default=0.5)

    @classmethod
    def read(cls, over: Any) -> "Statistic":
        """From "mean", "worst" or such as "quantile:0.95"."""
        kind, _, level = (part.strip() for part in str(over).partition(":"))
        if kind in ("mean", "worst") and not level:
            return cls(kind)
        if kind == "quantile" and level.replace(".", "", 1).isdigit() and 0 < float(level) < 1:
            return cls(kind, float(level))
        raise InputError(f"over must be 'mean', 'worst' or such as 'quantile:0.95', not {over!r}.")

    def of(self, name: str) -> str:
        """In words, for the output `name`."""
        own = {"quantile": f"{100 * self.level:.10g}% quantile", "worst": "worst case"}
        return f"the {own.get(self.kind, self.kind)} of {name}"
