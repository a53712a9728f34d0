"""Crombecq et al. (2011), the Peaks and Shekel rows of table 6.1."""

from pathlib import Path
from typing import Any

import gpsample as gs
from benchmarks.centred import centred
from benchmarks.papers import Rows, mean_needed

STRATEGIES = ["lola-voronoi", "voronoi", "model-error", "random"]
PUBLISHED = {
    "peaks:size=3": [90, 106, 126, 141],
    "peaks:size=5": [114, 247, 275, 355],
    "peaks:size=8": [135, 516, 648, 720],
    "shekel:dim=2": [81, 122, 72, 134],
    "shekel:dim=3": [195, 448, 199, 511],
    "shekel:dim=4": [204, 543, 212, 557],
}


def table(path: Path, quick: bool, **shared: Any) -> Rows:
    """The mean number of samples to RMSE 0.05, in batches of five."""
    budget = 36 if quick else 600
    settings = {"target": 0.05, "until_target": True, "initial": "lhs:10:corners=true", "batch": 5}
    settings |= {"budget": budget, "path": path, **shared}
    yield ["Problem", *(f"`{name}`" for name in STRATEGIES)]
    for problem, theirs in PUBLISHED.items():
        finals = gs.compare(
            {problem: centred(problem)}, STRATEGIES, "approximate", **settings
        ).finals
        ours = (mean_needed(finals.to_target[finals.strategy == n], budget) for n in STRATEGIES)
        yield [f"`{problem}`", *map("{} ({})".format, ours, theirs)]
