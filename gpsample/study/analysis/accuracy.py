"""The error of a study's models, by leave-one-out or on a test."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from gpsample.core import InputError, Values
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.models.model import Model
from gpsample.engine.search.scene import Scene
from gpsample.outputs.results import ResultReader
from gpsample.study.analysis.results import Results

ErrorMetric = Callable[[Tensor, Tensor], Tensor]  # from predictions and the truth [..., n] to [...]


def left_out_error(results: Results, scene: Scene, metric: ErrorMetric) -> float:
    """Return the largest error among the goal's outputs, with each sample left out in turn."""
    truth = results.observed.outputs[:, 0]
    if scene.windowed:  # only some of the samples are checked
        rows, (errors, _) = scene.checked
        truth = truth[:, rows[0]]
        predicted = truth + errors[:, 0]
    else:
        at_last_level = results.at_last_level.to(truth.device)
        predicted = scene.model.in_cube.loo().mean[:, 0].where(at_last_level, math.nan)
    return _largest_error(results, metric, predicted=predicted, truth=truth)


def error_of_numbers(
    results: Results, model: Model, metric: ErrorMetric, *, x: Values, y: Values
) -> float:
    """Return the largest error among the goal's outputs, at points `x` with the results `y`.

    The `model` [k, 1] is of all the dataset's rows, in the unit cube.
    """
    observed = results.observed
    points = results.read(x, query=True).to(observed.outputs.device)
    runs = _read_test(results, y, len(points))
    truth = points.new_tensor(
        [[run.get(name, math.nan) for run in runs] for name in observed.names]
    )
    predicted = model.predict_median(results.rules.space.to_unit(points))[:, 0]
    return _largest_error(results, metric, predicted=predicted, truth=truth)


def error_of_output(
    results: Results, name: str, model: Any, metric: ErrorMetric, *, x: Values, y: Values
) -> float:
    """Return the error of the `model` of one output on a test, for a curve at all its places."""
    points = results.read(x, query=True)
    values = [run.curves.get(name, run.get(name)) for run in _read_test(results, y, len(points))]
    truth = Sampled.on(values, getattr(model, "shape", ()), getattr(model, "axis", None)).values
    predicted = model.predict_median(points).view_as(truth)
    known = (truth + predicted).isfinite()
    if not known.any():
        raise InputError(
            f"No test result of {name!r} has the shape or covers the axis of its model."
        )
    return metric(predicted[known], truth[known]).item()


def _read_test(results: Results, y: Values, count: int) -> list[Any]:
    """The outputs of each of `count` test runs."""
    reader = ResultReader(results.rules, learns_all=False, codes=(), settled=True)
    return reader.read_test(y, count)


def _largest_error(
    results: Results, metric: ErrorMetric, *, predicted: Tensor, truth: Tensor
) -> float:
    """Over the goal's rows of `predicted` and `truth` [k, n], at the points that have them all."""
    predicted = results.rules.of_goal(predicted)
    truth = results.rules.of_goal(truth)
    known = (truth + predicted).isfinite().all(0)
    return metric(predicted[:, known], truth[:, known]).max().item()
