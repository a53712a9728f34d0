"""How far the model of a curve can be trusted, and which inputs move it."""

from dataclasses import dataclass

import torch

from gpsample.engine.models.units import InUnits
from gpsample.outputs.curve_model import CurveModel
from gpsample.space.space import Space
from gpsample.study.analysis.diagnosis import Diagnosis
from gpsample.study.analysis.sensitivity import Importance, sobol_indices

_MOST_PLACES, _LEADING = 200, 8


@dataclass(frozen=True, eq=False)
class CurveDiagnosis(Diagnosis):
    """Leave-one-out results of whole runs, at up to 200 places each, as departures from their mean.

    So Q² is the share predicted of how the runs differ, and not of the shape that they all have.
    """

    @classmethod
    def of_curves(cls, model: CurveModel, inputs: int) -> "CurveDiagnosis":
        """Of a curve's `model`. Its errors are the components', and the basis's own."""
        told = model.results
        stride = -(-told[0].numel() // _MOST_PLACES)
        y, mean, std = (own.reshape(len(told), -1)[:, ::stride] for own in (told, *model.loo()))
        known, centre = (y + mean).isfinite() & (std > 0), y.nanmean(0)
        # Each run helped to make the basis, so what that would have missed of it is added.
        missed = model.truncation.flatten()[::stride] * torch.where(mean > y, 1, -1)
        mean = y + (mean - y).hypot(missed).copysign(missed)
        y, mean, std = (own[known] for own in (y - centre, mean - centre, std))
        found = y, mean, std, model.noise_std.item(), inputs, (y - mean) / std
        return cls(*found, designs=int(known.any(-1).sum()))

    @property
    def method(self) -> str:
        """How the runs were left out."""
        return "Each curve is left out whole, and Q² is of how the curves differ from their mean."


def importance_of(model: CurveModel | InUnits, space: Space) -> Importance:
    """The leading components' Sobol indices, weighted by their variance (Lamboni et al. 2011)."""
    if not isinstance(model, CurveModel):
        return sobol_indices(model.predict_mean, space)
    components, vectors = model.components, model.basis.vectors[0].cpu()
    scores = components.results.cpu()
    variance = (scores - scores.nanmean(-1, True)).square().nanmean(-1) * vectors.square().sum(-1)
    weights, rows = variance.topk(min(_LEADING, len(variance)))
    each = [sobol_indices(components[row].predict_mean, space, True) for row in rows.tolist()]
    weights = weights / weights.sum().clamp_min(1e-300)
    alone, total = (weights @ torch.stack([own[i] for own in each]) for i in (1, 2))  # type: ignore[misc]
    return Importance(each[0].names, alone, total)
