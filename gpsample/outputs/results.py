"""Making sense of the results that a user tells: their names, their parts, and what is derived."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from gpsample.core import CPU, InputError, Values, figure, unknown
from gpsample.core.curve import Curve, CurveError
from gpsample.engine.data.quantities import PARTS
from gpsample.engine.data.sampled import Sampled, Value
from gpsample.engine.data.sentinels import is_code
from gpsample.outputs.derived import Derived
from gpsample.outputs.scope import Scope, columns_of
from gpsample.outputs.told import Row, noise_by_output, rows_of, stds_of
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
        """Add a real number or a real curve."""
        if not isinstance(value, Curve):
            self[name] = value
            return
        finite = value.values[np.isfinite(value.values)]
        self[name] = finite.mean().item() if finite.size else math.nan
        self.curves[name] = value

    def value_of(self, name: str) -> Value:
        """Return the output `name` as it was told, which is a curve or a number."""
        return self.curves.get(name, self[name])

    def after(self, numbers: Numbers) -> "Result":
        """Return this result with the `numbers` ahead of its own, which win where names clash."""
        merged = Result()
        merged.update(numbers)
        merged.update(self)
        merged.curves = self.curves
        merged.flaw = self.flaw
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
        if self.derived.functions:
            return self.derived.sole_source or "y"
        candidates = [self.rules.target.name, *self.rules.modelled.intervals]
        return next((name for name in candidates if name in self.needed), "y")

    @property
    def has_curves(self) -> bool:
        """Whether the model needs an output that is a curve."""
        return bool(self._curve_names)

    def naming(self, named: Sequence[str]) -> "ResultReader":
        """Return the reader once the goal's outputs are known to be those `named`."""
        return replace(self, rules=self.rules.naming(named), settled=True)

    def read(self, y: Values, x: Tensor) -> tuple["ResultReader", list[Result]]:
        """Return the reader that has learnt from the results `y` at `x` [m, d], and those results.

        This reader stays as it is, so nothing has changed if a result is refused.
        """
        count = len(x)
        if y is None:
            if self.needed:
                raise InputError("tell needs the results y; give NaN for a run that failed.")
            return self, [Result() for _ in range(count)]
        rows = rows_of(y, count, self.plain.removesuffix(PARTS[0]))
        if not (self.settled or self.learns_all):
            # An output may be left out of a row, but a name that no first result has is a mistake.
            unmeasured: Row = {name: math.nan for row in rows for name in row}
            rows = [unmeasured | row for row in rows]
        reader = self
        results = []
        for index, row in enumerate(rows):
            result = reader._in_parts(row)
            if any(self._is_usable(value) for value in result.values()):
                reader = reader._learning_from(result, x[index])
            results.append(result)
        return reader, results

    def read_test(self, y: Values, count: int) -> list[Result]:
        """Return the results of `count` test points, which need only the goal's outputs."""
        plain = self.rules.target.name.removesuffix(PARTS[0])
        results = [self._in_parts(row) for row in rows_of(y, count, plain)]
        for name in self.rules.named:
            if not any(name in result for result in results):
                raise InputError(f"The test results lack the output {name!r}.")
        return results

    def read_noise(self, noise: Values, count: int) -> list[dict[str, float]]:
        """Return the known stds of `count` results, by output. Plain numbers are the goal's."""
        if noise is None:
            return [{} for _ in range(count)]
        by_output = noise_by_output(noise, unnamed=self.plain)
        through_basis = {*self._curve_names, *self.derived.functions, *self.derived.joint_outputs}
        for name in by_output:
            if name in through_basis:
                raise InputError(
                    f"The noise of {name!r} cannot be told, as it has no model of its own; that of "
                    "a measurement goes to gs.Match(noise=...)."
                )
            if name not in self.needed and name not in self.forms:
                raise unknown("output with noise", name, self.needed)
        columns = {name: stds_of(stds, count) for name, stds in by_output.items()}
        return [
            {name: stds[row] for name, stds in columns.items() if not math.isnan(stds[row])}
            for row in range(count)
        ]

    def is_whole(self, result: Numbers) -> bool:
        """Return whether `result` has a usable value of every output that is needed."""
        return all(self._is_usable(result.get(name, math.nan)) for name in self.needed)

    def lacking(self, result: Numbers) -> list[str]:
        """Return the outputs that are needed, and of which `result` has no finite value."""
        return [name for name in self.needed if not math.isfinite(result.get(name, math.nan))]

    def fault(self, result: Numbers, asked: bool) -> str:
        """Return why `result` is a failed run, or "" if it is not.

        One that the study `asked` for must give the goal's output, or it would be proposed again.
        It must also give every quantity whose kind is required.
        """
        for name in self.needed:
            if is_code(result.get(name, math.nan), self.codes):
                return _code_fault(name, result[name])
        lacking = self.lacking(result)
        if lacking and len(lacking) == len(self.needed):
            return "The result is not a finite number."
        required = [quantity.name for quantity in self.rules.required]
        for name in lacking:
            if asked and name in required:
                return f"The output {name!r} is not a finite number."
        return ""

    @property
    def _curve_names(self) -> list[str]:
        return [name for name, form in self.forms.items() if isinstance(form, Curve)]

    def _is_usable(self, value: float) -> bool:
        return math.isfinite(value) and not is_code(value, self.codes)

    def _in_parts(self, row: Row) -> Result:
        """The `row` as real values. An output that is or has been complex becomes two."""
        result = Result()
        for name, value in row.items():
            real_name, imaginary_name = (name + part for part in PARTS)
            is_complex = np.iscomplexobj(value.values if isinstance(value, Curve) else value)
            was_complex = real_name in self.needed or real_name in self.forms
            if not (is_complex or was_complex):
                result.put(name, value if isinstance(value, Curve) else value.real)
            elif name in self.needed and (self.settled or not self.learns_all):
                raise InputError(
                    f"The output {name!r} must be real, but it is complex; give its parts "
                    "separately, or make it complex from the first run of an Approximate goal."
                )
            else:
                real, imaginary = _parts_of(value)
                result.put(real_name, real)
                result.put(imaginary_name, imaginary)
        return result

    def _learning_from(self, result: Result, x: Tensor) -> "ResultReader":
        """Complete the `result` at `x` [d], and return the reader that knows names and forms."""
        given = list(result)
        sources = self._derive(result, x)
        gives_needed = sources or any(name in self.needed for name in given)
        reader = self if self.settled and gives_needed else self._settled_by(given, result)
        if result.curves or sources or reader.forms:
            return reader._with_forms(result, sources)
        return reader

    # Derived numbers

    def _derive(self, result: Result, x: Tensor) -> list[str]:
        """Add the derived numbers to the `result` at `x` [d], and list the outputs they read."""
        if not self.derived:
            return []
        for name in self.derived.functions:
            if name in result:
                raise InputError(f"The simulator gives {name!r} itself; rename the derived number.")
        outputs = {name: Sampled.of(result.value_of(name)) for name in result}
        scope = Scope(outputs, columns_of(self.rules.space.names, x.to(CPU)))
        try:
            for name, value in self.derived.each(scope):
                result[name] = value.item()
            self.derived.read_joint_outputs(scope)
        except InputError as error:
            # On the first result it is the formula that is likely to be wrong, and later the run.
            lacks_source = any(math.isnan(result[name]) for name in scope.read)
            if not (self.settled or lacks_source or isinstance(error, CurveError)):
                raise
            result.flaw = "" if lacks_source else str(error)
        for name in scope.read:
            self._note_flaw(result, name, outputs[name].values)
        if CODE_FAULT in result.flaw:  # a number that is derived from a code means nothing
            result.update(dict.fromkeys(self.derived.functions, math.nan))
        return list(scope.read)

    def _note_flaw(self, result: Result, source: str, values: Tensor) -> None:
        """Record in `result` if the `source` is a failure code, or has gaps that did harm."""
        gaps = int(values.isnan().sum())
        if is_code(result[source], self.codes):
            result.flaw = _code_fault(source, result[source])
        elif gaps and not result.flaw and self.lacking(result):
            result.flaw = f"The output {source!r} lacks {gaps} of its {len(values)} values."

    # The forms of the outputs

    def _with_forms(self, result: Result, sources: list[str]) -> "ResultReader":
        """Void a `result` whose curves are unlike the first's, or remember it as the first."""
        simulated = [name for name in self.needed if not self.rules.outputs[name].is_derived]
        values = {
            name: result.value_of(name)
            for name in [*simulated, *sources]
            if math.isfinite(result.get(name, math.nan))
        }
        # A number among curves is a penalty or the like, even if it came first.
        forms = {
            name: form
            for name, form in self.forms.items()
            if isinstance(form, Curve) or name not in result.curves
        }
        for name, value in values.items():
            if isinstance(value, Curve) and name in simulated:
                self._require_curve_allowed(name, value)
            form = _form_in_words(value)
            first_form = _form_in_words(forms.get(name, value))
            if form != first_form:
                unlike = f"The output {name!r} is {form}, but in another run it was {first_form}."
                result.flaw = result.flaw or unlike
                result.update(dict.fromkeys([name, *self.derived.functions], math.nan))
        if result.flaw or values.keys() <= forms.keys():
            return self
        return replace(self, forms={**values, **forms})

    def _require_curve_allowed(self, name: str, curve: Curve) -> None:
        """Refuse a `curve` as a modelled output, unless the goal learns it and it has no limit."""
        if not self.learns_all or name in self.rules.modelled.intervals:
            raise InputError(
                f"The output {name!r} must hold one number for each point, but it has shape "
                f"{list(curve.values.shape)}; make a number of it with derived=, as max({name})."
            )

    # The names of the goal's outputs

    def _settled_by(self, given: Sequence[str], result: Result) -> "ResultReader":
        """The reader whose goal has its outputs' names, once the simulator has `given` these."""
        available = [*given, *self.derived.functions]
        named = self.rules.named
        if not named and self.rules.objective is None:
            named = self._guess_goal(given, available, result)
        elif self.learns_all and not self.settled:
            named = tuple(part for name in named for part in _parts_among(name, available))
        reader = self.naming(named)
        for name in reader.needed:
            if name not in available:
                raise unknown("output", name, available)
        return reader

    def _guess_goal(
        self, given: Sequence[str], available: Sequence[str], result: Result
    ) -> tuple[str, ...]:
        """The outputs that a goal means which names none: if any, those that nothing limits."""
        # A whole function is that of the simulator, and any other goal is about a number.
        if self.learns_all:
            candidates = given
        else:
            candidates = [name for name in available if name not in result.curves] or available
        limited = {*self.rules.modelled.intervals, *self.rules.cheap.intervals}
        named = [name for name in candidates if name not in limited] or candidates
        if len(named) != 1 and not self.learns_all:
            raise InputError(
                f"The simulator gives the outputs {', '.join(available)}; name the goal's with "
                "output=."
            )
        return tuple(named)


def _code_fault(name: str, code: float) -> str:
    return f"{CODE_FAULT}: {name} is {figure(code)}."


def _parts_of(value: complex | Curve) -> tuple[Value, Value]:
    """The real and the imaginary part. A real NaN is a failed run, so both of its parts are NaN."""
    if isinstance(value, Curve):
        return value.parts()
    return value.real, value.imag if math.isfinite(value.real) else math.nan


def _parts_among(name: str, available: Sequence[str]) -> list[str]:
    """The names of the two parts of the output `name` if it is complex, or else its own."""
    parts = [name + part for part in PARTS]
    return parts if parts[0] in available else [name]


def _form_in_words(value: Value) -> str:
    """What must stay the same of an output from run to run."""
    if not isinstance(value, Curve):
        return "a number"
    if value.axis is None:
        return f"an array of shape {list(value.values.shape)}"
    return "a curve"
