"""Reading the results that a user tells: numbers, or outputs by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from gpsample.arrays import CPU, Values, as_tensor
from gpsample.constraints import Rules
from gpsample.errors import InputError, unknown

Result: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Naming:
    """Which of the simulator's outputs a study needs.

    Attributes:
        named: The goal's output, or None until a result shows which one that is.
    """

    named: str | None
    rules: Rules

    @property
    def goal(self) -> str:
        """The name of the goal's output."""
        return self.named or ("y" if self.rules.objective is None else "objective")

    @property
    def modelled(self) -> list[str]:
        """The outputs that get a model: the goal's, then the constrained ones."""
        return [self.goal, *self.rules.modelled.intervals]

    @property
    def needed(self) -> list[str]:
        """The outputs without which a run has failed."""
        return self.modelled[self.rules.objective is not None :]

    def read(self, y: Values, count: int) -> tuple["Naming", list[Result]]:
        """The results of `count` points, and the naming that they settle."""
        if y is None and self.needed:
            raise InputError("tell needs the results y; give NaN for a run that failed.")
        if y is None:
            return self, [{} for _ in range(count)]
        naming, results = self, _read(y, count, (self.needed or ["y"])[0])
        for result in results:
            if any(map(math.isfinite, result.values())):
                naming = naming._settled([*result])
        return naming, results

    def fault(self, result: Result) -> str:
        """Why `result` is a failed run; empty if it is not."""
        unusable = [name for name in self.needed if not math.isfinite(result.get(name, math.nan))]
        if len(self.needed) > len(unusable) > 0:
            return f"The output {unusable[0]!r} is not a finite number."
        return "The result is not a finite number." if unusable else ""

    def _settled(self, names: Sequence[str]) -> "Naming":
        naming = self
        if self.named is None and self.rules.objective is None:
            bounded = {*self.rules.modelled.intervals, *self.rules.cheap.intervals}
            free = [name for name in names if name not in bounded] or names
            if len(free) != 1:
                raise InputError(
                    f"The simulator gives the outputs {', '.join(names)}; name the goal's with "
                    "output=."
                )
            naming = replace(self, named=free[0])
        for name in naming.needed:
            if name not in names:
                raise unknown("output", name, names)
        return naming


def _read(y: Values, count: int, unnamed: str) -> list[Result]:
    """The outputs of `count` points, a dict for each. Plain numbers are called `unnamed`."""
    if isinstance(y, list | tuple) and any(isinstance(row, Mapping) for row in y):
        if len(y) != count:
            raise InputError(f"y must hold a result for each of the {count} points, not {len(y)}.")
        return [_read(row, 1, unnamed)[0] for row in y]
    is_table = hasattr(y, "columns") and all(isinstance(name, str) for name in y.columns)
    if isinstance(y, Mapping) or is_table:
        columns = {str(name): _column(y[name], count, f"The output {name!r}") for name in y}
    else:
        columns = {unnamed: _column(y, count, "y")}
    return [{name: values[i] for name, values in columns.items()} for i in range(count)]


def _column(values: Values, count: int, name: str) -> list[float]:
    column = as_tensor(values, name, CPU)
    if column.numel() != count or column.squeeze().ndim > 1:
        raise InputError(
            f"{name} must hold one number for each of the {count} points, not shape "
            f"{list(column.shape)}; give several outputs as a dict."
        )
    return column.flatten().tolist()
