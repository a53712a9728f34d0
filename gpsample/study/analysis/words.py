"""Lists, directions and settings as text."""

from dataclasses import fields, is_dataclass
from typing import Any

from torch import Tensor

from gpsample.space.inputs import Choice
from gpsample.space.space import Space


def in_words(items: list[str]) -> str:
    """Return the `items` as in "a, b and c"; empty if there is none."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def steep_sides(direction: Tensor, space: Space, *, least_share: float, most: int) -> list[str]:
    """Return phrases such as "high load" for where a `direction` [d] of the unit cube leads.

    An input counts if its component is over `least_share` of the largest. The list is empty if
    more than `most` do, or a choice does, which has no sides.
    """
    sizes = direction.abs()
    axes = (sizes > least_share * sizes.max()).nonzero()[:, 0].tolist()
    names = [space.names[space.axes[axis]] for axis in axes]
    if len(names) > most or any(isinstance(space.inputs[name], Choice) for name in names):
        return []
    sides = ["high" if direction[axis] > 0 else "low" for axis in axes]
    return [f"{side} {name}" for side, name in zip(sides, names, strict=True)]


def setting(value: Any) -> str:
    """Return a dataclass with only the fields that are not at their defaults, or a name."""
    if isinstance(value, tuple):
        return ", ".join(setting(item) for item in value)
    if not is_dataclass(value):
        function = getattr(value, "func", value)  # a partial has no name
        return getattr(function, "__name__", str(value))
    changed = [
        f"{field.name}={setting(getattr(value, field.name))}"
        for field in fields(value)
        if _differs(getattr(value, field.name), field.default)
    ]
    return f"{type(value).__name__}({', '.join(changed)})"


def _differs(given: Any, default: Any) -> bool:
    """An array always differs, as comparing one gives no single answer."""
    return hasattr(given, "shape") or bool(given != default)
