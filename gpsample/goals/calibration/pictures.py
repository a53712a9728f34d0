"""The pictures of a calibration: its fit, its residuals and its parameters."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpsample.core import unknown
from gpsample.goals.calibration import plots
from gpsample.goals.calibration.goal import Match, Measurement
from gpsample.io.plots.style import Array, new_axes
from gpsample.study.analysis import marks, pictures
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.view import StudyView

_MOST_PARAMETERS = 8


def misfit(study: Findings, axes: Axes) -> Axes:
    """The misfit in the order of the runs, with the least so far."""
    pictures.best_so_far(study, axes)
    if (study.y[study.y.isfinite()] > 0).all():
        axes.set_yscale("log")
    return axes


def fit(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """A calibration's best fit and its 95% band over a measured `output`, or the first."""
    found, name = study.calibration(), output or _measurements(study)[0].output
    best, bands = found.simulated, found.simulated_band()
    lines = [
        (places, own.values, best[i].numpy(), bands[i].numpy())
        for i, own, places in measurements_of(study, name)
    ]
    return plots.over_data(axes or new_axes(), lines, _along(study, name), study._label(name))


def residuals(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """The best fit's residuals in stds of the noise: of one `output`, or of all in a row."""
    each = [own.numpy() for own in study.calibration().residuals]
    if output is None:
        whole = np.concatenate(each)
        return plots.residuals(
            axes or new_axes(), [(np.arange(len(whole)), whole)], "measured value", "all"
        )
    points = [(places, each[i]) for i, _, places in measurements_of(study, output)]
    return plots.residuals(axes or new_axes(), points, _along(study, output), output)


def parameters(study: StudyView) -> Figure:
    """A calibration's draws, for each parameter and each pair; of over eight, the least known."""
    found, free = study.calibration(), study.space.free
    draws = found.draws(1500)
    width = (study.space.to_unit(draws).std(0)[: len(free)]).argsort(descending=True)
    columns = sorted(free[i] for i in width[:_MOST_PARAMETERS].tolist())
    inputs = [marks.axis_of(study, column) for column in columns]
    return plots.in_pairs(inputs, draws[:, columns].numpy(), found.x[columns].numpy())


def is_curve(study: StudyView, output: str) -> bool:
    """Whether the measured `output` has values enough to draw as a line."""
    return any(len(np.unique(places)) > 2 for _, _, places in measurements_of(study, output))


def _measurements(study: StudyView) -> tuple[Measurement, ...]:
    return cast(Match, study.goal).misfit.measurements


def measurements_of(study: StudyView, output: str) -> Iterator[tuple[int, Measurement, Array]]:
    """The number, the measurement and its places [q], for each of one `output`."""
    if output not in (names := [own.output for own in _measurements(study)]):
        raise unknown("measured output", output, dict.fromkeys(names))
    for i, own in ((i, own) for i, own in enumerate(_measurements(study)) if own.output == output):
        shape, axis = own.curve.values.shape, own.curve.axis
        if axis is None:
            one = (study._assessment.results.observed.sources or {})[output]
            axis = one.places.cpu().numpy().reshape(one.shape)
        yield i, own, np.broadcast_to(axis, shape)[own.known]


def _along(study: Findings, output: str) -> str:
    has_axis = any(own.curve.axis is not None for _, own, _ in measurements_of(study, output))
    return study.units.get(f"{output}.axis", "axis" if has_axis else "index")
