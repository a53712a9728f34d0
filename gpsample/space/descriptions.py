"""An input in words, for messages and pages."""

from collections.abc import Callable

from gpsample.core import figure
from gpsample.space.inputs import Choice, Fidelity, Input, Real


def described(entry: Input, with_unit: Callable[[str], str] = str) -> str:
    """Return the values that an input can take, and when, in words.

    Args:
        with_unit: Rewrites the text of a number, as from "0.002" to "2 mm".
    """
    values = _values_of(entry, with_unit)
    if not entry.when:
        return values
    conditions = [f"{name} is {' or '.join(map(str, allowed))}" for name, allowed in entry.when]
    return f"{values}, when {' and '.join(conditions)}"


def _values_of(entry: Input, with_unit: Callable[[str], str]) -> str:
    if hasattr(entry, "words"):  # an input that scatters describes itself
        return entry.words(with_unit)
    if isinstance(entry, Fidelity):
        return ", ".join(f"{name} at a cost of {cost:g}" for name, cost in entry.levels)
    if isinstance(entry, Choice):
        return f"one of {', '.join(map(str, entry.options))}"
    if isinstance(entry, Real):
        words = _range_of(entry, with_unit)
    else:
        words = f"one of {', '.join(with_unit(str(value)) for value in entry.values)}"
    return f"{words}, on a log scale" if entry.log else words


def _range_of(entry: Real, with_unit: Callable[[str], str]) -> str:
    span = entry.high - entry.low
    bounds = f"{with_unit(figure(entry.low, span))} to {with_unit(figure(entry.high, span))}"
    if entry.step:
        return f"{bounds}, in steps of {with_unit(figure(entry.step))}"
    if entry.discrete:
        return f"{bounds}, whole numbers"
    return f"{bounds}, periodic" if entry.periodic else bounds
