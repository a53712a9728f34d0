"""The pictures of a calibration: its fit, its residuals and its parameters."""

from typing import NamedTuple, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gpsample.core import unknown
from gpsample.goals.calibration import plots
from gpsample.goals.calibration.goal import Match
from gpsample.goals.calibration.measurements import Measurement
from gpsample.io.plots.style import Array, new_axes
from gpsample.study.analysis import marks, pictures
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.view import StudyView

_MOST_PARAMETERS = 8
_DRAWS = 1500


class Experiment(NamedTuple):
    """One measurement of an output, with the places [q] at which to draw its values."""

    number: int  # among the measurements of all outputs
    measurement: Measurement
    places: Array


def misfit(study: Findings, axes: Axes) -> Axes:
    """Draw the misfit in the order of the runs, with the least so far, and return the axes."""
    pictures.best_so_far(study, axes)
    if (study.y[study.y.isfinite()] > 0).all():
        axes.set_yscale("log")
    return axes


def fit(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Draw a calibration's best fit and its 95% band over the data, and return the axes.

    By default the `output` is the first that was measured.
    """
    calibration = study.calibration()
    name = output or _measurements(study)[0].output
    best_fits = calibration.simulated
    bands = calibration.simulated_band()
    experiments = [
        plots.FittedExperiment(
            places=places,
            measured=measurement.values,
            fitted=best_fits[number].numpy(),
            band=bands[number].numpy(),
        )
        for number, measurement, places in experiments_of(study, name)
    ]
    along = _axis_label(study, name)
    return plots.over_data(axes or new_axes(), experiments, along=along, name=study._label(name))


def residuals(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Draw the best fit's residuals in stds of the noise, and return the axes.

    They are those of one `output` along its axis, or by default those of all outputs in a row.
    """
    by_measurement = [values.numpy() for values in study.calibration().residuals]
    if output is None:
        in_a_row = np.concatenate(by_measurement)
        points: list[tuple[Array, Array]] = [(np.arange(len(in_a_row)), in_a_row)]
        return plots.residuals(axes or new_axes(), points, along="measured value", name="all")
    points = [(places, by_measurement[i]) for i, _, places in experiments_of(study, output)]
    along = _axis_label(study, output)
    return plots.residuals(axes or new_axes(), points, along=along, name=output)


def parameters(study: StudyView) -> Figure:
    """Return a figure of a calibration's posterior draws, for each parameter and each pair.

    Of over eight parameters it shows those that are least well known.
    """
    calibration = study.calibration()
    free = study.space.free
    draws = calibration.draws(_DRAWS)
    stds = study.space.to_unit(draws).std(0)[: len(free)]
    least_known = stds.argsort(descending=True)[:_MOST_PARAMETERS].tolist()
    columns = sorted(free[i] for i in least_known)
    inputs = [marks.axis_of(study, column) for column in columns]
    return plots.in_pairs(inputs, draws[:, columns].numpy(), best=calibration.x[columns].numpy())


def is_curve(study: StudyView, output: str) -> bool:
    """Return whether the measured `output` has values enough to draw as a line."""
    experiments = experiments_of(study, output)
    return any(len(np.unique(experiment.places)) > 2 for experiment in experiments)


def experiments_of(study: StudyView, output: str) -> list[Experiment]:
    """Return the measurements of one `output`, or raise an error if it has none."""
    measurements = _measurements(study)
    names = dict.fromkeys(measurement.output for measurement in measurements)
    if output not in names:
        raise unknown("measured output", output, names)
    return [
        Experiment(number, measurement, _places(study, measurement))
        for number, measurement in enumerate(measurements)
        if measurement.output == output
    ]


def _measurements(study: StudyView) -> tuple[Measurement, ...]:
    return cast(Match, study.goal).misfit.measurements


def _places(study: StudyView, measurement: Measurement) -> Array:
    """The places [q] of the measured values: on their axis, or else on the simulator's."""
    axis = measurement.curve.axis
    if axis is None:
        sources = study._assessment.results.observed.sources or {}
        source = sources[measurement.output]
        axis = source.places.cpu().numpy().reshape(source.shape)
    return np.broadcast_to(axis, measurement.curve.values.shape)[measurement.known]


def _axis_label(study: Findings, output: str) -> str:
    experiments = experiments_of(study, output)
    has_axis = any(experiment.measurement.curve.axis is not None for experiment in experiments)
    return study.units.get(f"{output}.axis", "axis" if has_axis else "index")
