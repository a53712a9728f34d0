"""Couckuyt et al. (2013), figure 8: the share of samples in Hartmann6's near-minimum region."""

from pathlib import Path
from typing import Any

import gpsample as gs
from benchmarks.papers import Rows

PUBLISHED = {51: "1.9%", 301: "53%"}


def table(path: Path, quick: bool, **shared: Any) -> Rows:
    """The median share, with the paper's model and its plain top scores."""
    settings = {"surrogate": gs.Kriging("gaussian"), "initial": 51, "path": path, **shared}
    budget = 101 if quick else 1001
    result = gs.compare("hartmann6", "qor:spread=false", "near-min:0.5", budget=budget, **settings)
    share = result.runs.groupby("evaluation").share.median()
    counts = [n for n in (51, 101, 201, 301, 401, 601, 801, 1001) if n <= budget]
    yield ["Samples", *map(str, counts)]
    theirs = (f" ({PUBLISHED[n]})" if n in PUBLISHED else "" for n in counts)
    yield ["Inside", *(f"{share[n]:.0%}{note}" for n, note in zip(counts, theirs, strict=True))]
