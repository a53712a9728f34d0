"""The suite of stated uncertainty: do the intervals hold a truth that is known?"""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome
from benchmarks.outside.uncertainty import borders, calibrations, many_inputs, new_inputs
from benchmarks.outside.uncertainty.statement import Statement

Cases = dict[str, Callable[[int, bool], list[Statement]]]

_SEEDS = 10
_HELD = Metric("held", "Intervals that hold the truth", sign=-1)
_HELD_BY_PROBLEM = Metric("share_held", "Intervals that hold it", each=True)
_ERROR = Metric("error", "Median factor of the error", each=True)


def at_borders(bench: Bench) -> Outcome:
    """Probabilities of failure at jumps and crashes, in up to four inputs."""
    finals = _with_errors(_statements(borders.CASES | new_inputs.CASES, bench))
    finals["close"] = (finals.error <= 1.5) & (finals.width <= 3)
    close = Metric("close", "Estimate within × 1.5, and interval within × 3", sign=-1)
    width = Metric("width", "Median high over low", each=True)
    return finals, [_HELD, close, _HELD_BY_PROBLEM, _ERROR, width]


def with_few_runs(bench: Bench) -> Outcome:
    """Probabilities of failure in 10 to 100 inputs."""
    finals = _with_errors(_statements(many_inputs.CASES, bench))
    finals["decades"] = np.log10(finals.width)
    decades = Metric("decades", "Median decades that the interval spans", each=True)
    return finals, [_HELD, _HELD_BY_PROBLEM, _ERROR, decades]


def of_parameters(bench: Bench) -> Outcome:
    """Calibrations against imperfect data, of imperfect simulators, and along ridges."""
    return _statements(calibrations.CASES, bench), [_HELD, _HELD_BY_PROBLEM]


SUITES = {"borders": at_borders, "few-runs": with_few_runs, "imperfect-data": of_parameters}


def _statements(cases: Cases, bench: Bench) -> pd.DataFrame:
    """A row for each statement of each seed's study."""
    seeds = bench.seeds(_SEEDS)
    spread = map if bench.executor is None else bench.executor.map
    rows = []
    for name, case in [*cases.items()][: 2 if bench.quick else None]:
        for statements in spread(case, seeds, [bench.quick] * len(seeds)):
            rows += [
                {"problem": name, "strategy": OURS, "held": each.holds, **each._asdict()}
                for each in statements
            ]
    finals = pd.DataFrame(rows)
    return finals.assign(share_held=finals.groupby("problem").held.transform("mean"))


def _with_errors(finals: pd.DataFrame) -> pd.DataFrame:
    """`finals` with the factors between estimate and truth, and between the interval's ends."""
    ratio = finals.estimate / finals.truth
    width = (finals.high / finals.low).fillna(math.inf)
    return finals.assign(error=np.maximum(ratio, 1 / ratio), width=width)
