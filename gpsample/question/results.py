"""Reading the results that a user tells: numbers, or outputs by name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

from gpsample.core import InputError, figure, unknown
from gpsample.core.arrays import CPU, Values, as_tensor, read_noise
from gpsample.question.outputs import PARTS
from gpsample.question.rules import Rules
from gpsample.question.sentinels import is_code

Result: TypeAlias = dict[str, float]
CODE_FAULT = "The result is a failure code"


@dataclass(frozen=True)
class ResultReader:
    """Reads results, and learns from the first which outputs a goal means that names none.

    Attributes:
        learns_all: Whether the goal takes several outputs, and complex ones as two parts each.
        codes: Values of an output that mean a failed run.
        settled: Whether a result has confirmed the names in `rules`.
    """

    rules: Rules
    learns_all: bool
    codes: tuple[float, ...]
    settled: bool = False

    @cached_property
    def needed(self) -> list[str]:
        """The outputs that the simulator must give."""
        computed = self.rules.objective and self.rules.target.name
        return [name for name in self.rules.outputs.names if name != computed]

    @property
    def plain(self) -> str:
        """The output that a plain number stands for: the goal's, or else a constraint's."""
        listed = [self.rules.target.name, *self.rules.modelled.intervals]
        return next((name for name in listed if name in self.needed), "y")

    def naming(self, named: Sequence[str]) -> "ResultReader":
        """The reader once the goal's outputs are known to be those `named`."""
        return replace(self, rules=self.rules.naming(named), settled=True)

    def read(self, y: Values, count: int) -> tuple["ResultReader", list[Result]]:
        """The results of `count` points, and the reader once they have settled the names."""
        if y is None and self.needed:
            raise InputError("tell needs the results y; give NaN for a run that failed.")
        if y is None:
            return self, [{} for _ in range(count)]
        reader, results = self, []
        rows = _read(y, count, self.plain.removesuffix(PARTS[0]))
        # An output may be left out of a row, but a name that no first result has is a mistake.
        unmeasured = dict.fromkeys((k for row in rows for k in row), math.nan) if count > 1 else {}
        for row in rows:
            row = row if self.settled or self.learns_all else unmeasured | row
            results.append(reader._in_parts(row))
            if reader.settled and not results[-1].keys().isdisjoint(reader.needed):
                continue
            if any(math.isfinite(v) and not is_code(v, self.codes) for v in results[-1].values()):
                reader = reader._settle([*results[-1]])
        return reader, results

    def read_test(self, y: Values, count: int) -> list[Result]:
        """The results of `count` test points, which need only the goal's outputs."""
        plain = self.rules.target.name.removesuffix(PARTS[0])
        rows = [self._in_parts(row) for row in _read(y, count, plain)]
        if missing := [name for name in self.rules.named if not any(name in row for row in rows)]:
            raise InputError(f"The test results lack the output {missing[0]!r}.")
        return rows

    def is_whole(self, result: Result) -> bool:
        """Whether `result` has a usable value of every output that is needed."""
        for name in self.needed:
            if not math.isfinite(value := result.get(name, math.nan)) or is_code(value, self.codes):
                return False
        return True

    def fault(self, result: Result, asked: bool) -> str:
        """Why `result` is a failed run; empty if it is not.

        One that the study `asked` for must give the goal's output, or it would be proposed again.
        """
        for name in self.needed:
            if is_code(result.get(name, math.nan), self.codes):
                return f"{CODE_FAULT}: {name} is {figure(result[name])}."
        lacking = self.lacking(result)
        if lacking and len(lacking) == len(self.needed):
            return "The result is not a finite number."
        if asked and (target := self.rules.target.name) in lacking:
            return f"The output {target!r} is not a finite number."
        return ""

    def lacking(self, result: Result) -> list[str]:
        """The outputs that are needed, and of which `result` has no finite value."""
        return [name for name in self.needed if not math.isfinite(result.get(name, math.nan))]

    def read_noise(self, noise: Values, count: int) -> list[Result]:
        """The known stds of `count` results, by output. Plain numbers are those of the goal's."""

        def each(stds: Values, name: str) -> list[float]:
            found = as_tensor(stds, name, CPU)
            found = found.flatten() if found.numel() == count else found
            return read_noise(found, (count,), CPU).tolist()

        if noise is None:
            return [{} for _ in range(count)]
        if isinstance(noise, list | tuple) and any(isinstance(row, Mapping) for row in noise):
            noise = {k: [row.get(k, math.nan) for row in noise] for row in noise for k in row}
        by_name = isinstance(noise, Mapping) or hasattr(noise, "columns")
        named = {str(k): noise[k] for k in noise} if by_name else {self.plain: noise}
        for name in {*named} - {*self.needed}:
            raise unknown("output with noise", name, self.needed)
        columns = {name: each(stds, "noise") for name, stds in named.items()}
        return [{k: v[i] for k, v in columns.items() if not math.isnan(v[i])} for i in range(count)]

    def _in_parts(self, row: Mapping[str, complex]) -> Result:
        result = {}
        for name, value in row.items():
            real, imaginary = name + PARTS[0], name + PARTS[1]
            if not isinstance(value, complex) and real not in self.needed:
                result[name] = value.real
            elif name in self.needed and (self.settled or not self.learns_all):
                raise InputError(
                    f"The output {name!r} must be real, but it is complex; give its parts "
                    "separately, or make it complex from the first run of an Approximate goal."
                )
            else:
                result[real] = value.real
                result[imaginary] = value.imag if math.isfinite(value.real) else math.nan
        return result

    def _settle(self, names: Sequence[str]) -> "ResultReader":
        named = self.rules.named
        if not named and self.rules.objective is None:
            bounded = {*self.rules.modelled.intervals, *self.rules.cheap.intervals}
            named = (*([name for name in names if name not in bounded] or names),)
            if len(named) != 1 and not self.learns_all:
                raise InputError(
                    f"The simulator gives the outputs {', '.join(names)}; name the goal's with "
                    "output=."
                )
        elif self.learns_all and not self.settled:
            split = {name: [name + part for part in PARTS] for name in named}
            named = (*(n for k, v in split.items() for n in (v if v[0] in names else [k])),)
        reader = self.naming(named)
        for name in reader.needed:
            if name not in names:
                raise unknown("output", name, names)
        return reader


def _read(y: Values, count: int, unnamed: str) -> list[dict[str, complex]]:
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


def _column(values: Values, count: int, name: str) -> list[complex]:
    column = as_tensor(values, name, CPU, allow_complex=True)
    if column.numel() != count or column.squeeze().ndim > 1:
        raise InputError(
            f"{name} must hold one number for each of the {count} points, not shape "
            f"{list(column.shape)}; give several outputs as a dict."
        )
    return column.flatten().tolist()
