"""The space that a table spans, as the user's options change it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from gpsample.core import InputError, figure, options
from gpsample.io.tables import labels
from gpsample.io.tables.columns import Conditions, Roles, assignments, input_values, names
from gpsample.io.tables.points import option_of
from gpsample.io.tables.table import Table
from gpsample.space.decimals import decimals, most_decimals
from gpsample.space.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.space.space import Space

MOST_OPTIONS = 50
# How many values an input must still be able to take once it is rounded, and how many are enough.
_FEWEST_STEPS = 25
_MOST_STEPS = 1e6


def space_of(
    table: Table,
    x: pd.DataFrame,
    roles: Roles,
    *,
    outputs: list[str],
    library: Table | None,
    given: dict[str, Input],
    conditions: Conditions,
) -> Space:
    """Return the space of the inputs `x` of a `table`.

    Without bounds, an input spans its values in `x`, in the `library` of candidates and in
    `roles.fixed`. Those that are `given` stay as they are.
    """
    maker = _InputMaker(table, x, roles, library=library, conditions=conditions)
    maker.require_numeric(outputs)
    inputs: dict[str, Input] = {}
    for name in map(str, x):
        try:
            inputs[name] = given.get(name) or maker.input_for(name)
        except InputError as error:
            raise InputError(f"The input {name!r}: {error}") from None
    for name, entry in inputs.items():
        if conditions.get(name):
            when = {
                parent: [_value_of(inputs.get(parent), label) for label in parent_labels]
                for parent, parent_labels in conditions[name].items()
            }
            inputs[name] = replace(entry, when=when)
    if all(entry.width == 0 for entry in inputs.values()):
        raise InputError("No input varies in the table; give a range with --bounds NAME=LOW:HIGH.")
    return Space(inputs)


class _InputMaker:
    """Makes each column's `Input`, from its values and from what the options say of it."""

    def __init__(
        self,
        table: Table,
        x: pd.DataFrame,
        roles: Roles,
        library: Table | None,
        conditions: Conditions,
    ) -> None:
        self._x = x
        self._numeric = list(x.select_dtypes("number"))
        self._conditions = conditions
        self._keep_case = roles.keep_case
        self._integer = names(table, roles.integer)
        self._log = names(table, roles.log)
        self._periodic = names(table, roles.periodic)
        self._bounds = assignments(table, roles.bounds, option="--bounds", form="NAME=LOW:HIGH")
        self._steps = assignments(table, roles.step, option="--step", form="NAME=STEP")
        levels = [text if "=" in text else f"{text}=all" for text in roles.levels]
        self._levels = assignments(table, levels, option="--levels", form="NAME=10,22,47")
        self._fixed = assignments(table, roles.fixed, option="--fix", form="NAME=VALUE")
        self._library = library
        self._library_columns: dict[str, str] = {}
        if library is not None:
            self._library_columns = library.columns_for([str(name) for name in x], table.units)

    def require_numeric(self, outputs: list[str]) -> None:
        """Refuse bounds, steps or a scale for a column that is not an input of numbers."""
        log_inputs = [name for name in self._log if name not in outputs]
        for name in [*self._integer, *self._bounds, *self._steps, *self._levels, *log_inputs]:
            if name not in self._numeric:
                raise InputError(
                    f"{name!r} takes no bounds or scale: it is not an input of numbers."
                )

    def input_for(self, name: str) -> Input:
        """Return the input for one column."""
        in_table = self._x[name].dropna().tolist()
        elsewhere = self._in_library(name)
        if name not in self._numeric:
            if name in self._fixed:
                elsewhere.append(self._fixed[name])
            return _choice(in_table, elsewhere, self._keep_case)
        if name in self._fixed:
            elsewhere += _numbers(self._fixed[name], option="--fix", count=1)
        return self._ordered_input(name, in_table + elsewhere)

    def _in_library(self, name: str) -> list[Any]:
        """Return the values that the candidates have of an input."""
        if self._library is None or name not in self._library_columns:
            return []
        values = input_values(
            self._library,
            self._library_columns[name],
            is_choice=name not in self._numeric,
            conditional=name in self._conditions,
        )
        return [value for value in values if pd.notna(value)]

    def _ordered_input(self, name: str, seen: list[float]) -> Input:
        """Return the input for a column of numbers, which has been `seen` at these values."""
        bounds = self._bounds.get(name, "")
        log = name in self._log or bounds.endswith(":log")
        periodic = name in self._periodic
        if bounds:
            low, high = _numbers(bounds.removesuffix(":log"), option="--bounds", count=2)
        elif seen and not periodic:
            low = min(seen)
            high = max(seen)
        else:
            raise InputError("its range cannot be told from the table; give it --bounds.")

        if name in self._levels:
            listed = self._levels[name]
            levels = set(seen) if listed == "all" else _numbers(listed, option="--levels")
            within = [level for level in levels if not bounds or low <= level <= high]
            return Levels([_int_if_whole(level) for level in within], log=log)

        step = None
        if name in self._steps:
            (step,) = _numbers(self._steps[name], option="--step", count=1)
            if step > 0 and not bounds:
                low = _first_step(seen, step)
        kind = Integer if name in self._integer else Real
        return kind(low, high, log=log, step=step, periodic=periodic)


def short_form(entry: Input) -> str:
    """Return the values of an input, about as the options would give them."""
    if isinstance(entry, Fidelity):
        return "|".join(f"{name}:{cost:g}" for name, cost in entry.levels) + " (fidelity)"
    if isinstance(entry, Choice):
        return "|".join(map(str, entry.options))
    scale = ":log" if entry.log else ""
    if isinstance(entry, Levels):
        return "|".join(map(figure, entry.values)) + scale
    span = entry.high - entry.low
    bounds = f"{figure(entry.low, span)}:{figure(entry.high, span)}{scale}"
    if entry.step:
        return f"{bounds} (steps of {figure(entry.step)})"
    return f"{bounds} (integer)" if entry.discrete else bounds


def digits_of(values: Sequence[float], entry: Input) -> int:
    """Return the decimals in which an input has been set, or on a log scale the significant digits.

    There are more if those would leave few values in its range, and fewer if they are excessive.
    """
    fewest = math.ceil(math.log10(_FEWEST_STEPS / entry.width))
    most = math.ceil(math.log10(_MOST_STEPS / entry.width))
    if entry.log:
        written = max(map(_significant_digits, set(values)))
        return min(max(written, fewest + 1, 2), most + 1)
    return min(max(most_decimals(values), fewest), max(most - 1, 0))


def _significant_digits(value: float) -> int:
    return len(Decimal(repr(value)).normalize().as_tuple().digits)


def _value_of(entry: Input | None, label: str) -> Any:
    return option_of(entry, label) if isinstance(entry, Choice) else options.literal(label)


def _choice(in_table: list[str], elsewhere: list[str], keep_case: bool) -> Choice:
    """Return the choice among all these labels, each spelled as it is `in_table` if it is there."""
    distinct = [*dict.fromkeys(elsewhere), *set(in_table)]
    spellings = {labels.key(label, keep_case): label for label in distinct}
    if len(spellings) > MOST_OPTIONS:
        raise InputError(f"a choice has at most {MOST_OPTIONS} options; use --ignore.")
    return Choice(sorted(spellings.values()))


def _first_step(seen: list[float], step: float) -> float:
    """Return the least value if they all go in such steps, or else the next multiple of `step`."""
    least = min(seen)
    counts = (np.array(seen) - least) / step
    if np.allclose(counts, counts.round(), rtol=0, atol=1e-6):
        return least
    return round(math.ceil(least / step - 1e-9) * step, decimals(step))


def _numbers(text: str, option: str, count: int | None = None) -> list[float]:
    """Return the numbers of an `option`: `count` between colons, or any number between commas."""
    try:
        values = [float(part) for part in text.split("," if count is None else ":")]
    except ValueError:
        values = []
    if not values or count not in (None, len(values)):
        form = {1: "NUMBER", 2: "LOW:HIGH", None: "10,22,47"}[count]
        raise InputError(f"{option} must look like NAME={form}, not {text!r}.")
    return values


def _int_if_whole(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
