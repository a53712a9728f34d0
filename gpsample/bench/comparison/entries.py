"""What a comparison is given to compare: problems, strategies and seeds, with their labels."""

import inspect
import itertools
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from gpsample.bench.problems.catalogue import get, is_suite, suite
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, limits, options, unknown
from gpsample.study.analysis.words import setting
from gpsample.study.optimisers.optuna import OptunaStudy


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

    @property
    def settings(self) -> dict[str, Any]:
        """Those that it changes."""
        return {k: v for k, v in vars(self).items() if k != "strategy" and v is not None}


def sweep(strategy: Any, /, **settings: Iterable[Any]) -> dict[str, Any]:
    """`strategy` with every combination of these values of its options, by label.

    It is a name, a criterion, an `Entry`, or a `Strategy` or its class:
    `sweep("lcb", b=[1, 2, 3])`.
    """
    for name, values in settings.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"sweep takes a list of values for {name}, not {values!r}.")
    rows = itertools.product(*(getattr(v, "tolist", lambda v=v: v)() for v in settings.values()))
    chosen = [dict(zip(settings, row, strict=True)) for row in rows]
    if not chosen:
        raise InputError("sweep needs at least one value of each option.")
    return {_with_words(strategy_label(strategy), own): _with(strategy, own) for own in chosen}


def read_problems(problems: Any) -> dict[str, Problem]:
    """The problems by label, with each suite as its members."""

    def members(problem: Any) -> dict[str, Any]:
        if is_suite(problem):
            return suite(problem)
        found = get(problem)
        return {problem_label(problem) if isinstance(problem, str) else found.name: found}

    return _labelled(problems, "problem", members)


def read_strategies(strategies: Any) -> dict[str, Entry]:
    """The entries by label, with "lcb:b=1|2" as one for each value."""

    def members(strategy: Any) -> dict[str, Any]:
        entry = strategy if isinstance(strategy, Entry) else Entry(strategy)
        if not isinstance(entry.strategy, str) or "|" not in entry.strategy:
            return {strategy_label(entry): entry}
        parts = (part.rpartition("=") for part in entry.strategy.replace(",", ":").split(":"))
        each = [[key + sign + value for value in values.split("|")] for key, sign, values in parts]
        entries = (replace(entry, strategy=":".join(own)) for own in itertools.product(*each))
        return {strategy_label(own): own for own in entries}

    return _labelled(strategies, "strategy", members)


def read_seeds(seeds: int | Iterable[int]) -> list[int]:
    """The seeds, from their number or from themselves."""
    if isinstance(seeds, numbers.Number | str):
        return [*range(options.whole(seeds, "seeds", most=limits.MOST_SEEDS))]
    listed = [options.whole(seed, "A seed", 0, 2**63 - 1) for seed in seeds]  # type: ignore[union-attr]
    if not listed or len({*listed}) < len(listed):
        raise InputError(f"seeds must be a number, or a list without repeats, not {listed}.")
    return listed


def problem_label(name: str) -> str:
    """A problem's name as tables show it: that of a table's file has no absolute path."""
    return Path(name).name if Path(name).is_absolute() else name


def strategy_label(strategy: Any) -> str:
    """A short name for whatever serves as a strategy."""
    if strategy is None or isinstance(strategy, str):
        return strategy or "default"
    if isinstance(strategy, Entry):
        shown = {
            k: "given" if hasattr(v, "shape") else setting(v) for k, v in strategy.settings.items()
        }
        return _with_words(strategy_label(strategy.strategy), shown)
    if isinstance(strategy, partial):
        inner = strategy.args[0] if strategy.func is OptunaStudy else strategy.func
        return _with_words(strategy_label(inner), strategy.keywords)
    inner = getattr(strategy, "criterion", None) or getattr(strategy, "make", None)
    own = getattr(strategy, "__name__", type(strategy).__name__)
    return strategy_label(inner) if inner else own


def _labelled(items: Any, kind: str, members: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """`items` by label, from one item, a list, or a dict that gives the labels. They may nest."""

    def pairs(item: Any) -> list[tuple[str, Any]]:
        if isinstance(item, list | tuple):
            return [pair for each in item for pair in pairs(each)]
        if not isinstance(item, Mapping):
            return [*members(item).items()]
        groups = ((str(label), pairs(each)) for label, each in item.items())
        return [(f"{a} {b}" if len(own) > 1 else a, v) for a, own in groups for b, v in own]

    if not (found := pairs(items)):
        raise InputError(f"Give at least one {kind}.")
    names = [name for name, _ in found]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"More than one {kind} is called {twice[0]!r}; name them with a dict.")
    return dict(found)


def _with_words(name: str, settings: Mapping[str, Any]) -> str:
    return ":".join([name, *(f"{key}={value}" for key, value in settings.items())])


def _with(strategy: Any, settings: dict[str, Any]) -> Any:
    """`strategy` with these options."""
    if isinstance(strategy, str):
        return _with_words(strategy, settings)
    if not (is_dataclass(strategy) or callable(strategy)):
        raise InputError(
            f"sweep takes a strategy's name, a Strategy or a function, not {strategy!r}."
        )
    if is_dataclass(strategy):
        known = [field.name for field in fields(strategy)]
    else:
        parameters = inspect.signature(strategy).parameters.values()
        open_ = any(p.kind is p.VAR_KEYWORD for p in parameters)
        known = [*settings] if open_ else [p.name for p in parameters]
    for name in (name for name in settings if name not in known):
        raise unknown(f"option of {strategy_label(strategy)}", name, known)
    if not is_dataclass(strategy):
        return partial(strategy, **settings)
    return strategy(**settings) if isinstance(strategy, type) else replace(strategy, **settings)
