"""The values at which a user holds some inputs, and the designs that a user names."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from gpsample.core import CPU, InputError, unknown
from gpsample.space.inputs import Choice, Input, described
from gpsample.space.space import Space


def read_fixed(fixed: Mapping[str, Any] | None, space: Space) -> dict[int, float]:
    """The values at which `fixed` holds inputs, by column and as a tensor has them."""
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise InputError(f"fixed must be a dict of values by the inputs' names, not {fixed!r}.")
    for name in {*fixed} - {*space.names}:
        raise unknown("input to fix", name, space.names)
    if not fixed:
        return {}
    if space.conditions:  # a value is then for wherever its input is active
        space = space.with_inputs({k: _always(e) for k, e in space.inputs.items() if e.when})
    lowest = space.point([entry.low for entry in space.inputs.values()])
    given = {name: _single(name, value) for name, value in fixed.items()}
    point = space.read(lowest | given, "fixed", CPU)[0]
    values, nearest, taken = {}, space.nearest(point), space.takes(point)
    for column, (name, entry) in enumerate(space.inputs.items()):
        if not taken[column]:
            raise InputError(
                f"{name} cannot be fixed at {fixed[name]!r}, as it is {described(entry)}; widen it."
            )
        if name in fixed and (entry.width or column == space.fidelity):
            values[column] = nearest[column].item()
    return values


def read_design(design: Any, space: Space, name: str) -> Tensor:
    """One design [d]. A dict may leave out what nobody chooses, and an input that has a `was`."""
    if isinstance(design, Mapping):
        for key in {*design} - {*space.names}:
            raise unknown(f"input in {name}", key, space.names)
        nominal = {key: getattr(entry, "nominal", entry) for key, entry in space.inputs.items()}
        usual = {key: _only_value(own) for key, own in nominal.items() if not own.width}
        usual |= {key: own.was for key, own in space.inputs.items() if own.was is not None}
        design = usual | {key: _single(key, value) for key, value in design.items()}
    x = space.read(design, name, CPU, query=True).detach()
    if x.shape != (1, space.dim) or not space.to_unit(x).isfinite().all():
        raise InputError(
            f"{name} must be one point, with a value that each input's scale can take."
        )
    return x[0]


def _only_value(entry: Input) -> Any:
    """That of a fixed input, or a fidelity's last level."""
    return entry.options[-1] if isinstance(entry, Choice) else entry.value(entry.high)


def _single(name: str, value: Any) -> Any:
    if getattr(value, "ndim", 0) or isinstance(value, list | tuple | set):
        raise InputError(f"{name} must be fixed at a single value, not {value!r}.")
    return value


def _always(entry: Input) -> Input:
    vars(always := copy.copy(entry)).update(when=None)
    return always
