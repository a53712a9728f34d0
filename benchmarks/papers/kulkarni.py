"""Kulkarni (2006), tables 5.1 to 5.3."""

from pathlib import Path
from typing import Any

import gpsample as gs
from benchmarks.papers import Rows, mean_needed

# The samples to NAD 0.01 by maximum variance and by the dual criterion, from grids of 3×3 upward.
# Table 5.3 gives the first as a saving on a uniform grid of 36, 100 and 100.
PUBLISHED = {
    "peaks": (
        [167, 167, 165, 182, 177, 164, 175, 176, 161, 164, 187],
        [164, 150, 135, 172, 160, 143, 133, 173, 162, 164, "not run"],
    ),
    "rosenbrock:size=30": ([29, 31, 28], [21, 22, 28]),
    "branin": ([35, 30, 33, 42, 53], [30, 31, 34, 42, 53]),
    "goldstein-price": ([82, 75, 72, 77, 72, 70], [69, 75, 71, 69, 76, 70]),
}


def table(path: Path, quick: bool, **shared: Any) -> Rows:
    """The mean number of samples, with an interpolating Gaussian model as in the report."""
    names, shared["surrogate"] = ["max-variance", "dual"], gs.Kriging("gaussian", nugget=0)
    settings = {"metric": "nad", "target": 0.01, "until_target": True, **shared}
    yield ["Problem", "Initial samples", "`max-variance`", "`dual`"]
    for problem, columns in PUBLISHED.items():
        for levels, theirs in [*enumerate(zip(*columns, strict=True), 3)][: 1 if quick else None]:
            budget = 12 if quick else 230
            sizes = {"initial": gs.Grid(levels), "budget": budget, "path": path / str(levels)}
            finals = gs.compare(problem, names, "approximate", **sizes, **settings).finals
            ours = (mean_needed(finals.to_target[finals.strategy == n], budget) for n in names)
            yield [problem.partition(":")[0], str(levels**2), *map("{} ({})".format, ours, theirs)]
