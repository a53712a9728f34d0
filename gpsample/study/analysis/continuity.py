"""Which of a study's outputs jump, and whether its model can follow that."""

from gpsample.engine.data.observed import Observed
from gpsample.engine.gp.fitting.jumps import FEWEST_RESULTS
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.subsets import strided_rows
from gpsample.study.analysis.assessment import Assessment
from gpsample.study.analysis.jumps import jump_in

# The most inputs and results in which a jump is looked for that the study's model lacks.
_MOST_INPUTS = 20
_MOST_RESULTS = 150


def jump_notes(assessment: Assessment) -> list[str]:
    """Return a sentence on each output that jumps, and whether its model follows that."""
    if not (assessment.has_model and assessment.strategy.needs_model):
        return []
    smooth_model = _kind_if_smooth(assessment)
    if smooth_model:
        return missed_jumps(assessment, smooth_model)
    space = assessment.results.rules.space
    notes = [
        jump_in(model, name, space)
        for name, model in assessment.models.items()
        if not assessment.is_curve(name)
    ]
    return [note for note in notes if note]


def missed_jumps(assessment: Assessment, smooth_model: str) -> list[str]:
    """Return a warning of each output that jumps, under the `smooth_model` that it names."""
    names = assessment.kept("outputs that jump", lambda: _jumping(assessment.results.observed))
    return [
        f"{name} seems to jump, which {smooth_model} smooths over, so predictions and intervals "
        "do not hold near there. If you can, keep the bounds to one side of it."
        for name in names
    ]


def _kind_if_smooth(assessment: Assessment) -> str:
    """The kind of a study's model in words, if that cannot have branches; otherwise empty."""
    settings = getattr(assessment.surrogate, "inner", assessment.surrogate)
    if getattr(settings, "mean", None) is not None:
        return "a model with a known mean"
    if not getattr(settings, "follows_jumps", False):
        return "any model but the flexible one"
    return ""


def _jumping(observed: Observed) -> list[str]:
    """The outputs in which the flexible model finds a jump, at the fidelity with the most runs."""
    if observed.x.shape[-1] > _MOST_INPUTS:
        return []
    names = []
    for name, y in zip(observed.names, observed.outputs[:, 0], strict=True):
        known = y.isfinite()
        if observed.task is not None:
            levels = observed.task[0]
            known &= levels == levels.long().bincount().argmax()
        rows = strided_rows(known, min(int(known.sum()), _MOST_RESULTS))
        if len(rows) < FEWEST_RESULTS:
            continue
        flexible = Kriging("flexible", warp="auto")
        model = flexible.fit(observed.x[0, rows], y[rows], warn=False, precise=False)
        if model.jump is not None:
            names.append(name)
    return names
