"""Placing the runs of a related study in this study's space, whose inputs may differ."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.data.spread import unmoved_axes
from gpsample.space.inputs import Choice, Input
from gpsample.space.runs import unmoved_inputs
from gpsample.space.space import Space

MIDDLE = 0.5  # of an axis, where a source is taken to be if it has not varied that

InputColumns = Mapping[str, list[Any]]
"""By name, the values of a source's inputs in its n runs, with None for no value."""


class PlacedRuns(NamedTuple):
    """A source's runs in the a axes of this study's cube, and in e more for its further inputs.

    Attributes:
        x: The runs [n, a + e]. One is NaN if it has an option that the space lacks, or no place on
            a log scale.
        varied: [a], true for the axes that the source has varied.
        usual: The medians [e] of its further inputs.
    """

    x: Tensor
    varied: Tensor
    usual: Tensor


def in_cube(columns: InputColumns, space: Space) -> PlacedRuns:
    """Return a source's runs in the cube of `space`."""
    x = _points(columns, space)
    unit = space.to_unit(x)
    has_place = x.isfinite().all(-1) & unit.isfinite().all(-1)
    varied = ~unmoved_axes(unit[has_place], space.widths(unit))
    unit = unit.where(varied, MIDDLE).where(has_place[:, None], math.nan)
    axes = [
        axis
        for name, values in columns.items()
        if name not in space.inputs
        for axis in _as_axes(values)
    ]
    further = x.new_tensor(np.array(axes)).view(-1, len(x)).T
    usual = further.quantile(0.5, 0) if axes else x.new_zeros(0)
    return PlacedRuns(x=torch.cat([unit, further], -1), varied=varied, usual=usual)


def held_values(columns: InputColumns, space: Space) -> dict[int, float]:
    """Return by column the values for which a source speaks, of the inputs that it has not varied.

    Those are the ones that it held, and the ones that it lacks but its own inputs depend on.
    """
    x = _points(columns, space)
    x = x[space.to_unit(x).isfinite().all(-1) & x.isfinite().all(-1)]
    if len(x) == 0:
        return {}
    usual = space.nearest(x.median(0).values).tolist()
    spoken_for = _with_values(columns, space) | set(_implied(columns, space))
    unmoved = [space.names.index(name) for name in unmoved_inputs(space, space.to_unit(x))]
    return {column: usual[column] for column in unmoved if column in spoken_for}


def _with_values(columns: InputColumns, space: Space) -> set[int]:
    """The columns in `space` of the inputs for which the source has a value."""
    return {
        column
        for column, name in enumerate(space.names)
        if any(value is not None for value in columns.get(name, ()))
    }


def _implied(columns: InputColumns, space: Space) -> dict[int, float]:
    """By column, a value of each input that the source lacks, for which its own inputs exist."""
    given = _with_values(columns, space)
    suitable: dict[int, list[float]] = {}
    for child, parent, numbers in reversed(space.conditions.needs):  # so children come first
        if (child in given or child in suitable) and parent not in given:
            so_far = suitable.get(parent, list(numbers))
            suitable[parent] = [number for number in so_far if number in numbers] or so_far
    return {column: numbers[0] for column, numbers in suitable.items()}


def _points(columns: InputColumns, space: Space) -> Tensor:
    """The runs [n, d] as points of the `space`. An input that they lack has one value in all."""
    count = len(next(iter(columns.values())))
    centre = torch.full((len(space.axes),), MIDDLE, dtype=torch.float64, device=CPU)
    defaults = dict(enumerate(space.from_unit(centre).tolist())) | _implied(columns, space)
    table = []
    for column, (name, entry) in enumerate(space.inputs.items()):
        values = columns.get(name, [None] * count)
        default = defaults[column]
        table.append([default if value is None else _as_number(value, entry) for value in values])
    return torch.tensor(table, dtype=torch.float64, device=CPU).T


def _as_number(value: Any, entry: Input) -> float:
    """The `value` as a tensor holds it for the input `entry`; NaN if it cannot."""
    if not isinstance(entry, Choice):
        return math.nan if isinstance(value, str) else float(value)
    options = [str(option) for option in entry.options + entry.former]
    text = str(value)
    if isinstance(value, float) and text not in options:  # a table has 4.0 for the option 4
        text = f"{value:g}"
    return entry.codes[options.index(text)] if text in options else math.nan


def _as_axes(values: list[Any]) -> list[Any]:
    """An input that this study lacks, as axes from 0 to 1: one, one for each option, or none."""
    if len(set(values)) < 2:
        return []
    if any(isinstance(value, str) for value in values):
        return [[float(value == option) for value in values] for option in dict.fromkeys(values)]
    numbers = np.array(values, float)
    numbers = np.nan_to_num(numbers, nan=np.nanmedian(numbers))
    return [(numbers - numbers.min()) / (np.ptp(numbers) or 1)]
