"""How the model's error has fallen as the samples came."""

import math

import numpy as np

from gpsample.core import GpsampleError
from gpsample.engine.models.surrogate import Hints, StartError
from gpsample.engine.models.warps import Focus
from gpsample.engine.search.focus import focus_of
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.curve_rows import CurveRows
from gpsample.study.analysis.diagnosis import Diagnosis

_FEWEST_SAMPLES = 3  # that leave-one-out can judge


def has_learning_curve(assessment: Assessment) -> bool:
    """Return whether the study's models are of a kind that `learning_curve` can refit."""
    return not assessment.output_models.by_draws


def learning_curve(assessment: Assessment, points: int) -> dict[int, float]:
    """Return the leave-one-out RMSE of the goal's output, by up to `points` numbers of samples."""
    if not has_learning_curve(assessment):
        raise GpsampleError("A model of curves or derived numbers has no learning curve.")
    scene = assessment.modelled_scene
    results = assessment.results
    rows = scene.y[0].isfinite().nonzero()[:, 0]
    least = max(assessment.fewest_results + 1, len(rows) // points, _FEWEST_SAMPLES)
    counts = {round(n) for n in np.linspace(min(least, len(rows)), len(rows), points)}
    hints = _present_hyperparameters(assessment)
    errors = {}
    for count in sorted(counts):
        try:
            data = scene.observed.pick(results.output, rows[:count])
            model = assessment.surrogate.learn(data, hints)
        except StartError:  # before the first gradient was told
            continue
        curves = None if assessment.by_row else CurveRows.among(data.x[0], results.rules.space)
        diagnosis = Diagnosis.of(
            model=model[0, 0], y=data.outputs[0, 0], inputs=data.x.shape[-1], curves=curves
        )
        if not math.isnan(diagnosis.rmse):
            errors[count] = diagnosis.rmse
    return errors


def _present_hyperparameters(assessment: Assessment) -> Hints:
    """The hints with which a fit of the goal's output takes today's kernel, with no search."""
    scene = assessment.modelled_scene
    rules = assessment.results.rules
    model = scene.marginal[None]
    ends = focus_of(scene.goal, rules, scene.observed)
    focus = Focus(*(rules.target.of(end)[None] for end in ends))
    return Hints(
        start=model.warm_start, optimize=False, restart=False, focus=focus, window=model.window
    )
