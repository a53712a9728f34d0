"""The space that a table spans, as the user's options change it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from gpsample.core import InputError, figure, options
from gpsample.io.tables import labels
from gpsample.io.tables.columns import Roles, assignments, input_values, names
from gpsample.io.tables.points import option_of
from gpsample.io.tables.table import Table
from gpsample.space.inputs import (
    Choice,
    Fidelity,
    Input,
    Integer,
    Levels,
    Real,
    decimals,
    most_decimals,
)
from gpsample.space.space import Space

MOST_OPTIONS = 50
_FEWEST_STEPS, _MOST_STEPS = 25, 1e6  # in the range of an input, once it is rounded


def space_of(
    table: Table,
    x: pd.DataFrame,
    roles: Roles,
    outputs: list[str],
    library: Table | None,
    given: dict[str, Input],
    conditions: Mapping[str, Mapping[str, list[str]]] = {},
) -> Space:
    """Without bounds, an input spans its values in `x`, in the `library` and in `roles.fixed`.

    Those that are `given` stay as they are.
    """
    whole, logs = names(table, roles.integer), names(table, roles.log)
    angles = names(table, roles.periodic)
    bounds = assignments(table, roles.bounds, "--bounds", "NAME=LOW:HIGH")
    steps = assignments(table, roles.step, "--step", "NAME=STEP")
    texts = (text if "=" in text else f"{text}=all" for text in roles.levels)
    levels = assignments(table, texts, "--levels", "NAME=10,22,47")
    fixed = assignments(table, roles.fixed, "--fix", "NAME=VALUE")
    numeric = x.select_dtypes("number")
    listed = {} if library is None else library.columns_for([*map(str, x)], table.units)
    for name in [*whole, *bounds, *steps, *levels, *(n for n in logs if n not in outputs)]:
        if name not in numeric:
            raise InputError(f"{name!r} takes no bounds or scale: it is not an input of numbers.")

    def entry(name: str) -> Input:
        seen, column = x[name].dropna().tolist(), listed.get(name)
        more = (
            input_values(library, column, name not in numeric, name in conditions)
            if library and column
            else []
        )
        more = [value for value in more if pd.notna(value)]
        if name not in numeric:
            return _choice(seen, [*more, *[fixed.get(name)] * (name in fixed)], roles.keep_case)
        seen += more + (_numbers(fixed[name], ":", "--fix", 1) if name in fixed else [])
        limits, log = bounds.get(name, ""), name in logs or bounds.get(name, "").endswith(":log")
        given = limits and _numbers(limits.removesuffix(":log"), ":", "--bounds", 2)
        if not (given or seen) or (name in angles and not given):
            raise InputError("its range cannot be told from the table; give it --bounds.")
        low, high = given or (min(seen), max(seen))
        if name in levels:
            values = {*seen} if levels[name] == "all" else _numbers(levels[name], ",", "--levels")
            return Levels([_plain(v) for v in values if not limits or low <= v <= high], log)
        (step,) = _numbers(steps[name], ":", "--step", 1) if name in steps else (None,)
        low = _first_step(seen, step) if step and step > 0 and not limits else low
        return (Integer if name in whole else Real)(low, high, log, step, periodic=name in angles)

    inputs: dict[str, Input] = {}
    for name in map(str, x):
        try:
            inputs[name] = given.get(name) or entry(name)
        except InputError as error:
            raise InputError(f"The input {name!r}: {error}") from None
    for name in (name for name in inputs if conditions.get(name)):
        when = {
            k: [_value_of(inputs.get(k), own) for own in v] for k, v in conditions[name].items()
        }
        inputs[name] = replace(inputs[name], when=when)
    if all(entry.width == 0 for entry in inputs.values()):
        raise InputError("No input varies in the table; give a range with --bounds NAME=LOW:HIGH.")
    return Space(inputs)


def short_form(entry: Input) -> str:
    """The values of an input, about as the options would give them."""
    if isinstance(entry, Fidelity):
        return "|".join(f"{name}:{cost:g}" for name, cost in entry.levels) + " (fidelity)"
    if isinstance(entry, Choice):
        return "|".join(map(str, entry.options))
    if isinstance(entry, Levels):
        return "|".join(map(figure, entry.values)) + ":log" * entry.log
    kind = f" (steps of {figure(entry.step)})" if entry.step else " (integer)" * entry.discrete
    ends = (figure(end, entry.high - entry.low) for end in (entry.low, entry.high))
    return f"{':'.join(ends)}{':log' * entry.log}{kind}"


def digits_of(values: Sequence[float], entry: Input) -> int:
    """The decimals in which an input has been set, or on a log scale the significant digits.

    There are more if those would leave few values in its range, and fewer if they are excessive.
    """
    fewest, most = (math.ceil(math.log10(n / entry.width)) for n in (_FEWEST_STEPS, _MOST_STEPS))
    if entry.log:
        shown = max(len(Decimal(repr(value)).normalize().as_tuple().digits) for value in {*values})
        return min(max(shown, fewest + 1, 2), most + 1)
    return min(max(most_decimals(values), fewest), max(most - 1, 0))


def _value_of(entry: Input | None, label: str) -> Any:
    return option_of(entry, label) if isinstance(entry, Choice) else options.literal(label)


def _choice(seen: list[str], more: list[Any], keep_case: bool) -> Choice:
    known = {labels.key(label, keep_case): label for label in [*dict.fromkeys(more), *{*seen}]}
    if len(known) > MOST_OPTIONS:
        raise InputError(f"a choice has at most {MOST_OPTIONS} options; use --ignore.")
    return Choice(sorted(known.values()))


def _first_step(seen: list[float], step: float) -> float:
    """The least of the values if they all go in such steps, or else the next multiple of `step`."""
    counts = (np.array(seen) - min(seen)) / step
    if np.allclose(counts, counts.round(), rtol=0, atol=1e-6):
        return min(seen)
    return round(math.ceil(min(seen) / step - 1e-9) * step, decimals(step))


def _numbers(text: str, between: str, option: str, count: int | None = None) -> list[float]:
    try:
        found = [*map(float, text.split(between))]
    except ValueError:
        found = []
    if not found or len(found) != (count or len(found)):
        form = {1: "NUMBER", 2: "LOW:HIGH", None: "10,22,47"}[count]
        raise InputError(f"{option} must look like NAME={form}, not {text!r}.")
    return found


def _plain(value: float) -> float:
    return int(value) if value.is_integer() and abs(value) < 1e15 else value
