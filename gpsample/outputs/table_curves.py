"""Fitting the curves of a table, outside any study."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gpsample.core import InputError, unknown, warn
from gpsample.core.curve import Curve
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import PARTS
from gpsample.engine.data.sampled import Sampled, Value
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.surrogate import Hints
from gpsample.outputs.basis import Basis
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.reduction import component_names, groups_of
from gpsample.outputs.told import column_of
from gpsample.space.space import Space

Groups = tuple[tuple[str, ...], ...]


def apart(
    columns: Mapping[str, Any], count: int, joint: Groups
) -> tuple[dict[str, Any], dict[str, Sampled]]:
    """Split the curves off the `columns` of `count` runs.

    Returns:
        The columns, with its means [n] in place of each curve. And by name the values [n, p] of
        the curves, and of the numbers that are `joint`.
    """
    joint_outputs = [name for group in joint for name in group]
    for name in joint_outputs:
        if name not in columns:
            raise unknown("output", name, columns)
    numbers: dict[str, Any] = {}
    curves: dict[str, Sampled] = {}
    for name, column in columns.items():
        if name not in joint_outputs and not _has_curves(column, count):
            numbers[name] = column
            continue
        runs = [_in_parts(name, value) for value in column_of(column, count, name)]
        for part in dict.fromkeys(part for run in runs for part in run):
            curve = _gathered(part, [run.get(part) for run in runs])
            curves[part] = curve
            numbers[part] = curve.values.nanmean(-1).where(curve.whole, math.nan)
    return numbers, curves


def fit_curves(
    curves: Mapping[str, Sampled],
    usable: Mapping[str, Tensor],
    joint: Groups,
    kriging: Kriging,
    space: Space,
    unit: Tensor,
    units: Mapping[str, str],
) -> dict[str, CurveModel]:
    """Return a model of each of the `curves` [n, p], which were run at `unit` [n, a] of the cube.

    Args:
        usable: By curve, which runs [n] to learn from.
        joint: Groups of outputs that share a basis.
        units: The physical units, by the name of an input or an output.
    """
    unwarped = replace(kriging, warp=None)  # the components must stay normal to be summed
    models: dict[str, CurveModel] = {}
    for group in groups_of(curves, joint):
        rows = torch.stack([usable[name] for name in group]).all(0)
        if rows.sum() < 3:
            raise InputError(
                f"{' and '.join(group)} must have three or more whole runs to be fitted."
            )
        outputs = {
            name: curves[name]._replace(values=curves[name].values.to(unit)[None, rows])
            for name in group
        }
        basis, scores = Basis.of(outputs, rows[None, rows])
        data = Dataset(unit[None, rows], scores, names=tuple(component_names(basis)))
        components = unwarped.learn(data, Hints())[:, 0]
        for name in group:
            models[name] = CurveModel(components.in_units_of(space, name, units), basis.only(name))
    return models


def _gathered(name: str, runs: list[Value | None]) -> Sampled:
    """The values [n, p] of the `runs`, with a warning if some that were given cannot be used."""
    curve = Sampled.gathered(runs)
    given = sum(run is not None for run in runs)
    left_out = given - int(curve.whole.sum())
    if left_out:
        warn(f"{name} leaves out {left_out} runs with gaps, another length or a short axis.")
    return curve


def _in_parts(name: str, value: complex | Curve) -> dict[str, Value]:
    """The `value` by name, or its two parts if it is complex; nothing if it holds no number."""
    curve = value if isinstance(value, Curve) else Curve(None, value)
    if not np.isfinite(curve.values).any():
        return {}
    parts = {name: curve}
    if np.iscomplexobj(curve.values):
        parts = {name + suffix: part for suffix, part in zip(PARTS, curve.parts(), strict=True)}
    return {key: part if part.values.ndim else part.values.item() for key, part in parts.items()}


def _has_curves(column: Any, count: int) -> bool:
    """Whether a `column` of `count` runs holds several values for any of them."""
    if isinstance(column, Curve):
        return True
    if len(getattr(column, "shape", ())) > 1:
        return column.shape[0] == count and math.prod(column.shape) > count
    if not isinstance(column, Iterable):
        return False
    return any(isinstance(value, Curve) or math.prod(np.shape(value)) > 1 for value in column)
