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
    """The `columns` with its means in place of each curve; and the curves and `joint` numbers."""
    for name in {*sum(joint, ())} - {*columns}:
        raise unknown("output", name, columns)
    numbers, curves = dict[str, Any](), dict[str, Sampled]()
    for name, given in columns.items():
        if not (name in sum(joint, ()) or _has_curves(given, count)):
            numbers[name] = given
            continue
        runs = [_as_result(name, value) for value in column_of(given, count, name)]
        for part in dict.fromkeys(part for run in runs for part in run):
            told = [run.get(part) for run in runs]
            curves[part] = found = Sampled.gathered(told)
            numbers[part] = found.values.nanmean(-1).where(found.whole, math.nan)
            if odd := count - told.count(None) - int(found.whole.sum()):
                warn(f"{part} leaves out {odd} runs with gaps, another length or a short axis.")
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
    """A model of each of the `curves` [n, p] at `unit` [n, d], from its `usable` runs."""
    models = dict[str, CurveModel]()
    for group in groups_of(curves, joint):
        if (rows := torch.stack([usable[name] for name in group]).all(0)).sum() < 3:
            raise InputError(
                f"{' and '.join(group)} must have three or more whole runs to be fitted."
            )
        own = {k: curves[k]._replace(values=curves[k].values.to(unit)[None, rows]) for k in group}
        basis, scores = Basis.of(own, rows[None, rows])
        data = Dataset(unit[None, rows], scores, names=(*component_names(basis),))
        fitted = replace(kriging, warp=None).learn(data, Hints())[:, 0]
        models |= {k: CurveModel(fitted.in_units_of(space, k, units), basis.only(k)) for k in group}
    return models


def _as_result(name: str, value: complex | Curve) -> dict[str, Value]:
    """The `value` by name, or its two parts if it is complex; nothing if it holds no number."""
    curve = value if isinstance(value, Curve) else Curve(None, value)
    if not np.isfinite(curve.values).any():
        return {}
    parts = (
        zip(PARTS, curve.parts(), strict=True) if np.iscomplexobj(curve.values) else [("", curve)]
    )
    return {name + part: own if own.values.ndim else own.values.item() for part, own in parts}


def _has_curves(given: Any, count: int) -> bool:
    if isinstance(given, Curve) or len(getattr(given, "shape", ())) > 1:
        return isinstance(given, Curve) or (given.shape[0] == count < math.prod(given.shape))
    return isinstance(given, Iterable) and any(
        isinstance(y, Curve) or math.prod(np.shape(y)) > 1 for y in given
    )
