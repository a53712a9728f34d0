"""How far to trust that a search has missed nothing better, in words."""

import math

from gpsample.core import computing
from gpsample.engine.search.believer import Believer
from gpsample.engine.search.exploration_gp import ExplorationGP
from gpsample.study.analysis.assessment import Assessment
from gpsample_kernels import nearest_distance

_PROBES = 4096
_GOOD = 0.9  # Q²


def unexplored(assessment: Assessment) -> list[str]:
    """The widest gap between the runs, and whether the model predicts across such gaps."""
    if not (assessment.strategy.needs_model and assessment.can_diagnose):
        return []
    scene = assessment.scene()
    with computing():
        probes = scene.allowed.sample(_PROBES, scene.lasting.fork("gaps"))
        gap = nearest_distance(probes, scene.observed.x).max().item() / math.sqrt(probes.shape[-1])
        explained = max(
            1 - ExplorationGP.of(Believer.of(scene.for_search(True))).unexplained.item(), 0
        )
    if gap < 1e-6:
        return []
    verdict = "only a narrow optimum could hide there"
    verdict = verdict if explained >= _GOOD else "something better may well hide there"
    return [
        f"Some designs differ from every run by about {100 * gap:.2g}% of each input's range. The "
        f"model predicts {math.floor(100 * explained)}% of the variation among isolated runs, so "
        f"{verdict}."
    ]
