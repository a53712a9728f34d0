"""Making sense of the results that a user tells: their names, their parts, and what is derived."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from gpsample.core import InputError, figure, unknown
from gpsample.core.arrays import CPU, Values, as_tensor, read_noise
from gpsample.core.curve import Curve, CurveError
from gpsample.engine.data.quantities import PARTS
from gpsample.engine.data.sampled import Sampled, Value
from gpsample.engine.data.sentinels import is_code
from gpsample.outputs.derived import Derived, Scope, columns_of
from gpsample.outputs.told import Row, rows_of
from gpsample.space.rules import SpaceRules

Numbers = Mapping[str, float]
CODE_FAULT = "The result is a failure code"


class Result(dict[str, float]):
    """One run's numbers by name, among which its mean stands for each of the `curves`.

    Attributes:
        flaw: Why a curve could not be used, or a number derived; empty if all could.
    """

    def __init__(self) -> None:
        self.curves: dict[str, Curve] = {}
        self.flaw = ""

    def put(self, name: str, value: Value) -> None:
        """Add a real number or curve."""
        if isinstance(value, Curve):
            known = (curve := value).values[np.isfinite(value.values)]
            self.curves[name], value = curve, known.mean().item() if known.size else math.nan
        self[name] = value

    def after(self, numbers: Numbers) -> "Result":
        """This result with the `numbers` ahead of its own, which stand where both have a name."""
        merged = Result()
        merged.update({**numbers, **self})
        merged.curves, merged.flaw = self.curves, self.flaw
        return merged


@dataclass(frozen=True)
class ResultReader:
    """Reads results, and learns from the first which outputs a goal means that names none.

    Attributes:
        learns_all: Whether the goal takes several outputs, and complex ones as two parts each.
        codes: Values of an output that mean a failed run.
        settled: Whether a result has confirmed the names in `rules`.
        forms: By name, the first curve or number of each output that the model needs.
        derived: How the derived numbers among the outputs are worked out.
    """

    rules: SpaceRules
    learns_all: bool
    codes: tuple[float, ...]
    settled: bool = False
    forms: Mapping[str, Value] = field(default_factory=dict)
    derived: Derived = field(default_factory=Derived)

    @cached_property
    def needed(self) -> list[str]:
        """The outputs that the simulator must give, or that are derived from those."""
        quantities = self.rules.outputs.quantities
        return [quantity.name for quantity in quantities if quantity.function is None]

    @property
    def plain(self) -> str:
        """The output that a plain number stands for: the goal's, or else a constraint's."""
        listed = [self.rules.target.name, *self.rules.modelled.intervals]
        if self.derived.functions:
            return self.derived.sole_source or "y"
        return next((name for name in listed if name in self.needed), "y")

    @property
    def has_curves(self) -> bool:
        """Whether the model needs an output that is a curve."""
        return any(isinstance(form, Curve) for form in self.forms.values())

    def naming(self, named: Sequence[str]) -> "ResultReader":
        """The reader once the goal's outputs are known to be those `named`."""
        return replace(self, rules=self.rules.naming(named), settled=True)

    def read(self, y: Values, x: Tensor) -> tuple["ResultReader", list[Result]]:
        """The results at the points `x` [m, d], and the reader once they have settled the names."""
        count = len(x)
        if y is None and self.needed:
            raise InputError("tell needs the results y; give NaN for a run that failed.")
        if y is None:
            return self, [Result() for _ in range(count)]
        reader, results = self, list[Result]()
        rows = rows_of(y, count, self.plain.removesuffix(PARTS[0]))
        # An output may be left out of a row, but a name that no first result has is a mistake.
        unmeasured = dict.fromkeys((k for row in rows for k in row), math.nan) if count > 1 else {}
        for index, row in enumerate(rows):
            row = row if self.settled or self.learns_all else unmeasured | row
            results.append(result := reader._in_parts(row))
            if not any(math.isfinite(v) and not is_code(v, self.codes) for v in result.values()):
                continue
            told, sources = [*result], reader._derive(result, x[index])
            if not (reader.settled and (sources or {*told} & {*reader.needed})):
                reader = reader._settle(told, result)
            if result.curves or sources or reader.forms:
                reader = reader._with_forms(result, sources)
        return reader, results

    def read_test(self, y: Values, count: int) -> list[Result]:
        """The results of `count` test points, which need only the goal's outputs."""
        plain = self.rules.target.name.removesuffix(PARTS[0])
        rows = [self._in_parts(row) for row in rows_of(y, count, plain)]
        if missing := [name for name in self.rules.named if not any(name in row for row in rows)]:
            raise InputError(f"The test results lack the output {missing[0]!r}.")
        return rows

    def is_whole(self, result: Numbers) -> bool:
        """Whether `result` has a usable value of every output that is needed."""
        for name in self.needed:
            if not math.isfinite(value := result.get(name, math.nan)) or is_code(value, self.codes):
                return False
        return True

    def fault(self, result: Numbers, asked: bool) -> str:
        """Why `result` is a failed run; empty if it is not.

        One that the study `asked` for must give the goal's output, or it would be proposed again.
        Where inputs scatter it must give every output, or it would count as one that met its limit.
        """
        for name in self.needed:
            if is_code(result.get(name, math.nan), self.codes):
                return f"{CODE_FAULT}: {name} is {figure(result[name])}."
        lacking = self.lacking(result)
        if lacking and len(lacking) == len(self.needed):
            return "The result is not a finite number."
        required = [quantity.name for quantity in self.rules.required]
        for name in lacking:
            if asked and name in required:
                return f"The output {name!r} is not a finite number."
        return ""

    def lacking(self, result: Numbers) -> list[str]:
        """The outputs that are needed, and of which `result` has no finite value."""
        return [name for name in self.needed if not math.isfinite(result.get(name, math.nan))]

    def read_noise(self, noise: Values, count: int) -> list[dict[str, float]]:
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
        derived = self.derived
        curves = [name for name, form in self.forms.items() if isinstance(form, Curve)]
        for name in {*named} & {*curves, *derived.functions, *sum(derived.joint, ())}:
            raise InputError(
                f"The noise of {name!r} cannot be told, as it has no model of its own; that of a "
                "measurement goes to gs.Match(noise=...)."
            )
        for name in {*named} - {*self.needed, *self.forms}:
            raise unknown("output with noise", name, self.needed)
        columns = {name: each(stds, "noise") for name, stds in named.items()}
        return [{k: v[i] for k, v in columns.items() if not math.isnan(v[i])} for i in range(count)]

    def _in_parts(self, row: Row) -> Result:
        result = Result()
        for name, value in row.items():
            real, imaginary = name + PARTS[0], name + PARTS[1]
            numbers = value.values if isinstance(value, Curve) else value
            if not np.iscomplexobj(numbers) and {real}.isdisjoint([*self.needed, *self.forms]):
                result.put(name, value if isinstance(value, Curve) else value.real)
            elif name in self.needed and (self.settled or not self.learns_all):
                raise InputError(
                    f"The output {name!r} must be real, but it is complex; give its parts "
                    "separately, or make it complex from the first run of an Approximate goal."
                )
            elif isinstance(value, Curve):
                for part, own in zip((real, imaginary), value.parts(), strict=True):
                    result.put(part, own)
            else:
                result[real] = value.real
                result[imaginary] = value.imag if math.isfinite(value.real) else math.nan
        return result

    def _derive(self, result: Result, x: Tensor) -> list[str]:
        """Add the derived numbers to the `result` at `x` [d], and list the outputs they read."""
        if not (derived := self.derived):
            return []
        for name in derived.functions.keys() & result.keys():
            raise InputError(f"The simulator gives {name!r} itself; rename the derived number.")
        told = {k: Sampled.of(result.curves.get(k, y)) for k, y in result.items()}
        scope = Scope(told, columns_of(self.rules.space.names, x.to(CPU)))
        try:
            result.update((name, value.item()) for name, value in derived.each(scope))
            for name in sum(derived.joint, ()):
                scope[name]
        except InputError as error:
            absent = any(math.isnan(result[name]) for name in scope.read)
            if not (self.settled or absent or isinstance(error, CurveError)):
                raise
            result.flaw = "" if absent else str(error)
        for name in scope.read:
            gaps = int(told[name].values.isnan().sum())
            if is_code(result[name], self.codes):
                result.flaw = f"{CODE_FAULT}: {name} is {figure(result[name])}."
            elif gaps and not result.flaw and self.lacking(result):
                result.flaw = (
                    f"The output {name!r} lacks {gaps} of its {len(told[name].values)} values."
                )
        if CODE_FAULT in result.flaw:
            result.update(dict.fromkeys(derived.functions, math.nan))
        return [*scope.read]

    def _with_forms(self, result: Result, sources: list[str]) -> "ResultReader":
        """Void a `result` whose curves are unlike the first's, or remember it as the first."""
        needed = [name for name in self.needed if not self.rules.outputs[name].is_derived]
        told = {k: result.curves.get(k, result[k]) for k in [*needed, *sources] if k in result}
        told = {name: value for name, value in told.items() if math.isfinite(result[name])}
        # A number among curves is a penalty or the like, even if it came first.
        forms = {
            k: v for k, v in self.forms.items() if isinstance(v, Curve) or k not in result.curves
        }
        for name, value in told.items():
            learnt = self.learns_all and name not in self.rules.modelled.intervals
            if isinstance(value, Curve) and name in needed and not learnt:
                raise InputError(
                    f"The output {name!r} must hold one number for each point, but it has shape "
                    f"{[*value.values.shape]}; make a number of it with derived=, as max({name})."
                )
            if (own := _form(value)) != (first := _form(forms.get(name, value))):
                unlike = f"The output {name!r} is {own}, but in another run it was {first}."
                result.flaw = result.flaw or unlike
                result.update(dict.fromkeys([name, *self.derived.functions], math.nan))
        new = not (result.flaw or told.keys() <= forms.keys())
        return replace(self, forms={**told, **forms}) if new else self

    def _settle(self, told: Sequence[str], result: Result) -> "ResultReader":
        named, derived = self.rules.named, [*self.derived.functions]
        names = [*told, *derived]
        if not named and self.rules.objective is None:
            bounded = {*self.rules.modelled.intervals, *self.rules.cheap.intervals}
            # A whole function is that of the simulator, and any other goal is about a number.
            apt = told if self.learns_all else [k for k in names if k not in result.curves] or names
            named = (*([name for name in apt if name not in bounded] or apt),)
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


def _form(value: Value) -> str:
    """In words, what must stay the same from run to run."""
    if not isinstance(value, Curve):
        return "a number"
    return "a curve" if value.axis is not None else f"an array of shape {[*value.values.shape]}"
