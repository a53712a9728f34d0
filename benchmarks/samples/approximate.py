"""How many samples it takes to learn a whole function."""

from argparse import Namespace
from typing import Any

import numpy as np

import gpsample as gs
from benchmarks.centred import centred
from benchmarks.common import median, report, run_parts, shared


def _needed(options: Namespace, problem: str, strategy: str | None, **settings: Any) -> str:
    """Each seed's samples to the target, as a mean in words."""
    settings |= {"budget": 20} if options.quick else {}
    finals = gs.compare(
        problem, [strategy], "approximate", until_target=True, **settings, **shared(options, 10)
    ).finals
    needed = finals.to_target
    if never := np.isinf(needed).sum():
        return f"{never} of {len(needed)} not within {settings['budget']}"
    return f"{needed.mean():.1f} ({needed.min():g} to {needed.max():g})"


def peaks(options: Namespace) -> None:
    """RMSE 0.05 from ten points and the corners (Crombecq et al. 2011)."""
    settings = {"target": 0.05, "initial": "lhs:10:corners=true", "budget": 200}
    for size in 3, 5, 8:
        for name in None, "lola-voronoi":
            words = _needed(options, f"peaks:{size}", name, **settings)
            report(f"Peaks ±{size}, {name or 'default'}", words)


def grids(options: Namespace) -> None:
    """NAD 0.01 from a 3×3 grid (Kulkarni 2006)."""
    settings = {"metric": "nad", "target": 0.01, "initial": "grid:3", "budget": 200}
    for problem in "peaks", "branin", "goldstein-price":
        words = _needed(options, problem, None, **settings)
        report(f"{problem}, default", words)


def baselines(options: Namespace) -> None:
    """LOLA-Voronoi against sampling that ignores the outputs, by RMSE at the same budget."""
    tasks = {"peaks:3": 90, "peaks:5": 114, "peaks:8": 135, "shekel:2": 81, "shekel:3": 195}
    for problem, budget in (tasks | {"shekel:4": 204}).items():
        names = ["lola-voronoi", "voronoi", "random"]
        settings = {"budget": 30 if options.quick else budget, "initial": "lhs:10:corners=true"}
        settings |= shared(options, 10)
        finals = gs.compare(centred(problem), names, "approximate", **settings).finals
        errors = [median(finals.rmse[finals.strategy == name]) for name in names]
        words = ", ".join(f"{name} {error:.3f}" for name, error in zip(names, errors, strict=True))
        report(f"{problem}, RMSE at {settings['budget']}", words)


if __name__ == "__main__":
    run_parts(__doc__, peaks, grids, baselines)
