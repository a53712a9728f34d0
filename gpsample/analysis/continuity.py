"""Which of a study's outputs jump, and whether its model can follow that."""

from gpsample.analysis.assessment import Assessment
from gpsample.analysis.jumps import jump_in
from gpsample.models import strided_rows
from gpsample.models.kriging.fitting.jumps import FEWEST_RESULTS
from gpsample.models.kriging.settings import Kriging
from gpsample.search.observed import Observed

_MOST_INPUTS, _MOST_RESULTS = 20, 150  # in which a jump is looked for that the model lacks


def jumps_of(assessment: Assessment) -> list[str]:
    """Each output that jumps, and whether its model follows that."""
    space = assessment.results.rules.space
    if obstacle := _obstacle(assessment):
        names = assessment.kept("outputs that jump", lambda: _jumping(assessment.results.observed))
        return [
            f"{name} seems to jump, which a model with {obstacle} smooths over, so its predictions "
            "and intervals do not hold near there. The default model, without that, follows a jump."
            for name in names
        ]
    notes = (jump_in(model, name, space) for name, model in assessment.of_numbers.items())
    return [*filter(None, notes)]


def _obstacle(assessment: Assessment) -> str:
    """What keeps a study's model from having branches, if anything does."""
    observed = assessment.results.observed
    settings = getattr(assessment.surrogate, "inner", assessment.surrogate)
    obstacles = {
        "several fidelities": observed.task is not None,
        "gradients": observed.gradients is not None,
        "a moving window": assessment.window is not None,
        "a known mean": getattr(settings, "mean", None) is not None,
        "this kernel": getattr(settings, "kernel", None) != "flexible",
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
            known &= observed.task[0] == observed.task[0].bincount().argmax()
        rows = strided_rows(known, min(int(known.sum()), _MOST_RESULTS))
        if len(rows) >= FEWEST_RESULTS:
            flexible = Kriging("flexible", warp="auto")
            model = flexible.fit(observed.x[0, rows], y[rows], warn=False, precise=False)
            names += [name] * (model.jump is not None)
    return names
