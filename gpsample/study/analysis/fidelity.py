"""Where a study's cost went among its levels of fidelity, and how far those agree."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from gpsample.core import CPU, GpsampleError
from gpsample.engine.search.scene import Scene
from gpsample.space.space import Space
from gpsample.study.analysis.assessment import Assessment

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 512  # over which the levels are compared


def levels_of(assessment: Assessment, output: str | None) -> "pd.DataFrame":
    """Return a row per level of a study, with how far it agrees with the last in `output`."""
    results = assessment.results
    if not results.space.levels:
        raise GpsampleError("The study has one level; give it an input that is a gs.Fidelity.")
    scene = assessment.scene() if assessment.result_count > 1 else None
    return _by_level(results.space, x=results.x, scene=scene, row=results.row(output))


def _by_level(space: Space, x: Tensor, scene: Scene | None, row: int) -> "pd.DataFrame":
    """A row per level for the samples `x` [n, d], and with a `scene` for its output `row`."""
    import pandas as pd  # slow to import

    runs = torch.bincount(space.level_of(x).long(), minlength=len(space.costs))
    cost = runs * x.new_tensor(space.costs)
    columns = {"runs": runs, "cost": cost, "share": cost / cost.sum().clamp_min(1e-300)}
    columns |= dict.fromkeys(["correlation", "difference"], cost * torch.nan)
    if scene is not None:
        unit = scene.allowed.sample(_POINTS, scene.lasting.fork("levels"))[0]
        levels = torch.arange(len(runs), device=unit.device).to(unit)[:, None, None]
        tagged = torch.cat([unit.expand(len(runs), -1, -1), levels.expand(-1, _POINTS, 1)], -1)
        means = scene.model[row, 0].predict_median(tagged).to(CPU)
        told = space.level_of(x)[scene.observed.outputs[row, 0].isfinite().to(CPU)].long()
        known = torch.bincount(told, minlength=len(runs)) > 1
        known = known & known[-1]
        columns["correlation"] = means.corrcoef()[-1].where(known, torch.nan)
        columns["difference"] = (means - means[-1]).square().mean(-1).sqrt().where(known, torch.nan)
    index = pd.Index([*space.levels], name="level")
    return pd.DataFrame({name: values.numpy() for name, values in columns.items()}, index)
