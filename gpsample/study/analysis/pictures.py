"""Pictures of a study. Each takes matplotlib axes, or makes its own, and returns them.

`inputs` names one input for a curve or two for a map; by default they are those that matter most.
The others are held at the point `through` [d], which by default is the recommended design. That
has a star, and samples fade with their distance from the cut.
"""

import contextlib
import math

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from gpsample.core import CPU, GpsampleError, Values, unknown
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.units import InUnits
from gpsample.engine.models.warps import Z95
from gpsample.io import plots
from gpsample.io.plots.runs import runs
from gpsample.io.plots.style import Array, new_axes
from gpsample.study.analysis.borders import LIKELY_CRASH
from gpsample.study.analysis.cuts import Cut, Names, leading_inputs
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.marks import axis_of, points_of, recommended_value, stretch_of

_MOST_PARALLEL = 24  # inputs
_DEEPEST = 1e9  # stds inside a region, since contours cannot be drawn through infinities


def progress(study: Findings, axes: Axes | None = None) -> Axes:
    """Return axes with the goal's output run by run, or the goal's own measure of progress."""
    draw = study._answer.pictures().get("progress", _history)
    return draw(study, axes or new_axes())


def best_so_far(study: Findings, axes: Axes) -> Axes:
    """Return axes with the goal's output run by run, and the best feasible one up to each."""
    loss = study.goal.loss(study.y).where(study.feasible, math.inf)
    least = loss.cummin(0).values
    best = study.goal.loss(least).where(least.isfinite(), math.nan)  # a loss only changes the sign
    return _history(study, axes, best.numpy())


def spending(study: Findings, axes: Axes | None = None) -> Axes:
    """Return axes with the cost so far of each level of fidelity."""
    names = _level_names(study)
    return plots.spending(
        axes or new_axes(),
        names=names,
        levels=study.space.level_of(study.x).numpy(),
        costs=study.space.cost_of(study.x).numpy(),
    )


def agreement(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Return axes with the last level's results against the model's cheaper levels there."""
    names = _level_names(study)
    name = output or study.output
    y = study.values(name)
    rows = study.at_last_level & y.isfinite()
    if not rows.any():
        raise GpsampleError("There is nothing to compare until the last level has a result.")
    at_levels = [study.space.at_level(study.x[rows], level) for level in range(len(names) - 1)]
    cheaper = study.models[name].predict_median(torch.stack(at_levels))
    return plots.agreement(
        axes or new_axes(),
        names=names,
        cheaper=cheaper.numpy(),
        y=y[rows].numpy(),
        output=study._label(name),
    )


def learning_curve(study: Findings, axes: Axes | None = None) -> Axes:
    """Return axes with the leave-one-out error against the number of samples."""
    counts, errors = study.learning_curve()
    return plots.learning(axes or new_axes(), counts, errors, output=study._label(study.output))


def samples(study: Findings, axes: Axes | None = None) -> Axes:
    """Return axes with a line for each sample through its inputs, or the 24 that matter most."""
    columns = study.space.free
    if len(columns) > _MOST_PARALLEL:
        with contextlib.suppress(GpsampleError):  # too few results for a model
            columns = [study.space.names.index(name) for name in leading_inputs(study)]
        columns = columns[:_MOST_PARALLEL]
    inputs = [axis_of(study, column) for column in columns]
    return plots.parallel_coordinates(axes or new_axes(), points_of(study, columns), inputs)


def surrogate(
    study: Findings,
    axes: Axes | None = None,
    inputs: Names = None,
    through: Values = None,
    output: str | None = None,
) -> Axes:
    """Return axes with the prediction of `output`, by default the goal's, and the samples."""
    cut = Cut.of(study, inputs, through)
    name = output or study.output
    models = study._assessment.sketched
    if name not in models:
        raise unknown("modelled output", name, models)
    points = cut.points(study, name)
    title = f"Predicted {points.output}"
    crashing = cut.shaped(study.crash_probability(cut.x)) > LIKELY_CRASH

    if len(cut.axes) == 1:
        median, low, high = map(cut.shaped, _median_and_interval(models[name], cut.x))
        return plots.curve(
            axes or new_axes(),
            points,
            axis=cut.axes[0],
            mean=median,
            ends=np.stack([low, high]),
            title=title,
            crashing=crashing,
        )

    median = cut.shaped(models[name].predict_median(cut.x))
    depth = None
    if study.goal.parts or study._constraints:
        depth = cut.shaped(study.region().depth(cut.x).clamp(-_DEEPEST, _DEEPEST))
    return plots.contours(
        axes or new_axes(),
        points,
        inputs=cut.axes,
        mean=median,
        title=title,
        wanted=depth,
        kind="inside" if study.goal.parts else "feasible",
        crashing=crashing,
    )


def uncertainty(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """Return axes with the std of the prediction of the goal's output."""
    cut = Cut.of(study, inputs, through)
    std = study._assessment.sketched[study.output].predict(cut.x).std
    label = f"std of {study._label(study.output)}"
    return cut.draw(study, axes, std, title="Uncertainty", label=label)


def criterion(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """Return axes with how much the strategy would like a sample at each point."""
    cut = Cut.of(study, inputs, through)
    values = study.criterion(cut.x)
    if values is None:
        raise GpsampleError(f"{type(study._strategy).__name__} has no criterion to draw.")
    return cut.draw(study, axes, values, title="Criterion", label="share of its largest value here")


def curves(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Return axes with the runs' curves, and the prediction that the others make of the hardest."""
    name = output or study.output
    model = study.models[name]
    values = study.values(name).flatten(1).numpy()
    mean, std = (field.flatten(1).numpy() for field in model.loo())
    return runs(
        axes or new_axes(),
        places=np.arange(mean.shape[1]) if model.axis is None else model.axis,
        values=values,
        mean=mean,
        std=std,
        along="index" if model.axis is None else "axis",
        name=study._label(name),
    )


def leave_one_out(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Return axes with each result against what the other samples predict for it."""
    name = output or study.output
    diagnosis = study.diagnose(output)
    y = diagnosis.y.numpy()
    recommended_rows = np.flatnonzero(y == recommended_value(study, name))
    return plots.parity(
        axes or new_axes(),
        y=y,
        predicted=diagnosis.predicted.numpy(),
        missed=diagnosis.standardised.abs().numpy() > Z95,
        output=study._label(name),
        stretch=stretch_of(study, name),
        marked=recommended_rows[0] if len(recommended_rows) == 1 else None,
    )


def calibration(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Return axes with the share of the results that the model's intervals of each width hold."""
    return plots.calibration(axes or new_axes(), study.diagnose(output).standardised.numpy())


def variogram(
    study: Findings | KrigingModel, axes: Axes | None = None, output: str | None = None
) -> Axes:
    """Return axes with how results differ with distance, beside what the model expects.

    It takes a model in place of a study too.
    """
    if isinstance(study, Findings):
        name = output or study.output
        models = study.models
    else:
        name = output or "y"
        models = {name: study}
    if name not in models:
        raise unknown("modelled output", name, models)
    model = models[name]
    if not isinstance(model, KrigingModel):
        raise GpsampleError("Only a Kriging model has a variogram.")
    lag, seen, expected, _ = (field.detach().to(CPU).numpy() for field in model.variogram())
    return plots.variogram(axes or new_axes(), lag, seen, expected, output=model.transform(name))


def importance(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Return axes with each input's Sobol indices."""
    indices = study.importance(output)
    return plots.bars(
        axes or new_axes(),
        names=indices.names,
        alone=indices.alone.numpy(),
        total=indices.total.numpy(),
        output=output or study.output,
    )


def overview(study: Findings) -> Figure:
    """Return a figure of the progress, beside a curve, a map or parallel coordinates.

    Which of those depends on the number of inputs. A goal may have its own picture for either side.
    """
    page, (left, right) = plots.panels(2)
    of_goal = study._answer.pictures()
    draw_left = of_goal.get("left", progress)
    draw_right = of_goal.get("right", samples if len(study.space.free) > 2 else surrogate)
    draw_left(study, left)
    draw_right(study, right)
    return page


def _history(study: Findings, axes: Axes, best: Array | None = None) -> Axes:
    """The goal's output run by run, or against the cost so far if there are levels of fidelity."""
    spent = study.space.cost_of(study.x).cumsum(0).numpy() if study.space.levels else None
    return plots.history(axes, points_of(study, []), best=best, spent=spent)


def _level_names(study: Findings) -> list[str]:
    """The names of the levels of fidelity, or an error if the study has none."""
    return [str(level) for level in study.levels().index]


def _median_and_interval(model: InUnits, x: Tensor) -> list[Tensor]:
    """The median [m] at `x` [m, d], and the ends of the 95% interval."""
    assert model.space is not None
    unit = model.space.to_unit(x).to(model.device)
    in_cube = model.in_cube
    branched = in_cube.branched
    if branched is None:
        mean, std = in_cube.latent.predict(unit)
        latent = [mean + z * std for z in (0, -Z95, Z95)]
    else:
        latent = [branched.predict_median(unit), *branched.interval(unit, Z95)]
    return [in_cube.unwarp(values) for values in latent]
