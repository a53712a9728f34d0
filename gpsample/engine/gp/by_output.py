"""A study's `mean=` and `process_std=`: in the user's units, and for outputs by name."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, unknown
from gpsample.engine.gp.data.known import PerOutput
from gpsample.space.cheap import Cheap
from gpsample.space.formulas import Formula
from gpsample.space.space import Space


def on_cube(mean: Any, space: Space) -> Any:
    """`mean`, with each function or formula of the inputs as one of the unit cube of `space`."""
    if isinstance(mean, Mapping):
        return {name: on_cube(own, space) for name, own in mean.items()}
    if isinstance(mean, str):
        formula = Formula.read(mean)
        for name in {*formula.names} - {*space.names}:
            raise unknown("input in the mean", name, space.names)
        return _OnCube(partial(_evaluated, formula, space.names), space, formula)
    if isinstance(mean, torch.nn.Module):  # a study does not train it
        mean = deepcopy(mean).requires_grad_(False)
    return _OnCube(mean, space) if callable(mean) else mean


def per_output(setting: Any, name: str, outputs: Sequence[str], goal: Sequence[str]) -> Any:
    """The `setting` for each of the `outputs`. Unless it names them, it is for the `goal`'s."""
    if setting is None:
        return None
    if not isinstance(setting, Mapping):
        if len(goal := goal or outputs) > 1:
            raise InputError(
                f"{name} must be a dict that says which of {', '.join(goal)} it is for."
            )
        setting = {goal[0]: setting}
    return PerOutput(map(setting.get, outputs))


class _OnCube:
    """A `function` of the user's units as one of the cube, with the `formula` that it may be."""

    def __init__(
        self, function: Callable[..., Any], space: Space, formula: Formula | None = None
    ) -> None:
        self.formula = formula
        self.make = partial(Cheap, function, "mean", space, bounded=False)
        self.by_device = {CPU: self.make(CPU)}

    def __call__(self, unit: Tensor) -> Tensor:
        if unit.device not in self.by_device:
            self.by_device[unit.device] = self.make(unit.device)
        return self.by_device[unit.device](unit)


def _evaluated(formula: Formula, names: list[str], x: Tensor) -> Tensor:
    return formula(dict(zip(names, x.unbind(-1), strict=True)))
