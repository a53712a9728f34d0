"""A study's samples, inputs and recommended design, as the plots take them."""

import math

import numpy as np
from torch import Tensor

from gpsample.core import GpsampleError
from gpsample.io import plots
from gpsample.io.plots.scales import Stretch
from gpsample.io.plots.style import Array, Marked
from gpsample.space.inputs import Choice, Integer
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.view import StudyView


def axis_of(study: StudyView, column: int) -> plots.Axis:
    name, entry = [*study.space.inputs.items()][column]
    options = tuple(map(str, getattr(entry, "options", ())))
    whole = isinstance(entry, Integer | Choice)
    return plots.Axis(study._label(name), *entry.ends, entry.log, whole, options)


def places_of(study: Findings, x: Tensor) -> Tensor:
    """Where `x` [..., d] is drawn: a choice at its index, and an inactive input nowhere."""
    return study.space.as_indices(x).where(study.space.conditions.active(x), math.nan)


def points_of(study: Findings, columns: list[int], output: str | None = None) -> plots.Points:
    if not study.y.isfinite().any():
        raise GpsampleError("There is nothing to plot until the study has a result.")
    name, (found, labels, wanted) = output or study.output, study._answer.marks()
    if study.space.levels:
        others = f"{labels[1]}, or a cheaper level"
        labels = (labels[0], others) if labels[1] else ("last level", "cheaper level")
    limits = wanted.get(name) or study._results.bounds.get(name)
    active = places_of(study, study.x)
    x, y = np.asarray(active[:, columns]), study._assessment.results.numbers(name).numpy()
    label = "mean of " * study._assessment.is_curve(name) + study._label(name)
    y, design = without_penalties(study, name, y), _marked(study, columns, name)
    return plots.Points(
        x, y, found.numpy(), label, limits, labels, design, None, stretch_of(study, name)
    )


def without_penalties(study: StudyView, name: str, y: Array) -> Array:
    """The results `y` [n] with NaN for penalty values, beside which nothing else would show."""
    return (
        np.where(np.isin(y, study.penalties[name].numpy()), math.nan, y)
        if name in study.penalties
        else y
    )


def stretch_of(study: StudyView, name: str) -> Stretch | None:
    """The scale of the warp that the model of the output `name` has, if any."""
    if study.warps.get(name, name) == name or study._assessment.is_curve(name):
        return None
    warp = study._assessment.sketched[name].in_cube.warp
    return Stretch(*(field.item() for field in warp[:3]))


def _marked(study: Findings, columns: list[int], name: str) -> Marked | None:
    if (design := study._answer.anchor()) is None:
        return None
    y = recommended_value(study, name)
    rows = (
        (study.x == design.x).all(-1) & (study._assessment.results.numbers(name) == y)
    ).nonzero()
    x = places_of(study, design.x)[columns].numpy()
    return Marked(x, y, int(rows[0]) if len(rows) else None)


def recommended_value(study: Findings, name: str) -> float:
    """The output `name` of the recommended design; NaN if that is not known, or no number."""
    design = study._answer.anchor()
    value = None if design is None else design.outputs.get(name)
    return value if isinstance(value, float) else math.nan
