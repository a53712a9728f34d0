"""Pictures of a study. Each takes matplotlib axes, or makes its own, and returns them.

`inputs` names one input for a curve or two for a map; by default they are those that matter most.
The others are held at the point `through` [d], which by default is the best sample.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from gpsample import plots
from gpsample.analysis.findings import Findings
from gpsample.core import CPU, GpsampleError, InputError, Values, unknown
from gpsample.models.kriging.model import KrigingModel
from gpsample.plots.style import Array
from gpsample.question import Choice, Integer

Names = str | Sequence[str] | None
_MOST_ALONG, _MOST_PARALLEL = 7, 24  # inputs


def progress(study: Findings, axes: Axes | None = None) -> Axes:
    """The goal's output in the order of the samples; for a trade-off, the hypervolume."""
    return study.answer.pictures().get("progress", _history)(study, axes or _new())


def best_so_far(study: Findings, axes: Axes) -> Axes:
    """The goal's output in the order of the samples, with the best feasible one up to each."""
    lowest = study.goal.loss(study.y).where(study.feasible, math.inf).cummin(0).values
    return _history(study, axes, study.goal.loss(lowest).where(lowest.isfinite(), math.nan).numpy())


def hypervolume(study: Findings, axes: Axes) -> Axes:
    """The hypervolume of the front against the number of samples."""
    counts = np.unique(np.linspace(1, len(study), 100).round()).astype(int)
    reference = (found := study.trade_off).reference()
    return plots.growth(axes, counts, np.array([found.hypervolume(reference, n) for n in counts]))


def _history(study: Findings, axes: Axes, best: Array | None = None) -> Axes:
    spent = study.space.cost_of(study.x).cumsum(0).numpy() if study.space.levels else None
    return plots.history(axes, _points(study, []), best, spent)


def spending(study: Findings, axes: Axes | None = None) -> Axes:
    """The cost so far of each level of fidelity."""
    names, space, x = [*map(str, study.levels().index)], study.space, study.x
    levels, costs = space.level_of(x).numpy(), space.cost_of(x).numpy()
    return plots.spending(axes or _new(), names, levels, costs)


def agreement(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """The last level's results against the model's cheaper levels at the same points."""
    names, y = [*map(str, study.levels().index)], study.values(name := output or study.output)
    if not (rows := study.at_last_level & y.isfinite()).any():
        raise GpsampleError("There is nothing to compare until the last level has a result.")
    each = torch.stack([study.space.at_level(study.x[rows], i) for i in range(len(names) - 1)])
    cheaper = study.models[name].predict_mean(each).numpy()
    return plots.agreement(axes or _new(), names, cheaper, y[rows].numpy(), study.label(name))


def front(study: Findings, axes: Axes | None = None, outputs: Sequence[str] | None = None) -> Axes:
    """The front in two `outputs` as a scatter, or in more on parallel axes. By default, in all."""
    names, drawn = [*(outputs or study.outputs)], _front(study)
    for name in {*names} - {*study.outputs}:
        raise unknown("objective", name, study.outputs)
    if isinstance(outputs, str) or len({*names}) < 2:
        raise InputError(f"outputs must name at least two objectives, not {outputs}.")
    drawn = drawn.only([study.outputs.index(name) for name in names])
    if len(names) > 2:
        return plots.parallel_front(axes or _new(), drawn)
    predicted = None
    if len(study.outputs) == 2 and study.strategy.needs_model:
        with contextlib.suppress(GpsampleError):  # too few results for a model
            table = study.predicted_front(100)
            # After the inputs, each modelled output has its mean and then its std.
            places = (
                np.array([[*study.answer.assessment.of_numbers].index(name) for name in names]) * 2
                + study.space.dim
            )
            if len(table):
                predicted = table.iloc[:, places].to_numpy(), table.iloc[:, places + 1].to_numpy()
    return plots.scattered_front(axes or _new(), drawn, predicted)


def along_front(study: Findings, axes: Axes | None = None) -> Axes:
    """How the inputs change along the front. Of many, those that change most."""
    drawn, free = _front(study), study.space.free
    x, inputs = study.x[drawn.rows].numpy(), {column: axis_of(study, column) for column in free}
    place = {column: axis.share(x[:, column]) for column, axis in inputs.items()}
    most = sorted(sorted(free, key=lambda column: -place[column].std())[:_MOST_ALONG])
    return plots.inputs_along(axes or _new(), drawn, [inputs[c] for c in most], x[:, most])


def learning_curve(study: Findings, axes: Axes | None = None) -> Axes:
    """The leave-one-out error against the number of samples."""
    return plots.learning(axes or _new(), *study.learning_curve(), study.label(study.output))


def samples(study: Findings, axes: Axes | None = None) -> Axes:
    """A line for each sample through its inputs; of over 24, through those that matter most."""
    if len(columns := study.space.free) > _MOST_PARALLEL:
        with contextlib.suppress(GpsampleError):  # too few results for a model
            columns = [*map(study.space.names.index, leading_inputs(study)[:_MOST_PARALLEL])]
        columns = columns[:_MOST_PARALLEL]
    inputs = [axis_of(study, column) for column in columns]
    return plots.parallel_coordinates(axes or _new(), _points(study, columns), inputs)


def surrogate(
    study: Findings,
    axes: Axes | None = None,
    inputs: Names = None,
    through: Values = None,
    output: str | None = None,
) -> Axes:
    """The prediction of `output`, by default the goal's, with the samples."""
    cut, name = _Cut.of(study, inputs, through), output or study.output
    if name not in (models := study.answer.assessment.sketched):
        raise unknown("modelled output", name, models)
    title = f"Predicted {(points := _points(study, cut.columns, name)).output}"
    if len(cut.axes) == 1:
        mean, std = map(cut.shaped, models[name].predict(cut.x))
        return plots.curve(axes or _new(), points, cut.axes[0], mean, std, title)
    mean, wanted = cut.shaped(models[name].predict_mean(cut.x)), None
    if study.goal.parts or study.constraints:
        wanted = cut.shaped(study.region().depth(cut.x).clamp(-1e9, 1e9))
    kind = "inside" if study.goal.parts else "feasible"
    return plots.contours(axes or _new(), points, cut.axes, mean, title, wanted, kind)


def uncertainty(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """The std of the prediction of the goal's output."""
    cut, label = _Cut.of(study, inputs, through), f"std of {study.label(study.output)}"
    model = study.answer.assessment.sketched[study.output]
    return cut.draw(study, axes, model.predict(cut.x).std, "Uncertainty", label)


def criterion(
    study: Findings, axes: Axes | None = None, inputs: Names = None, through: Values = None
) -> Axes:
    """How much the strategy would like a sample at each point."""
    cut = _Cut.of(study, inputs, through)
    if (values := study.criterion(cut.x)) is None:
        raise GpsampleError(f"{type(study.strategy).__name__} has no criterion to draw.")
    return cut.draw(study, axes, values, "Criterion", "share of its largest value here")


def leave_one_out(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Each result against what the other samples predict for it."""
    found, label = study.diagnose(output), study.label(output or study.output)
    arrays = (field.numpy() for field in (found.y, found.predicted, found.std))
    return plots.parity(axes or _new(), *arrays, label)  # type: ignore[call-arg, arg-type]


def calibration(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Whether the model's intervals hold as many results as they should."""
    return plots.calibration(axes or _new(), study.diagnose(output).standardised.numpy())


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
    return plots.variogram(axes or _new(), lag, seen, expected, model.transform(name))


def importance(study: Findings, axes: Axes | None = None, output: str | None = None) -> Axes:
    """Each input's Sobol indices."""
    names, alone, total = study.importance(output)
    return plots.bars(axes or _new(), names, alone.numpy(), total.numpy(), output or study.output)


def overview(study: Findings) -> Figure:
    """The progress beside a curve, a map or parallel coordinates, by the number of inputs.

    A trade-off gets its front, beside the inputs along it.
    """
    page, (left, right) = plots.panels(2)
    own = study.answer.pictures()
    own.get("left", progress)(study, left)
    own.get("right", samples if len(study.space.free) > 2 else surrogate)(study, right)
    return page


def leading_inputs(study: Findings) -> list[str]:
    """The inputs that are not fixed; if there are over two, the most important first."""
    if len(study.space.free) <= 2:
        return [study.space.names[column] for column in study.space.free]
    names, _, total = study.answer.assessment.sobol()
    return [names[index] for index in total.argsort(descending=True, stable=True).tolist()]


def anchor(study: Findings) -> Tensor:
    """The sample [d] through which cuts go: the best, or else the one nearest to the middle."""
    if (best := study.answer.anchor()) is not None:
        return best.x
    middle = study.x[(study.space.to_unit(study.x) - 0.5).norm(dim=-1).argmin()]
    return study.space.at_level(study.space.nearest(middle))


class _Cut(NamedTuple):
    """A line or a plane of points [m, d] through the space."""

    columns: list[int]
    axes: list[plots.Axis]
    x: Tensor

    @classmethod
    def of(cls, study: Findings, inputs: Names, through: Values) -> "_Cut":
        free = {study.space.names[column]: column for column in study.space.free}
        names = [inputs] if isinstance(inputs, str) else inputs or leading_inputs(study)[:2]
        for name in {*names} - {*free}:
            raise unknown("input that varies", name, free)
        if len({*names}) != len(names) or len(names) > 2:
            raise InputError(f"inputs must name one input or two different ones, not {inputs}.")
        columns = [free[name] for name in names]
        axes = [axis_of(study, column) for column in columns]
        costly = (
            study.space.dim > 100
            or study.window
            or study.answer.assessment.results.observed.sources
        )
        count = 401 if len(axes) == 1 else 41 if costly else 81
        steps = [torch.from_numpy(axis.spaced(count)) for axis in axes]
        grid = torch.cartesian_prod(*steps).view(-1, len(axes))
        through = anchor(study)[None] if through is None else through
        held = study.space.read(through, "through", CPU, True)[0]
        x = held.repeat(len(grid), 1)
        x[:, columns] = grid
        if study.space.discrete:
            x[:, columns] = study.space.nearest(x)[:, columns]
        return cls(columns, axes, study.mixed(x, columns))

    def shaped(self, values: Tensor) -> Array:
        side = len(self.x) if len(self.axes) == 1 else math.isqrt(len(self.x))
        return values.detach().to(CPU).numpy().reshape(side, *[side] * (len(self.axes) - 1))

    def draw(
        self, study: Findings, axes: Axes | None, values: Tensor, title: str, label: str
    ) -> Axes:
        axes, points = axes or _new(), _points(study, self.columns)
        if len(self.axes) == 1:
            return plots.profile(axes, points, self.axes[0], self.shaped(values), title, label)
        return plots.shades(axes, points, self.axes, self.shaped(values), title, label)


def _front(study: Findings) -> plots.Front:
    if (found := study.trade_off).balanced is None:
        raise GpsampleError("There is no front to plot until a sample is feasible.")
    labels, larger = [*map(study.label, study.outputs)], found.goal.maximize
    reference = [dict(found.goal.reference).get(name, math.nan) for name in study.outputs]
    marks = found.feasible.numpy(), found.rows.numpy(), found.balanced
    maximised = np.array([name in larger for name in study.outputs])
    return plots.Front(found.y.T.numpy(), labels, maximised, np.array(reference), *marks)


def _new() -> Axes:
    return plots.panels(1)[1][0]


def axis_of(study: Findings, column: int) -> plots.Axis:
    name, entry = [*study.space.inputs.items()][column]
    options = tuple(map(str, getattr(entry, "options", ())))
    whole = isinstance(entry, Integer | Choice)
    return plots.Axis(study.label(name), *entry.ends, entry.log, whole, options)


def _points(study: Findings, columns: list[int], output: str | None = None) -> plots.Points:
    if not study.y.isfinite().any():
        raise GpsampleError("There is nothing to plot until the study has a result.")
    name, (found, labels, wanted) = output or study.output, study.answer.marks()
    if study.space.levels:
        others = f"{labels[1]}, or a cheaper level"
        labels = (labels[0], others) if labels[1] else ("last level", "cheaper level")
    limits = wanted.get(name) or study.bounds.get(name)
    active = study.x.where(study.space.conditions.active(study.x), math.nan)
    x, y = np.asarray(active[:, columns]), study.answer.assessment.results.numbers(name).numpy()
    if name in (penalties := study.penalties):  # they are drawn as failures, or nothing else shows
        y[np.isin(y, penalties[name].numpy())] = math.nan
    label = "mean of " * study.answer.assessment.is_curve(name) + study.label(name)
    return plots.Points(x, y, found.numpy(), label, limits, labels)
