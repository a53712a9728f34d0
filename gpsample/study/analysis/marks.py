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
    """Return the axis along which the input in this `column` is drawn."""
    name = study.space.names[column]
    entry = study.space.inputs[name]
    low, high = entry.ends
    return plots.Axis(
        name=study._label(name),
        low=low,
        high=high,
        log=entry.log,
        whole=isinstance(entry, Integer | Choice),
        options=tuple(str(option) for option in getattr(entry, "options", ())),
    )


def places_of(study: Findings, x: Tensor) -> Tensor:
    """Return where `x` [..., d] is drawn: a choice at its index, and an inactive input at NaN."""
    return study.space.as_indices(x).where(study.space.conditions.active(x), math.nan)


def points_of(study: Findings, columns: list[int], output: str | None = None) -> plots.Points:
    """Return the samples' inputs in these `columns`, with `output` or by default the goal's."""
    if not study.y.isfinite().any():
        raise GpsampleError("There is nothing to plot until the study has a result.")
    name = output or study.output
    highlighted, labels, goal_limits = study._answer.marks()
    if study.space.levels:
        labels = _with_cheaper_levels(labels)
    y = study._results.numbers(name).numpy()
    label = study._label(name)
    if study._assessment.is_curve(name):
        label = f"mean of {label}"
    return plots.Points(
        x=np.asarray(places_of(study, study.x)[:, columns]),
        y=without_penalties(study, name, y),
        found=highlighted.numpy(),
        output=label,
        limits=goal_limits.get(name) or study._results.bounds.get(name),
        labels=labels,
        design=_marked_design(study, columns, name),
        stretch=stretch_of(study, name),
    )


def without_penalties(study: StudyView, name: str, y: Array) -> Array:
    """Return the results `y` [n] with NaN for penalty values, beside which no other would show."""
    penalties = study.penalties.get(name)
    if penalties is None:
        return y
    return np.where(np.isin(y, penalties.numpy()), math.nan, y)


def stretch_of(study: StudyView, name: str) -> Stretch | None:
    """Return the scale of the warp that the model of the output `name` has; None if it has none."""
    if study.warps.get(name, name) == name or study._assessment.is_curve(name):
        return None
    warp = study._assessment.sketched[name].in_cube.warp
    centre, width, power = warp[:3]
    return Stretch(centre=centre.item(), width=width.item(), power=power.item())


def recommended_value(study: Findings, name: str) -> float:
    """Return the output `name` of the recommended design; NaN if it is unknown, or no number."""
    design = study._answer.anchor()
    value = None if design is None else design.outputs.get(name)
    return value if isinstance(value, float) else math.nan


def _with_cheaper_levels(labels: tuple[str, str]) -> tuple[str, str]:
    """The `labels` of the samples that stand out and of the others, which take in cheaper runs."""
    highlighted, others = labels
    if not others:
        return "last level", "cheaper level"
    return highlighted, f"{others}, or a cheaper level"


def _marked_design(study: Findings, columns: list[int], name: str) -> Marked | None:
    """The recommended design in these `columns` and the output `name`, if there is one."""
    design = study._answer.anchor()
    if design is None:
        return None
    y = recommended_value(study, name)
    is_design = (study.x == design.x).all(-1) & (study._results.numbers(name) == y)
    rows = is_design.nonzero()
    return Marked(
        x=places_of(study, design.x)[columns].numpy(),
        y=y,
        row=int(rows[0]) if len(rows) else None,
    )
