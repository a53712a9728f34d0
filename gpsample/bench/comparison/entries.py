"""What a comparison is given to compare: problems, strategies and seeds, with their labels."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gpsample.bench.problems import catalogue
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits, options, unknown
from gpsample.study.analysis.words import setting
from gpsample.study.optimisers.optuna import OptunaStudy

# Turns one thing that a user has listed into all that it stands for, by label.
Expansion = Callable[[Any], dict[str, Any]]


@dataclass(frozen=True, eq=False)
class Entry:
    """A strategy in a comparison, with settings of its own in place of the shared ones.

    They are as for `run`, and None keeps the shared setting.
    """

    strategy: Any = None
    _: KW_ONLY
    surrogate: Any = None
    batch: int | None = None
    initial: Any = None
    refit: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.strategy, Entry | Mapping | list | tuple):
            raise InputError("An Entry takes one strategy; make one for each.")
        if self.batch is not None:
            options.whole(self.batch, "batch", most=limits.MOST_BATCH)


def settings_of(entry: Entry) -> dict[str, Any]:
    """Return by name the shared settings that `entry` changes."""
    return {
        name: value
        for name, value in vars(entry).items()
        if name != "strategy" and value is not None
    }


def sweep(strategy: Any, /, **settings: Iterable[Any]) -> dict[str, Any]:
    """Return `strategy` with every combination of these values of its options, by label.

    It is a name, a criterion, an `Entry`, or a `Strategy` or its class:
    `sweep("lcb", b=[1, 2, 3])`.
    """
    axes = [_values_of(name, values) for name, values in settings.items()]
    combinations = [dict(zip(settings, row, strict=True)) for row in itertools.product(*axes)]
    if not combinations:
        raise InputError("sweep needs at least one value of each option.")
    label = strategy_label(strategy)
    return {_short_form(label, chosen): _with_options(strategy, chosen) for chosen in combinations}


def read_problems(problems: Any) -> dict[str, Problem]:
    """Return the problems by label, with each suite as its members."""
    return _by_label(problems, kind="problem", expand=_problems_in)


def read_strategies(strategies: Any) -> dict[str, Entry]:
    """Return the entries by label, with "lcb:b=1|2" as one for each value."""
    return _by_label(strategies, kind="strategy", expand=_entries_in)


def read_seeds(seeds: Any) -> list[int]:
    """Return the seeds, given either their number or themselves."""
    if isinstance(seeds, numbers.Number | str):
        return list(range(options.whole(seeds, "seeds", most=limits.MOST_SEEDS)))
    listed = [options.whole(seed, "A seed", least=0, most=2**63 - 1) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a number, or a list without repeats, not {listed}.")
    return listed


def problem_label(name: str) -> str:
    """Return a problem's name as tables show it: that of a table's file has no absolute path."""
    return Path(name).name if Path(name).is_absolute() else name


def strategy_label(strategy: Any) -> str:
    """Return a short name for whatever serves as a strategy."""
    if strategy is None or isinstance(strategy, str):
        return strategy or "default"
    if isinstance(strategy, Entry):
        shown = {
            name: "given" if hasattr(value, "shape") else setting(value)
            for name, value in settings_of(strategy).items()
        }
        return _short_form(strategy_label(strategy.strategy), shown)
    if isinstance(strategy, partial):
        wrapped = strategy.args[0] if strategy.func is OptunaStudy else strategy.func
        return _short_form(strategy_label(wrapped), strategy.keywords)
    wrapped = getattr(strategy, "criterion", None) or getattr(strategy, "make", None)
    if wrapped:
        return strategy_label(wrapped)
    return getattr(strategy, "__name__", type(strategy).__name__)


def _problems_in(given: Any) -> dict[str, Problem]:
    if catalogue.is_suite(given):
        return catalogue.suite(given)
    problem = catalogue.get(given)
    label = problem_label(given) if isinstance(given, str) else problem.name
    return {label: problem}


def _entries_in(given: Any) -> dict[str, Entry]:
    entry = given if isinstance(given, Entry) else Entry(given)
    entries = [entry]
    if isinstance(entry.strategy, str) and "|" in entry.strategy:
        entries = [replace(entry, strategy=text) for text in _alternatives(entry.strategy)]
    return {strategy_label(entry): entry for entry in entries}


def _alternatives(short_form: str) -> list[str]:
    """Return the short forms that one such as "lcb:b=1|2" stands for."""
    choices = []
    for part in short_form.replace(",", ":").split(":"):
        key, equals, values = part.rpartition("=")
        choices.append([key + equals + value for value in values.split("|")])
    return [":".join(parts) for parts in itertools.product(*choices)]


def _by_label(given: Any, kind: str, expand: Expansion) -> dict[str, Any]:
    """Return by label all that is `given`, and refuse labels that are not unique."""
    labelled = _flattened(given, expand)
    if not labelled:
        raise InputError(f"Give at least one {kind}.")
    labels = [label for label, _ in labelled]
    for label in labels:
        if labels.count(label) > 1:
            raise InputError(f"More than one {kind} is called {label!r}; name them with a dict.")
    return dict(labelled)


def _flattened(given: Any, expand: Expansion) -> list[tuple[str, Any]]:
    """Return the labels and the items in one item, a list, or a dict by label. These may nest."""
    if isinstance(given, list | tuple):
        return [pair for item in given for pair in _flattened(item, expand)]
    if not isinstance(given, Mapping):
        return list(expand(given).items())
    labelled = []
    for key, group in given.items():
        members = _flattened(group, expand)
        for label, member in members:
            labelled.append((f"{key!s} {label}" if len(members) > 1 else str(key), member))
    return labelled


def _values_of(option: str, values: Any) -> Iterable[Any]:
    """Return the values that a sweep takes an `option` through, with an array's as numbers."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"sweep takes a list of values for {option}, not {values!r}.")
    return values.tolist() if hasattr(values, "tolist") else values


def _short_form(name: str, settings: Mapping[str, Any]) -> str:
    return ":".join([name, *(f"{key}={value}" for key, value in settings.items())])


def _with_options(strategy: Any, settings: dict[str, Any]) -> Any:
    """Return `strategy` with these options."""
    if isinstance(strategy, str):
        return _short_form(strategy, settings)
    if is_dataclass(strategy):
        _require_options(strategy, settings, known=[field.name for field in fields(strategy)])
        return strategy(**settings) if isinstance(strategy, type) else replace(strategy, **settings)
    if not callable(strategy):
        raise InputError(
            f"sweep takes a strategy's name, a Strategy or a function, not {strategy!r}."
        )
    parameters = inspect.signature(strategy).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        _require_options(strategy, settings, known=list(parameters))
    return partial(strategy, **settings)


def _require_options(strategy: Any, names: Iterable[str], known: list[str]) -> None:
    for name in names:
        if name not in known:
            raise unknown(f"option of {strategy_label(strategy)}", name, known)
