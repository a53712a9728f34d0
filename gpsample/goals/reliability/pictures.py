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
    """How `output`, by default the goal's, scatters around the design, against its limits."""
    name, limits = output or study.output, study._results.bounds
    limits |= study.all_limits if study.goal.parts else {}
    values, own = study.propagation(name).draws().numpy(), limits.get(name, (-math.inf, math.inf))
    nominal = study.models[name].predict_median(anchor(study)).item()
    return plots.histogram(axes or new_axes(), values, own, study._label(name), nominal)


def ways_to_fail(study: Findings, axes: Axes | None = None) -> Axes:
    """The interval of the probability of failure, above that of each way to fail."""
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
    """The probability that the design fails, with its interval, against the number of runs."""
    history = Robustness.of(study._assessment).history
    counts, estimates = np.array([*history]), np.array([*history.values()]).T
    return plots.narrowing(axes or new_axes(), counts, estimates)
