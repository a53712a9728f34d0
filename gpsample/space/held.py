"""The values at which a user holds some inputs, and the designs that a user names."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gpsample.core import CPU, InputError, unknown
from gpsample.space.descriptions import described
from gpsample.space.inputs import Choice, Input
from gpsample.space.scattered_inputs import Scattered
from gpsample.space.space import Space


def read_fixed(fixed: Mapping[str, Any] | None, space: Space) -> dict[int, float]:
    """Return the values at which `fixed` holds inputs, by column and as a tensor has them."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise InputError(f"fixed must be a dict of values by the inputs' names, not {fixed!r}.")
    _require_inputs(fixed, space, what="input to fix")
    if not fixed:
        return {}
    if space.conditions:  # a value is then for wherever its input is active
        space = _without_conditions(space)
    lowest = space.point([entry.low for entry in space.inputs.values()])
    _require_single_values(fixed)
    point = space.read(lowest | dict(fixed), "fixed", CPU)[0]
    nearest = space.nearest(point)
    is_possible = space.takes(point)
    values = {}
    for column, (name, entry) in enumerate(space.inputs.items()):
        if not is_possible[column]:
            raise InputError(
                f"{name} cannot be fixed at {fixed[name]!r}, as it is {described(entry)}; widen it."
            )
        if name in fixed and (entry.width or column == space.fidelity):
            values[column] = nearest[column].item()
    return values


def read_design(design: Any, space: Space, name: str) -> Tensor:
    """Return one design [d], which an error calls `name`.

    A dict may leave out what nobody chooses, and an input that has a `was`.
    """
    if isinstance(design, Mapping):
        _require_inputs(design, space, what=f"input in {name}")
        _require_single_values(design)
        design = _defaults(space) | dict(design)
    x = space.read(design, name, CPU, query=True).detach()
    if x.shape != (1, space.dim) or not space.to_unit(x).isfinite().all():
        raise InputError(
            f"{name} must be one point, with a value that each input's scale can take."
        )
    return x[0]


def _defaults(space: Space) -> dict[str, Any]:
    """By name, the values of the inputs that a design need not state."""
    defaults = {}
    for name, entry in space.inputs.items():
        nominal = entry.nominal if isinstance(entry, Scattered) else entry
        if entry.was is not None:
            defaults[name] = entry.was
        elif not nominal.width:
            defaults[name] = _only_value(nominal)
    return defaults


def _only_value(entry: Input) -> Any:
    """The value of a fixed input, or the last level of a fidelity."""
    return entry.options[-1] if isinstance(entry, Choice) else entry.value(entry.high)


def _require_inputs(values: Mapping[str, Any], space: Space, what: str) -> None:
    for name in values:
        if name not in space.inputs:
            raise unknown(what, name, space.names)


def _require_single_values(values: Mapping[str, Any]) -> None:
    for name, value in values.items():
        if getattr(value, "ndim", 0) or isinstance(value, list | tuple | set):
            raise InputError(f"{name} must be fixed at a single value, not {value!r}.")


def _without_conditions(space: Space) -> Space:
    inputs = {name: copy.copy(entry) for name, entry in space.inputs.items() if entry.when}
    for entry in inputs.values():
        vars(entry).update(when=None)  # it is frozen, and not every kind can be `replace`d
    return space.with_inputs(inputs)
