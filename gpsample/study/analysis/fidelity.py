"""Where a study's cost went among its levels of fidelity, and how far those agree."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis.assessment import Assessment

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 512  # over which the levels are compared


def levels_of(assessment: Assessment, output: str | None) -> "pd.DataFrame":
    """Return a row per level of a study, with how far it agrees with the last in `output`."""
    import pandas as pd  # slow to import

    results = assessment.results
    space = results.space
    if not space.levels:
        raise GpsampleError("The study has one level; give it an input that is a gs.Fidelity.")
    row = results.row(output)
    levels = space.level_of(results.x).long()
    runs = torch.bincount(levels, minlength=len(space.costs))
    cost = runs * results.x.new_tensor(space.costs)
    columns = {
        "runs": runs,
        "cost": cost,
        "share": cost / cost.sum().clamp_min(1e-300),
        "correlation": torch.full_like(cost, torch.nan),
        "difference": torch.full_like(cost, torch.nan),
    }
    if assessment.result_count > 1:
        columns |= _agreement(assessment.scene(), row, levels=levels, level_count=len(runs))
    index = pd.Index(list(space.levels), name="level")
    return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)


def _agreement(scene: Scene, row: int, *, levels: Tensor, level_count: int) -> dict[str, Tensor]:
    """Each level's correlation [l] with the last in the output `row`, and their RMS difference [l].

    The samples have the `levels` [n]. Both figures are NaN unless both levels have two results.
    """
    unit = scene.allowed.sample(_POINTS, scene.lasting.fork("levels"))[0]
    tags = torch.arange(level_count, device=unit.device).to(unit)[:, None, None]
    tagged = torch.cat([unit.expand(level_count, -1, -1), tags.expand(-1, _POINTS, 1)], -1)
    medians = scene.model[row, 0].predict_median(tagged).to(CPU)  # [l, m]

    has_result = scene.observed.outputs[row, 0].isfinite().to(CPU)
    is_known = torch.bincount(levels[has_result], minlength=level_count) > 1
    can_compare = is_known & is_known[-1]
    difference = (medians - medians[-1]).square().mean(-1).sqrt()
    return {
        "correlation": medians.corrcoef()[-1].where(can_compare, torch.nan),
        "difference": difference.where(can_compare, torch.nan),
    }
