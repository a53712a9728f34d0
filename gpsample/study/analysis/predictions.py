"""The columns of predictions that tables get: `predicted_mean` and its like."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.gp.jumps.branched import mixed
from gpsample.outputs.curve_model import CurveModel


def prediction_table(
    models: Mapping[str, Any], x: Tensor, logged: Collection[str] = (), interval: bool = False
) -> pd.DataFrame:
    """The mean and std of each output at `x` [m, d], and its median if that is another number.

    Columns after the first output's end in its name. The models of the `logged` outputs are of
    their logarithms. With `interval` come the ends between which an output lies with 95%.
    """
    columns: dict[str, Any] = {}
    for index, (name, model) in enumerate(models.items()):
        found = _quantities(model, x, name in logged, interval)
        for kind, values in found.items():
            labels = _columns(kind, name, index, model)
            columns |= zip(labels, values.reshape(len(values), len(labels)).T.numpy(), strict=True)
    return pd.DataFrame(columns)


def exponential_moments(model: Any, x: Tensor) -> Prediction:
    """The mean and std [m] at `x` [m, d] of an output whose `model` is of its logarithm."""
    branched = model.branched
    if branched is None:
        return _log_normal(model.predict(x))
    unit = model.space.to_unit(x)
    unit = (model.space.with_level(unit, x) if model.tasks > 1 else unit).to(model.device)
    first = _log_normal(branched.first.predict(unit))
    second = _log_normal(branched.second.predict(unit))
    mean, std = mixed(branched.score(unit), first, second)
    return Prediction(mean.to(x.device), std.to(x.device))


def spans_of(models: Mapping[str, Any], logged: Collection[str] = ()) -> dict[str, float]:
    """For each column of a `prediction_table`, the range of its output's results."""
    spans: dict[str, float] = {}
    for index, (name, model) in enumerate(models.items()):
        y = model.results.exp() if name in logged else model.results
        span = (y[y.isfinite()].max() - y[y.isfinite()].min()).item()
        for kind in ("mean", "median", "low", "high"):
            spans |= dict.fromkeys(_columns(kind, name, index, model), span)
    return spans


def _quantities(model: Any, x: Tensor, logged: bool, interval: bool) -> dict[str, Tensor]:
    """What one output has in the table, by kind."""
    values = model.predict_with_interval(x) if interval else model.predict(x)
    found = dict(zip(("mean", "std", "low", "high"), values, strict=False))
    if logged or model.warp is not None or getattr(model, "branched", None) is not None:
        found["median"] = model.predict_median(x)
    if not logged:
        return found
    quantiles = {kind: value.exp() for kind, value in found.items() if kind not in ("mean", "std")}
    return exponential_moments(model, x)._asdict() | quantiles


def _log_normal(logarithm: Prediction) -> Prediction:
    mean = (logarithm.mean + logarithm.std.square() / 2).exp()
    return Prediction(mean, mean * logarithm.std.square().expm1().sqrt())


def _columns(kind: str, output: str, index: int, model: Any) -> list[str]:
    """One for a number; for a curve, one for each place on its axis, or each index from 0."""
    if not (isinstance(model, CurveModel) and model.shape):
        return [f"predicted_{kind}" + f"_{output}" * bool(index)]
    places = [f"{place:.12g}" for place in (() if model.axis is None else model.axis)]
    if len({*places}) < math.prod(model.shape):
        places = [",".join(map(str, own)) for own in np.ndindex(model.shape)]
    return [f"predicted_{kind}_{output}[{place}]" for place in places]
