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
from gpsample.bench.comparison.metrics import Measure
from gpsample.bench.comparison.regret import regret_target
from gpsample.bench.comparison.trace import Pair
from gpsample.bench.problems import catalogue
from gpsample.bench.problems.problem import Problem
from gpsample.core import GpsampleError, options
from gpsample.engine.search.strategy import Strategy
from gpsample.study.strategies import STRATEGIES

_KEY_DIGITS = 16  # of an earlier key; those of today are longer
_DIGEST_DIGITS = 12  # of the hash that 0.3.0 noted of each of a strategy's settings


def earlier_key(
    problem: Problem, strategy: Strategy, gradients: bool, settings: dict[str, Any]
) -> str | None:
    """Return the key of a pair with its entry's `settings`; None if it took in a user's code."""
    parts: list[Any] = [problem, strategy]
    if gradients:
        parts.append("with gradients")
    parts += settings.items()
    text = describe(parts)
    return None if YOURS in text else _hash(text)[:_KEY_DIGITS]


def unlabelled_keys(archive: Archive) -> list[str]:
    """Return the keys whose runs an earlier release stored, and which belong to no series."""
    unlisted = archive.seeds_by_key().keys() - {series.key for series in archive.series}
    return sorted(key for key in unlisted if len(key) == _KEY_DIGITS)


def recovered(archive: Archive) -> list[Series]:
    """Return a series for each unlabelled key that is of a built-in problem and strategy.

    The names that are tried are the folder's labels, and those of the catalogues.
    """
    wanted = set(unlabelled_keys(archive))
    if not wanted:
        return []
    keys = _keys_of_built_in_pairs(archive)
    default_keys = {series.key for series in archive.series if series.strategy == "default"}
    # The names that the folder's "default" stands for.
    defaults = {strategy for (_, strategy), key in keys.items() if key in default_keys}
    labelled = {series.pair for series in archive.series}

    all_series = []
    for (problem, strategy), key in keys.items():
        if key not in wanted:
            continue
        wanted.remove(key)
        series = Series(
            problem=problem,
            strategy="default" if strategy in defaults else strategy,
            key=key,
            measure=_measure(archive, problem),
            environment={},
        )
        if series.pair not in labelled:
            all_series.append(series)
    return all_series


def settings_differ(archive: Archive, key: str, strategy: Strategy) -> bool:
    """Return whether 0.3.0 noted other settings of a built-in `strategy` for the runs of `key`."""
    groups = archive.record.get("states", {}).values()
    noted: dict[str, str] = next((group[key] for group in groups if key in group), {})
    keywords = getattr(getattr(strategy, "criterion", None), "keywords", {})
    now = {f"strategy.{name}": value for name, value in vars(strategy).items()}
    now |= {f"strategy.criterion.{name}": value for name, value in keywords.items()}
    for name, digest in noted.items():
        if name in now and isinstance(now[name], str | int | float | None):
            if _hash(repr(now[name]))[:_DIGEST_DIGITS] != digest:
                return True
        elif name.startswith("strategy.criterion.") and name != "strategy.criterion.args":
            return True  # the criterion had an option that it lacks now
    return False


def built_in_problems(labels: Iterable[str]) -> dict[str, Problem]:
    """Return the problem for each of those `labels` that names a built-in one."""
    return _built(labels, _built_in_problem)


def _keys_of_built_in_pairs(archive: Archive) -> dict[Pair, str]:
    """Return the earlier key of every pair that the folder's labels and the catalogues name."""
    problem_labels = [problem for problem, _ in archive.record["pairs"]]
    strategy_labels = [strategy for _, strategy in archive.record["pairs"]]
    problems = built_in_problems([*problem_labels, *catalogue.PROBLEMS])
    strategies = _built([*strategy_labels, *STRATEGIES], _built_in_strategy)
    gradients = archive.record["settings"].get("gradients") == "True"
    keys = {}
    for problem_label, problem in problems.items():
        for strategy_label, strategy in strategies.items():
            key = earlier_key(problem, strategy, gradients=gradients, settings={})
            if key is not None:
                keys[problem_label, strategy_label] = key
    return keys


def _measure(archive: Archive, label: str) -> list[Any]:
    """Return a problem's measure. If the folder does not list it, it is like that of the others."""
    for series in archive.series:
        if series.problem == label:
            return series.measure
    measure = Measure.read(archive.series[0].measure)
    if archive.record["settings"]["target"] == "None":  # the default, which may be a problem's own
        if measure.name == "regret":
            problem = _built_in_problem(label)
            measure = measure._replace(target=regret_target(problem.optimum, problem.precision))
        elif measure.name == "hypervolume_gap":
            measure = measure._replace(target=math.nan)
    return measure.stored()


def _built(names: Iterable[str], build: Callable[[str], Any]) -> dict[str, Any]:
    """Return what each of those `names` stands for that is a built-in one."""
    built = {}
    for name in dict.fromkeys(names):
        with suppress(GpsampleError), warnings.catch_warnings(action="ignore"):
            built[name] = build(name)
    return built


def _built_in_problem(name: str) -> Problem:
    makers = {key: make for key, make in catalogue.makers().items() if key in catalogue.PROBLEMS}
    return options.build(name, makers, "problem")


def _built_in_strategy(name: str) -> Strategy:
    return options.build(name, STRATEGIES, "strategy")


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
