"""The pictures of a study of a trade-off."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from gpsample.core import GpsampleError, InputError, unknown
from gpsample.goals.pareto import plots
from gpsample.goals.pareto.analysis import TradeOff
from gpsample.io.plots.style import Array, new_axes
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.marks import axis_of, recommended_value

_MOST_INPUTS = 7
_MOST_POINTS = 100  # along the hypervolume's growth, and along the model's front


def hypervolume(study: Findings, axes: Axes) -> Axes:
    """Draw the hypervolume of the front against the number of samples; return the axes."""
    samples = TradeOff.of(study._assessment).samples
    reference = samples.reference()
    counts = np.unique(np.linspace(1, len(study), _MOST_POINTS).round()).astype(int)
    volumes = np.array([samples.hypervolume(reference, count) for count in counts])
    return plots.growth(axes, counts, volumes)


def front(study: Findings, axes: Axes | None = None, outputs: Sequence[str] | None = None) -> Axes:
    """Draw the front in some `outputs`, by default all objectives, and return the axes.

    Two make a scatter plot, and more go on parallel axes.
    """
    whole = _front_to_draw(study)
    names = list(outputs or study.outputs)
    for name in names:
        if name not in study.outputs:
            raise unknown("objective", name, study.outputs)
    if isinstance(outputs, str) or len(set(names)) < 2:
        raise InputError(f"outputs must name at least two objectives, not {outputs}.")
    drawn = whole.only([study.outputs.index(name) for name in names])
    if len(names) > 2:
        return plots.parallel_front(axes or new_axes(), drawn)
    return plots.scattered_front(axes or new_axes(), drawn, _predicted(study, names))


def along_front(study: Findings, axes: Axes | None = None) -> Axes:
    """Draw how the inputs change along the front, and return the axes.

    Of over seven inputs it shows those that change most.
    """
    drawn = _front_to_draw(study)
    x = study.space.as_indices(study.x[drawn.rows]).numpy()
    inputs = {column: axis_of(study, column) for column in study.space.free}
    spread = {column: axis.share(x[:, column]).std() for column, axis in inputs.items()}
    by_spread = sorted(inputs, key=lambda column: -spread[column])
    columns = sorted(by_spread[:_MOST_INPUTS])
    shown = [inputs[column] for column in columns]
    return plots.inputs_along(axes or new_axes(), drawn, shown, x[:, columns])


def _predicted(study: Findings, names: list[str]) -> tuple[Array, Array] | None:
    """The means and stds [m, 2] of two objectives along the model's front, if those are all."""
    if len(study.outputs) != 2 or not study._strategy.needs_model:
        return None
    try:
        table = study.predicted_front(_MOST_POINTS)
    except GpsampleError:  # too few results for a model
        return None
    if not len(table):
        return None
    # After the inputs, each modelled output has its mean and then its std.
    modelled = list(study._assessment.of_numbers)
    means = np.array([study.space.dim + 2 * modelled.index(name) for name in names])
    return table.iloc[:, means].to_numpy(), table.iloc[:, means + 1].to_numpy()


def _front_to_draw(study: Findings) -> plots.Front:
    samples = TradeOff.of(study._assessment).samples
    if samples.balanced is None:
        raise GpsampleError("There is no front to plot until a sample is feasible.")
    names = study.outputs
    reference = dict(samples.goal.reference)
    return plots.Front(
        y=samples.y.T.numpy(),
        labels=[study._label(name) for name in names],
        maximised=np.array([name in samples.goal.maximize for name in names]),
        reference=np.array([reference.get(name, math.nan) for name in names]),
        feasible=samples.feasible.numpy(),
        rows=samples.rows.numpy(),
        balanced=samples.balanced,
        design=np.array([recommended_value(study, name) for name in names]),
    )
