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
from gpsample.study.analysis.cuts import Cut, Names, leading_inputs
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.marks import axis_of, points_of, stretch_of

_MOST_PARALLEL = 24  # inputs


def progress(study: Findings, axes: Axes | None = None) -> Axes:
    """The goal's output in the order of the samples, or the goal's own measure of progress."""
    return study._answer.pictures().get("progress", _history)(study, axes or new_axes())


def best_so_far(study: Findings, axes: Axes) -> Axes:
    """The goal's output in the order of the samples, with the best feasible one up to each."""
    lowest = study.goal.loss(study.y).where(study.feasible, math.inf).cummin(0).values
    return _history(study, axes, study.goal.loss(lowest).where(lowest.isfinite(), math.nan).numpy())


def _history(study: Findings, axes: Axes, best: Array | None = None) -> Axes:
    spent = study.space.cost_of(study.x).cumsum(0).numpy() if study.space.levels else None
    return plots.history(axes, points_of(study, []), best, spent)


def spending(study: Findings, axes: Axes | None = None) -> Axes:
    """The cost so far of each level of fidelity."""
    names, space, x = [*map(str, study.levels().index)], study.space, study.x
    levels, costs = space.level_of(x).numpy(), space.cost_of(x).numpy()
    return plots.spending(axes or new_axes(), names, levels, costs)


def agreement(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """The last level's results against the model's cheaper levels at the same points."""
    names, y = [*map(str, study.levels().index)], study.values(name := output or study.output)
    if not (rows := study.at_last_level & y.isfinite()).any():
        raise GpsampleError("There is nothing to compare until the last level has a result.")
    each = torch.stack([study.space.at_level(study.x[rows], i) for i in range(len(names) - 1)])
    cheaper = study.models[name].predict_median(each).numpy()
    return plots.agreement(axes or new_axes(), names, cheaper, y[rows].numpy(), study._label(name))


def learning_curve(study: Findings, axes: Axes | None = None) -> Axes:
    """The leave-one-out error against the number of samples."""
    return plots.learning(axes or new_axes(), *study.learning_curve(), study._label(study.output))


def samples(study: Findings, axes: Axes | None = None) -> Axes:
    """A line for each sample through its inputs; of over 24, through those that matter most."""
    if len(columns := study.space.free) > _MOST_PARALLEL:
        with contextlib.suppress(GpsampleError):  # too few results for a model
            columns = [*map(study.space.names.index, leading_inputs(study)[:_MOST_PARALLEL])]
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
    """The prediction of `output`, by default the goal's, with the samples."""
    cut, name = Cut.of(study, inputs, through), output or study.output
    if name not in (models := study._assessment.sketched):
        raise unknown("modelled output", name, models)
    title = f"Predicted {(points := cut.points(study, name)).output}"
    crashing = cut.shaped(study.crash_probability(cut.x)) > 0.5
    if len(cut.axes) == 1:
        mean, *ends = map(cut.shaped, _median_and_interval(models[name], cut.x))
        band = np.stack(ends)
        return plots.curve(axes or new_axes(), points, cut.axes[0], mean, band, title, crashing)
    mean, wanted = cut.shaped(models[name].predict_median(cut.x)), None
    if study.goal.parts or study._constraints:
        wanted = cut.shaped(study.region().depth(cut.x).clamp(-1e9, 1e9))
    kind = "inside" if study.goal.parts else "feasible"
    return plots.contours(axes or new_axes(), points, cut.axes, mean, title, wanted, kind, crashing)


def _median_and_interval(model: InUnits, x: Tensor) -> list[Tensor]:
    """The median [m] at `x` [m, d], and the ends of the 95% interval."""
    assert model.space is not None
    unit = model.space.to_unit(x).to(model.device)
    inner = model.in_cube
    if inner.branched is None:
        centre, std = inner.latent.predict(unit)
        latent = [centre + z * std for z in (0, -Z95, Z95)]
    else:
        latent = [inner.branched.predict_median(unit), *inner.branched.interval(unit, Z95)]
    return [inner.unwarp(values) for values in latent]


def uncertainty(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """The std of the prediction of the goal's output."""
    cut, label = Cut.of(study, inputs, through), f"std of {study._label(study.output)}"
    model = study._assessment.sketched[study.output]
    return cut.draw(study, axes, model.predict(cut.x).std, "Uncertainty", label)


def criterion(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """How much the strategy would like a sample at each point."""
    cut = Cut.of(study, inputs, through)
    if (values := study.criterion(cut.x)) is None:
        raise GpsampleError(f"{type(study._strategy).__name__} has no criterion to draw.")
    return cut.draw(study, axes, values, "Criterion", "share of its largest value here")


def curves(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """The runs' curves, and the one that the others predict worst, with that prediction."""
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
    """Each result against what the other samples predict for it."""
    found, name = study.diagnose(output), output or study.output
    y, predicted, missed = (
        found.y.numpy(),
        found.predicted.numpy(),
        found.standardised.abs().numpy() > Z95,
    )
    design = study._answer.anchor()
    own = math.nan if design is None else design.outputs.get(name, math.nan)
    same = np.flatnonzero(y == own) if isinstance(own, float) else y[:0]
    marked = same[0] if len(same) == 1 else None
    return plots.parity(
        axes or new_axes(),
        y,
        predicted,
        missed,
        study._label(name),
        stretch_of(study, name),
        marked,
    )


def calibration(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Whether the model's intervals hold as many results as they should."""
    return plots.calibration(axes or new_axes(), study.diagnose(output).standardised.numpy())


def variogram(
    study: Findings | KrigingModel, axes: Axes | None = None, output: str | None = None
) -> Axes:
    """How results differ with distance, beside what the model expects. It takes a model too."""
    name = output or (study.output if isinstance(study, Findings) else "y")
    if name not in (models := study.models if isinstance(study, Findings) else {name: study}):
        raise unknown("modelled output", name, models)
    if not isinstance(model := models[name], KrigingModel):
        raise GpsampleError("Only a Kriging model has a variogram.")
    lag, seen, expected, _ = (field.detach().to(CPU).numpy() for field in model.variogram())
    return plots.variogram(axes or new_axes(), lag, seen, expected, model.transform(name))


def importance(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Each input's Sobol indices."""
    names, alone, total = study.importance(output)
    return plots.bars(
        axes or new_axes(), names, alone.numpy(), total.numpy(), output or study.output
    )


def overview(study: Findings) -> Figure:
    """The progress beside a curve, a map or parallel coordinates, by the number of inputs.

    A goal may have pictures of its own for either side.
    """
    page, (left, right) = plots.panels(2)
    own = study._answer.pictures()
    own.get("left", progress)(study, left)
    own.get("right", samples if len(study.space.free) > 2 else surrogate)(study, right)
    return page
