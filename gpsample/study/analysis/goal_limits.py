"""The limits that a goal sets on its outputs, and the samples and the inputs that meet them."""

import torch
from torch import Tensor

from gpsample import registry
from gpsample.core import CPU, GpsampleError
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.region import Region


def limits_by_output(assessment: Assessment) -> dict[str, tuple[float, float]]:
    """Return by name the values between which the goal wants each of its outputs."""
    _require_limits(assessment)
    results = assessment.results
    ends = torch.cat(assessment.scene().goal_limits, -1)[:, 0]
    pairs = results.rules.of_goal(ends).tolist()
    return {name: (low, high) for name, (low, high) in zip(results.outputs, pairs, strict=True)}


def samples_inside(assessment: Assessment) -> Tensor:
    """Return [n], true for the feasible samples that are within the goal's limits."""
    results = assessment.results
    if not assessment.result_count:
        return results.feasible
    _require_limits(assessment)
    is_within = assessment.scene().goal_limits.holds(results.observed.outputs)
    return is_within[0].to(CPU) & results.feasible


def region_of(assessment: Assessment) -> Region:
    """Return the inputs that, by the model, are feasible and within any limits of the goal."""
    results = assessment.results
    if not (results.bounds or results.rules.exact):
        _require_limits(assessment)
    kind = Region if results.rules.scatter is None else registry.DEFAULTS["region under scatter"]
    return assessment.kept("region", lambda: kind(assessment.modelled_scene.latent()))


def _require_limits(assessment: Assessment) -> None:
    goal = assessment.results.goal
    if not goal.parts:
        raise GpsampleError(f"The goal {type(goal).__name__} does not describe a region.")
