"""Recognising the runs of releases up to 0.3.0, which labelled only those of a folder's last call.

Their keys are hashes of a problem and a strategy, and can be made again where both are built in.
"""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from gpsample.bench.comparison.archive import Archive, Series
from gpsample.bench.comparison.describing import YOURS, describe
from gpsample.bench.comparison.metrics import Measure, regret_target
from gpsample.bench.problems import catalogue
from gpsample.bench.problems.problem import Problem
from gpsample.core import GpsampleError, options
from gpsample.engine.search.strategy import Strategy
from gpsample.study.strategies import STRATEGIES

_DIGITS = 16  # of an earlier key; those of today are longer


def earlier_key(
    problem: Problem, strategy: Strategy, gradients: bool, settings: dict[str, Any]
) -> str | None:
    """The key of a pair with its entry's `settings`; None if it took in a user's code."""
    text = describe((problem, strategy, *["with gradients"] * gradients, *settings.items()))
    return None if YOURS in text else _hash(text)[:_DIGITS]


def unlabelled_keys(archive: Archive) -> list[str]:
    """The keys whose runs an earlier release stored, and which belong to no series."""
    listed = {series.key for series in archive.series}
    return sorted(key for key in archive.seeds_by_key().keys() - listed if len(key) == _DIGITS)


def recovered(archive: Archive) -> list[Series]:
    """A series for each unlabelled key that is of a built-in problem and a built-in strategy.

    The names that are tried are the folder's labels, and those of the catalogues.
    """
    if not (keys := {*unlabelled_keys(archive)}):
        return []
    labelled = archive.record["pairs"]
    problems = _built([*(pair[0] for pair in labelled), *catalogue.PROBLEMS], _built_in_problem)
    strategies = _built([*(pair[1] for pair in labelled), *STRATEGIES], _built_in_strategy)
    gradients = archive.record["settings"].get("gradients") == "True"
    found = {}
    for problem_label, problem in problems.items():
        for strategy_label, strategy in strategies.items():
            key = earlier_key(problem, strategy, gradients, {})
            if key in keys and key not in found:
                measure = _measure(archive, problem_label, problem)
                found[key] = Series(problem_label, strategy_label, key, measure, {})
    known = {series.key: series for series in archive.series if series.strategy == "default"}
    for label, strategy in strategies.items():  # the name that the folder's "default" stands for
        if any(earlier_key(p, strategy, gradients, {}) in known for p in problems.values()):
            for series in found.values():
                series.strategy = "default" if series.strategy == label else series.strategy
    taken = {series.pair for series in archive.series}
    return [series for series in found.values() if series.pair not in taken]


def settings_differ(archive: Archive, key: str, strategy: Strategy) -> bool:
    """Whether 0.3.0 noted other settings of a built-in `strategy` for the runs of `key`."""
    groups = archive.record.get("states", {}).values()
    noted: dict[str, str] = next((group[key] for group in groups if key in group), {})
    keywords = getattr(getattr(strategy, "criterion", None), "keywords", {})
    now = {f"strategy.{name}": value for name, value in vars(strategy).items()}
    now |= {f"strategy.criterion.{name}": value for name, value in keywords.items()}
    for name, digest in noted.items():
        if name in now and isinstance(now[name], str | int | float | None):
            if _hash(repr(now[name]))[:12] != digest:
                return True
        elif name.startswith("strategy.criterion.") and name != "strategy.criterion.args":
            return True
    return False


def _measure(archive: Archive, label: str, problem: Problem) -> list[Any]:
    """The measure of a problem, which if the folder does not list it is like that of the others."""
    for series in archive.series:
        if series.problem == label:
            return series.measure
    measure = Measure.read(archive.series[0].measure)
    if archive.record["settings"]["target"] == "None":
        if measure.name == "regret":
            measure = measure._replace(target=regret_target(problem.optimum, problem.precision))
        elif measure.name == "hypervolume_gap":
            measure = measure._replace(target=math.nan)
    return measure.stored()


def _built(names: Iterable[str], build: Callable[[str], Any]) -> dict[str, Any]:
    """What each of those `names` stands for that is a built-in one."""
    found = {}
    for name in dict.fromkeys(names):
        with suppress(GpsampleError), warnings.catch_warnings(action="ignore"):
            found[name] = build(name)
    return found


def _built_in_problem(name: str) -> Problem:
    makers = {k: make for k, make in catalogue.makers().items() if k in catalogue.PROBLEMS}
    return options.build(name, makers, "problem")


def _built_in_strategy(name: str) -> Strategy:
    return options.build(name, STRATEGIES, "strategy")


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
