"""A design is optimised at one load. The load then turns out to vary, and so does the thickness."""

import math
import warnings
from collections.abc import Callable
from functools import partial

import gpsample as gs
from benchmarks.outside.uncertainty.statement import Statement

# Either part fails where P ≥ 100t, and 100t − P is normal with a mean of 15 and a variance of 29.
TRUTH = math.erfc(15 / math.sqrt(2 * 29)) / 2
LATER = {"t": gs.Real(0.95, 0.95, std=0.02), "P": gs.Random("norm", mean=80, std=5, was=80)}
LIMIT = "stress <= 100"


def smooth(t: float, P: float = 80) -> dict[str, float]:
    return {"mass": t, "stress": P / t}


def crashing(t: float, P: float = 80) -> dict[str, float]:
    """The solver diverges where the smooth part passes its limit, and its output gives no sign."""
    if 100 * t <= P:
        raise RuntimeError("The solver diverged.")
    return {"mass": t, "stress": 40 / t}


def optimised(part: Callable[..., dict[str, float]], seed: int) -> gs.Study:
    """The study of the lightest part at the one load."""
    space = {"t": (0.5, 1.5)}
    return gs.run(part, space, "min:mass", constraints=LIMIT, budget=20, seed=seed, progress=False)


def _statements(part: Callable[..., dict[str, float]], seed: int, quick: bool) -> list[Statement]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*runs failed")
        study = gs.run(
            part,
            LATER,
            gs.Reliability(),
            constraints=LIMIT,
            previous=optimised(part, seed),
            budget=50 if quick else 90,
            batch=10,
            seed=seed,
            progress=False,
        )
    found = study.reliability()
    return [Statement(TRUTH, found.probability, found.low, found.high)]


CASES: dict[str, Callable[[int, bool], list[Statement]]] = {
    "crash by a new input": partial(_statements, crashing),
    "limit by a new input": partial(_statements, smooth),
}
