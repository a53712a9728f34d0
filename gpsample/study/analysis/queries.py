"""What a study makes of points that the user names."""

import torch
from torch import Tensor

from gpsample.core import CPU, Values, computing
from gpsample.outputs.extrapolation import extrapolated
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.borders import LIKELY_CRASH


def is_guess(assessment: Assessment, x: Values) -> Tensor:
    """Return [m], true where `x` [m, d] is unlike the samples, or is likely to crash."""
    results = assessment.results
    samples = assessment.modelled_scene.observed.x[0].to(CPU)[results.y.isfinite()]
    points = results.read(x, query=True)
    is_unlike = extrapolated(results.rules.space.to_unit(points), samples)
    return is_unlike | (assessment.crash_probability(points) > LIKELY_CRASH)


def relative_criterion(assessment: Assessment, x: Values) -> Tensor | None:
    """Return the strategy's score [m] of `x` [m, d], scaled from 0 to 1; None if it has none.

    A point that breaks a cheap constraint or is likely to crash scores 0.
    """
    rules = assessment.results.rules
    points = assessment.results.read(x, query=True).to(rules.device)
    with computing():
        unit = rules.space.to_unit(points)[None]
        score = assessment.strategy.appraise(assessment.modelled_scene.for_search(True), unit)
    if score is None:
        return None
    is_allowed = rules.obeyed(points) & (assessment.crash_probability(points) <= LIKELY_CRASH)
    score = score[0].where(is_allowed & score[0].isfinite(), torch.nan)
    score = score - score.nan_to_num(torch.inf).min()
    return (score / score.nan_to_num(0).max()).nan_to_num(0).to(CPU)
