"""The columns of predictions that tables get: `predicted_mean` and its like."""

import math
from collections.abc import Collection, Mapping
from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.jumps.branched import mixed
from gpsample.engine.models.units import InUnits
from gpsample.outputs.curve_model import CurveModel


class PredictionForm(NamedTuple):
    """The form of what a model predicts at one point.

    Attributes:
        shape: That of its values, which is empty for a number.
        axis: The places [p] of a curve's values; None for a number or a plain array.
    """

    shape: tuple[int, ...] = ()
    axis: NDArray[Any] | None = None


@singledispatch
def form_of(model: Any) -> PredictionForm:
    """Return the form of what the `model` of one output predicts. Most kinds predict a number."""
    return PredictionForm()


@form_of.register
def _form_of_curve(model: CurveModel) -> PredictionForm:
    return PredictionForm(model.shape, model.axis)


def prediction_table(
    models: Mapping[str, Any], x: Tensor, logged: Collection[str] = (), interval: bool = False
) -> pd.DataFrame:
    """Return a row for each of `x` [m, d], with the mean and std of each output.

    An output also gets its median, if that differs from its mean. The columns of all outputs but
    the first end in the output's name.

    Args:
        logged: The outputs whose model is of their logarithm.
        interval: Whether to add the ends of the 95% interval.
    """
    columns: dict[str, Any] = {}
    for index, (name, model) in enumerate(models.items()):
        statistics = _statistics(model, x, is_logged=name in logged, interval=interval)
        for statistic, values in statistics.items():
            labels = _labels(statistic, name, form_of(model), is_first=index == 0)
            by_column = values.reshape(len(values), len(labels)).T.numpy()
            columns.update(zip(labels, by_column, strict=True))
    return pd.DataFrame(columns)


def exponential_moments(model: Any, x: Tensor) -> Prediction:
    """Return the mean and std [m] at `x` [m, d] of an output whose `model` is of its logarithm."""
    branched = model.in_cube.branched
    if branched is None:
        return _log_normal(model.predict(x))
    # At a jump each branch is log-normal, and the output is a mixture of the two.
    unit = model.space.to_unit(x)
    if model.in_cube.tasks > 1:
        unit = model.space.with_level(unit, x)
    unit = unit.to(model.device)
    first = _log_normal(branched.first.predict(unit))
    second = _log_normal(branched.second.predict(unit))
    mean, std = mixed(branched.score(unit), first, second)
    return Prediction(mean.to(x.device), std.to(x.device))


def spans_of(models: Mapping[str, Any], logged: Collection[str] = ()) -> dict[str, float]:
    """Return the range of its output's results for each column of a `prediction_table` but stds."""
    spans: dict[str, float] = {}
    for index, (name, model) in enumerate(models.items()):
        results = model.results.exp() if name in logged else model.results
        finite = results[results.isfinite()]
        span = (finite.max() - finite.min()).item()
        for statistic in ("mean", "median", "low", "high"):
            labels = _labels(statistic, name, form_of(model), is_first=index == 0)
            spans |= dict.fromkeys(labels, span)
    return spans


def _statistics(model: Any, x: Tensor, *, is_logged: bool, interval: bool) -> dict[str, Tensor]:
    """Return what one output has in the table, by the names "mean", "std" and so on."""
    quantiles: dict[str, Tensor] = {}
    if interval:
        mean, std, low, high = model.predict_with_interval(x)
        quantiles = {"low": low, "high": high}
    else:
        mean, std = model.predict(x)
    jumps = isinstance(model, InUnits) and model.in_cube.branched is not None
    if is_logged or jumps or model.warp is not None:
        quantiles["median"] = model.predict_median(x)
    if is_logged:
        mean, std = exponential_moments(model, x)
        quantiles = {name: values.exp() for name, values in quantiles.items()}
    return {"mean": mean, "std": std} | quantiles


def _log_normal(logarithm: Prediction) -> Prediction:
    """Return the moments of an output whose `logarithm` is normal."""
    mean = (logarithm.mean + logarithm.std.square() / 2).exp()
    return Prediction(mean, mean * logarithm.std.square().expm1().sqrt())


def _labels(statistic: str, output: str, form: PredictionForm, *, is_first: bool) -> list[str]:
    """Return the name of a number's column, or of the column for each of a curve's values."""
    if not form.shape:
        return [f"predicted_{statistic}" if is_first else f"predicted_{statistic}_{output}"]
    places = [] if form.axis is None else [f"{place:.12g}" for place in form.axis]
    if len(set(places)) < math.prod(form.shape):  # the axis does not tell the values apart
        places = [",".join(map(str, index)) for index in np.ndindex(form.shape)]
    return [f"predicted_{statistic}_{output}[{place}]" for place in places]
