"""The pictures of a study whose inputs scatter."""

import math

import numpy as np
from matplotlib.axes import Axes

from gpsample.goals.reliability import plots
from gpsample.goals.reliability.estimates.reliability import is_rough
from gpsample.goals.reliability.robustness import Robustness
from gpsample.io.plots.style import new_axes
from gpsample.study.analysis.cuts import anchor
from gpsample.study.analysis.findings import Findings


def distribution(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Draw how an `output` scatters around the design, against its limits, and return the axes.

    By default it is the goal's output.
    """
    name = output or study.output
    limits = dict(study._assessment.results.bounds)
    if study.goal.parts:
        limits |= study.all_limits
    values = study.propagation(name).draws().numpy()
    nominal = study.models[name].predict_median(anchor(study)).item()
    return plots.histogram(
        axes or new_axes(),
        values,
        limits=limits.get(name, (-math.inf, math.inf)),
        name=study._label(name),
        nominal=nominal,
    )


def ways_to_fail(study: Findings, axes: Axes | None = None) -> Axes:
    """Draw the interval of the probability of each way to fail, and of any; return the axes."""
    failure = study.reliability()
    estimates = {"any failure": failure.estimate}
    if len(failure.by_constraint) > 1:
        estimates |= failure.by_constraint
    rows = {
        name: (None if is_rough(chance) else chance.value, chance.low, chance.high)
        for name, chance in estimates.items()
    }
    return plots.intervals(axes or new_axes(), rows)


def failure_probability(study: Findings, axes: Axes | None = None) -> Axes:
    """Draw the probability of failure and its interval as the runs came, and return the axes."""
    history = Robustness.of(study._assessment).history
    counts = np.array(list(history))
    estimates = np.array(list(history.values())).T
    return plots.narrowing(axes or new_axes(), counts, estimates)
