"""A study's prior mean, which the user states in their own units, as a function of the cube."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, unknown
from gpsample.space.cheap import Cheap, InputMap
from gpsample.space.formulas import Formula


def on_cube(mean: Any, space: InputMap) -> Any:
    """Return `mean`, with each function or formula of the inputs as one of the cube of `space`."""
    if isinstance(mean, Mapping):
        return {output: on_cube(setting, space) for output, setting in mean.items()}
    if isinstance(mean, str):
        formula = Formula.read(mean)
        strangers = [name for name in formula.names if name not in space.names]
        if strangers:
            raise unknown("input in the mean", strangers[0], space.names)
        return _OnCube(partial(_evaluated, formula, space.names), space, formula)
    if isinstance(mean, torch.nn.Module):  # a study does not train it
        mean = deepcopy(mean).requires_grad_(False)
    return _OnCube(mean, space) if callable(mean) else mean


class _OnCube:
    """A `function` of the user's units as one of the cube, with the `formula` that it may be."""

    def __init__(
        self, function: Callable[..., Any], space: InputMap, formula: Formula | None = None
    ) -> None:
        self.formula = formula
        self._for_device = partial(Cheap, function, "mean", space, bounded=False)
        self._by_device = {CPU: self._for_device(CPU)}  # at once, to refuse a bad function early

    def __call__(self, unit: Tensor) -> Tensor:
        if unit.device not in self._by_device:
            self._by_device[unit.device] = self._for_device(unit.device)
        return self._by_device[unit.device](unit)


def _evaluated(formula: Formula, names: list[str], x: Tensor) -> Tensor:
    return formula(dict(zip(names, x.unbind(-1), strict=True)))
