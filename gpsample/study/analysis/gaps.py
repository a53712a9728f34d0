"""Whether something better could lie in the gaps between the runs, in words."""

import math

from gpsample.core import computing
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.exploration_gp import ExplorationGP
from gpsample.study.analysis.assessment import Assessment
from gpsample_kernels import nearest_distance

_PROBES = 4096  # random points, among which the one farthest from every run is sought
_NO_GAP = 1e-6  # as a share of each input's range
_GOOD_Q2 = 0.9


def unexplored(assessment: Assessment) -> list[str]:
    """Return the widest gap between the runs, and whether the model predicts across such gaps."""
    if not (assessment.strategy.needs_model and assessment.can_diagnose):
        return []
    scene = assessment.scene()
    with computing():
        probes = scene.allowed.sample(_PROBES, scene.lasting.fork("gaps"))
        distance = nearest_distance(probes, scene.observed.x).max().item()
        exploration = ExplorationGP.of(Believer.of(scene.for_search(True)))
        explained = max(1 - exploration.unexplained.item(), 0)
    gap = distance / math.sqrt(probes.shape[-1])  # in each input
    if gap < _NO_GAP:
        return []
    if explained >= _GOOD_Q2:
        verdict = "only a narrow optimum could hide there"
    else:
        verdict = "something better may well hide there"
    return [
        f"Some designs differ from every run by about {100 * gap:.2g}% of each input's range. The "
        f"model predicts {math.floor(100 * explained)}% of the variation among isolated runs, so "
        f"{verdict}."
    ]
