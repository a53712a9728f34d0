"""Which of a study's outputs jump, and whether its model can follow that."""

from gpsample.core import GpsampleError
from gpsample.engine.data.observed import Observed
from gpsample.engine.gp.fitting.jumps import FEWEST_RESULTS
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.subsets import strided_rows
from gpsample.goals.calibration.goal import Match
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.jumps import jump_in

_MOST_INPUTS, _MOST_RESULTS = 20, 150  # in which a jump is looked for that the model lacks


def jump_notes(study: Findings) -> list[str]:
    """Each output that jumps, and whether its model follows that."""
    assessment = study._answer.assessment
    calibrates = isinstance(study.goal, Match)
    if not (assessment.has_model and (study._strategy.needs_model or calibrates)):
        return []
    if calibrates and _calibration_jumps(study):  # its answer tells of them
        return []
    space = assessment.results.rules.space
    if obstacle := "a calibration's model" if calibrates else _obstacle(assessment):
        names = assessment.kept("outputs that jump", lambda: _jumping(assessment.results.observed))
        return [
            f"{name} seems to jump, which {obstacle} smooths over, so predictions and intervals "
            "do not hold near there. If you can, keep the bounds to one side of it."
            for name in names
        ]
    numbers = {k: model for k, model in assessment.models.items() if not assessment.is_curve(k)}
    notes = (jump_in(model, name, space) for name, model in numbers.items())
    return [*filter(None, notes)]


def _calibration_jumps(study: Findings) -> bool:
    try:
        return bool(study.calibration().jumps)
    except GpsampleError:  # there are too few results
        return False


def _obstacle(assessment: Assessment) -> str:
    """The kind of a study's model, if that cannot have branches."""
    settings = getattr(assessment.surrogate, "inner", assessment.surrogate)
    obstacles = {
        "a model with a known mean": getattr(settings, "mean", None) is not None,
        "any model but the flexible one": not getattr(settings, "follows_jumps", False),
    }
    return next((name for name, present in obstacles.items() if present), "")


def _jumping(observed: Observed) -> list[str]:
    """The outputs in which the flexible model finds a jump, at the fidelity with the most runs."""
    if observed.x.shape[-1] > _MOST_INPUTS:
        return []
    names = []
    for name, y in zip(observed.names, observed.outputs[:, 0], strict=True):
        known = y.isfinite()
        if observed.task is not None:
            known &= observed.task[0] == observed.task[0].long().bincount().argmax()
        rows = strided_rows(known, min(int(known.sum()), _MOST_RESULTS))
        if len(rows) >= FEWEST_RESULTS:
            flexible = Kriging("flexible", warp="auto")
            model = flexible.fit(observed.x[0, rows], y[rows], warn=False, precise=False)
            names += [name] * (model.jump is not None)
    return names
