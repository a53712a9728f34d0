"""Sasena (2002), tables 4.3 to 4.5, 5.2 and 6.4."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

import gpsample as gs
from benchmarks.common import median
from benchmarks.papers import Rows

PROBLEMS = ["mystery", "branin", "camelback"]
# f1%, x1%, x* and RMS on each problem in turn.
CRITERIA = {
    "ei": "16 16 1.5e-2 3.0e-2, 67.5 19.5 2.4e-2 2.9e-1, 6.5 6.5 9.9e-3 6.0e-3",
    "gei:g=2": "31 24 1.2e-2 5.5e-2, 39 25 3.6e-2 3.6e-1, 15.5 15.5 9.6e-3 1.3e-2",
    "cool": "16 16 8.1e-3 6.1e-2, 22 18.5 1.9e-3 7.2e-1, 14 14.5 7.4e-4 1.5e-2",
    "poi:0.001": "32 32 6.3e-3 1.2e-1, 37 26.5 8.3e-3 8.2e-1, 7.5 14.5 2.8e-3 1.8e-2",
    "poi:0.01": "90 90 1.1e-1 2.0e-1, 32.5 26 1.2e-2 7.3e-1, 45.5 45.5 1.9e-2 3.1e-2",
    "lcb:b=2": "15 14.5 1.9e-4 1.8e-1, 59 26 1.4e-2 7.3e-1, 9 10.5 1.3e-4 3.0e-2",
    "lcb:b=2.5": "25.5 24.5 4.0e-4 1.1e-1, 60 29 1.9e-2 6.1e-1, 20.5 22 5.2e-4 2.1e-2",
    "wb1": "29.5 29.5 1.3e-2 7.9e-2, 36 22 7.5e-3 6.9e-1, 6 7.5 9.1e-4 1.4e-2",
    "wb2": "15 15 2.5e-4 2.0e-1, 13.5 9 1.3e-3 1.2e0, 4.5 5 1.1e-4 3.2e-2",
    "max-variance": "90 90 2.4e-1 8.4e-3, 90 90 6.7e-1 8.8e-3, 90 90 1.4e-1 1.7e-3",
    "switch": "28.5 28.5 5.9e-3 3.8e-2, 35 16.5 3.1e-3 2.4e-2, 10 10.5 2.1e-4 5.3e-3",
}
# x* and the distance to the nearest sample, feasible or not.
HANDLINGS = {
    "handling=probability": ("2.2e-4", "2.2e-4"),
    "handling=probability:scalar=true": ("2.2e-4", "2.2e-4"),
    "handling=predicted": ("2.8e-5", "1.6e-5"),
    "handling=predicted:scalar=true": ("2.2e-4", "2.2e-4"),
    "handling=violation": ("1.8e-1", "5.5e-3"),
    "handling=violation:scalar=true": ("2.5e-1", "9.5e-3"),
}
FILTERED = {
    "constrained-mystery": 21,
    "reverse-mystery": 21,
    "three-hump": 21,
    "constrained-goldstein-price": 21,
    "sasena2": 11,
}
FILTERS = {
    "I: the constraints": 23.3,
    "II: some constraints": 9.5,
    "III: the objective": 33.2,
    "IV: the objective and some constraints": 46.7,
}


def _small(value: float) -> str:
    mantissa, exponent = f"{value:.1e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def criteria(path: Path, quick: bool, **shared: Any) -> Rows:
    """Medians after 100 samples, of which 10 are initial. Never counts as 90, as in the thesis."""
    budget = 12 if quick else 100
    finals = gs.compare(
        PROBLEMS, [*CRITERIA], budget=budget, initial=10, path=path, **shared
    ).finals
    yield ["Problem", "Criterion", "f1%", "x1%", "x*", "RMS"]
    for index, problem in enumerate(PROBLEMS):
        for name, published in CRITERIA.items():
            own = finals[(finals.problem == problem) & (finals.strategy == name)]
            ours = [f"{median(own[count].clip(upper=90)):g}" for count in ("f1%", "x1%")]
            ours += [_small(median(own[size])) for size in ("distance", "rms")]
            theirs = published.split(",")[index].split()
            yield [problem, f"`{name}`", *map("{} ({})".format, ours, theirs)]


def constraints(path: Path, quick: bool, **shared: Any) -> Rows:
    """WB2 on test function 2: median distances after 50 samples."""
    names = [f"wb2:{handling}" for handling in HANDLINGS]
    budget, optimum = 12 if quick else 50, gs.problems.get("sasena2").optimizers[0]
    result = gs.compare("sasena2", names, budget=budget, initial=10, path=path, **shared)
    yield ["Handling", "x*", "Nearest sample"]
    for name, (handling, theirs) in zip(names, HANDLINGS.items(), strict=True):
        x = torch.stack(result.samples("sasena2", name))
        best = result.finals.distance[result.finals.strategy == name]
        ours = best, (x - x.new_tensor(optimum)).norm(dim=-1).amin(-1)
        yield [f"`{handling}`", *map("{} ({})".format, map(_small, map(median, ours)), theirs)]


def filters(path: Path, quick: bool, **shared: Any) -> Rows:
    """The mean share of iterations to 5% that EI saves when functions are cheap."""
    savings: dict[str, list[float]] = {name: [] for name in FILTERS}
    for name, initial in FILTERED.items():
        problem, most = gs.problems.get(name), 2 if quick else 50
        first, *rest = problem.limits
        mixed = [[first], rest] if rest else []
        ways = [[[first, *rest]], mixed, [["objective"]], [["objective", *part] for part in mixed]]
        settings = {"initial": initial, "budget": initial + most, "until_target": True, **shared}
        settings["target"] = 0.05 * abs(problem.optimum)
        iterations = {}
        for cheap in [[], *(cheap for way in ways for cheap in way)]:
            folder = path / "-".join([name, *cheap])
            needed = gs.compare(name, "ei", cheap=cheap, path=folder, **settings).finals.to_target
            iterations[*cheap] = (needed - initial).clip(0, most).mean()
        for kind, way in zip(FILTERS, ways, strict=True):
            savings[kind] += [1 - iterations[*cheap] / iterations[()] for cheap in way]
    yield ["Filter type: what is cheap", "Iterations saved"]
    for kind, theirs in FILTERS.items():
        yield [kind, f"{np.mean(savings[kind]):.0%} ({theirs:.0f}%)"]
