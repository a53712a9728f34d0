"""Mapping the inputs that give the lowest 3% of a function's values."""

from functools import partial

import numpy as np

import gpsample as gs
from suites.lockstep import advance
from suites.problems import Bbob, Problem, Run, Uq, test_points
from suites.scores import Metric
from suites.suite import OURS, Entry, Figures, Split, Suite

FUNCTIONS = [
    *map(Uq, ["Franke1", "Ishigami", "Friedman6D", "Borehole", "Piston", "FourBranch"]),
    Uq("GenzCornerPeak", 4),
]
BBOB_INPUTS = {8: 3, 12: 3, 21: 3, 6: 4, 14: 4}
OUR_MODEL = gs.Kriging("flexible", warp="auto")
_TEST = 15  # 2¹⁵ test points, of which about 1,000 are inside


def regions(split: Split) -> Suite:
    """Each strategy's samples and its own model."""
    problems = [*FUNCTIONS, *(Bbob(*pair, split.first) for pair in BBOB_INPUTS.items())]
    entries = [
        Entry(OURS, partial(_mapped, split, None, False)),
        *(
            Entry(f"`{s}`", partial(_mapped, split, s, False), "gpsample")
            for s in ("qor", "straddle")
        ),
        Entry(
            "`straddle`, our model", partial(_mapped, split, "straddle", False, surrogate=OUR_MODEL)
        ),
        Entry("One hypercube", partial(_mapped, split, None, True)),
    ]
    metrics = [Metric("f1", "F1", tie=0.02, sign=-1), Metric("share", "Share inside", sign=-1)]
    budget = f"{split.budget(60)} runs" if split.quick else "30d runs, or 130 from six inputs,"
    title = f"The lowest 3% of twelve functions, {budget} in batches of 10"
    return Suite(title, split.runs(problems, 3), entries, metrics)


def _limit(problem: Problem) -> float:
    return np.quantile(test_points(problem, _TEST)[1], 0.03)


def _mapped(
    split: Split,
    strategy: str | None,
    at_once: bool,
    runs: list[Run],
    surrogate: gs.Kriging | None = None,
) -> list[Figures]:
    dim = runs[0].problem.dim
    budget = split.budget(30 * dim if dim < 6 else 130)
    settings = {"initial": budget if at_once else None, "level": _limit, "surrogate": surrogate}
    state = advance(runs, "band:-inf:0", strategy, budget, 10, **settings)
    predicted = state.model[0].predict_mean(test_points(runs[0].problem, _TEST)[0]) <= 0
    truth = np.array([test_points(problem, _TEST)[1] <= _limit(problem) for problem, _ in runs])
    scores = (
        gs.metrics.f1(predicted, truth),
        gs.metrics.share_inside(state.observed.outputs[0] <= 0),
    )
    return [{"f1": f1, "share": share} for f1, share in zip(*scores, strict=True)]
