"""The suite of stated uncertainty: do the intervals hold a truth that is known?"""

import math
from collections.abc import Callable

import pandas as pd

from benchmarks.outside.scores import Metric
from benchmarks.outside.suites import OURS, Bench, Outcome
from benchmarks.outside.uncertainty import borders, calibrations, many_inputs, new_inputs
from benchmarks.outside.uncertainty.statement import Statement

Cases = dict[str, Callable[[int, bool], list[Statement]]]

_SEEDS = 10
_HELD = Metric("held", "Intervals that hold the truth", sign=-1)
_HELD_BY_PROBLEM = Metric("share_held", "Intervals that hold it", each=True)


def at_borders(bench: Bench) -> Outcome:
    """Probabilities of failure at jumps and crashes, in up to four inputs."""
    return _of_probabilities(_statements(borders.CASES | new_inputs.CASES, bench))


def with_few_runs(bench: Bench) -> Outcome:
    """Probabilities of failure in 10 to 100 inputs."""
    return _of_probabilities(_statements(many_inputs.CASES, bench))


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


def _of_probabilities(finals: pd.DataFrame) -> Outcome:
    ratio = finals.estimate / finals.truth
    finals["error"] = ratio.combine(1 / ratio, max)
    finals["width"] = (finals.high / finals.low).fillna(math.inf)
    finals["close"] = (finals.error <= 1.5) & (finals.width <= 3)
    return finals, [
        _HELD,
        Metric("close", "Estimate within × 1.5, and interval within × 3", sign=-1),
        _HELD_BY_PROBLEM,
        Metric("error", "Median factor of the error", each=True),
        Metric("width", "Median high over low", each=True),
    ]
