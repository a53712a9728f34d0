"""The columns of predictions that tables get: `predicted_mean` and its like."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from gpsample.models.curves.model import CurveModel


def prediction_table(
    models: Mapping[str, Any], x: Tensor, logged: Collection[str] = (), interval: bool = False
) -> pd.DataFrame:
    """The mean and std of each output at `x` [m, d], and its median if that is another number.

    Columns after the first output's end in its name. The models of the `logged` outputs are of
    their logarithms. With `interval` come the ends between which an output lies with 95%.
    """
    columns: dict[str, Any] = {}
    for index, (name, model) in enumerate(models.items()):
        middle, std, *ends = model.predict_with_interval(x) if interval else model.predict(x)
        moments, median = (middle, std), {}
        if name in logged:
            mean, ends = (middle + std.square() / 2).exp(), [end.exp() for end in ends]
            moments, median = (mean, mean * std.square().expm1().sqrt()), {"median": middle.exp()}
        elif model.warp is not None:
            median = {"median": model.predict_median(x)}
        own = dict(zip(("mean", "std", "low", "high"), (*moments, *ends), strict=False)) | median
        for kind, values in own.items():
            labels = _columns(kind, name, index, model)
            columns |= zip(labels, values.reshape(len(values), len(labels)).T.numpy(), strict=True)
    return pd.DataFrame(columns)


def spans_of(models: Mapping[str, Any], logged: Collection[str] = ()) -> dict[str, float]:
    """For each column of a `prediction_table`, the range of its output's results."""
    spans: dict[str, float] = {}
    for index, (name, model) in enumerate(models.items()):
        y = model.results.exp() if name in logged else model.results
        span = (y[y.isfinite()].max() - y[y.isfinite()].min()).item()
        for kind in ("mean", "median", "low", "high"):
            spans |= dict.fromkeys(_columns(kind, name, index, model), span)
    return spans


def _columns(kind: str, output: str, index: int, model: Any) -> list[str]:
    """One for a number; for a curve, one for each place on its axis, or each index from 0."""
    if not (isinstance(model, CurveModel) and model.shape):
        return [f"predicted_{kind}" + f"_{output}" * bool(index)]
    places = [f"{place:.12g}" for place in (() if model.axis is None else model.axis)]
    if len({*places}) < math.prod(model.shape):
        places = [",".join(map(str, own)) for own in np.ndindex(model.shape)]
    return [f"predicted_{kind}_{output}[{place}]" for place in places]
