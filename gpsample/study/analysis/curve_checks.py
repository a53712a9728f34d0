"""How far the model of a curve can be trusted, what it leaves out, and which inputs move it."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpsample.core import figure
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.curve_model import CurveModel
from gpsample.outputs.derived import derived_by
from gpsample.space.space import Space
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.results import Results
from gpsample.study.analysis.sensitivity import Importance, sobol_indices

_MOST_PLACES = 200  # along a curve, at which its model is checked
_MOST_COMPONENTS = 8  # whose Sobol indices are worked out
_WHOLE_AXIS = 0.999  # the share of the longest run's axis that counts as all of it


@dataclass(frozen=True, eq=False)
class CurveDiagnosis(Diagnosis):
    """Leave-one-out results of whole runs, at up to 200 places each, as departures from their mean.

    So Q² is the share predicted of how the runs differ, and not of the shape that they all have.
    """

    @classmethod
    def of_curves(cls, model: CurveModel, inputs: int) -> "CurveDiagnosis":
        """Return the diagnosis of a curve's `model`, with the errors of components and basis."""
        curves = model.results
        stride = math.ceil(curves[0].numel() / _MOST_PLACES)

        def at_places(values: Tensor) -> Tensor:
            return values.reshape(len(curves), -1)[:, ::stride]

        y = at_places(curves)
        mean, std = map(at_places, model.loo())
        known = (y + mean).isfinite() & (std > 0)

        # Each run helped to make the basis, so what that would have missed of it is added.
        missed = model.truncation.flatten()[::stride] * torch.where(mean > y, 1, -1)
        mean = y + (mean - y).hypot(missed).copysign(missed)

        mean_curve = y.nanmean(0)
        departures = (y - mean_curve)[known]
        predicted = (mean - mean_curve)[known]
        std = std[known]
        return cls(
            y=departures,
            predicted=predicted,
            std=std,
            noise_std=model.noise_std.item(),
            inputs=inputs,
            standardised=(departures - predicted) / std,
            designs=int(known.any(-1).sum()),
        )

    @property
    def method(self) -> str:
        """In words, how the runs were left out."""
        return "Each curve is left out whole, and Q² is of how the curves differ from their mean."


def curve_importance(model: CurveModel, space: Space) -> Importance:
    """Return the leading components' Sobol indices, weighted by variance (Lamboni et al. 2011)."""
    components = model.components
    vectors = model.basis.vectors[0].cpu()
    scores = components.results.cpu()
    score_variances = (scores - scores.nanmean(-1, keepdim=True)).square().nanmean(-1)
    variances = score_variances * vectors.square().sum(-1)
    largest, rows = variances.topk(min(_MOST_COMPONENTS, len(variances)))
    weights = largest / largest.sum().clamp_min(1e-300)
    by_component = [
        sobol_indices(components[row].predict_mean, space, costly=True) for row in rows.tolist()
    ]
    return Importance(
        names=by_component[0].names,
        alone=weights @ torch.stack([indices.alone for indices in by_component]),
        total=weights @ torch.stack([indices.total for indices in by_component]),
    )


def curve_notes(results: Results) -> list[str]:
    """Return sentences on the runs, and the stretches of axis, that curves' models leave out."""
    notes = []
    for name, modelled in (results.observed.sources or {}).items():
        if modelled.shape and name not in derived_by(results.goal).axes:
            notes += _what_is_left_out(results, name, modelled)
    return notes


def _what_is_left_out(results: Results, name: str, modelled: Sampled) -> list[str]:
    """Sentences on how the `modelled` values of the curve `name` fall short of those told."""
    curves = results.curves(name)
    failed = results.observed.failed[0]
    has_curve = failed.new_tensor([curve is not None for curve in curves]) & ~failed
    incomplete = int((has_curve & ~modelled.whole[0]).sum())
    notes = []
    if incomplete:
        notes.append(f"The model of {name} leaves out {incomplete} runs with gaps or a short axis.")

    axis = modelled.axis
    spans = [np.ptp(curve.axis) for curve in curves if curve is not None and curve.axis is not None]
    if axis is not None and spans and np.ptp(axis) < _WHOLE_AXIS * max(spans):
        ends = f"{figure(axis.min())} to {figure(axis.max())}"
        notes.append(f"{name} is modelled from {ends}, which its runs have in common.")
    return notes
