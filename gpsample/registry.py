"""The list of goals. Shared code finds their parts here, by name, and imports none of them."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from gpsample.core import unknown
from gpsample.engine.goal import Goal
from gpsample.engine.strategies.catalogue import Maker

# Each is a folder of gpsample/goals, whose parts.py defines PARTS.
FOLDERS = (
    "optimum",
    "region",
    "pareto",
    "approximation",
    "calibration",
    "reliability",
)


@dataclass(frozen=True, kw_only=True)
class Parts:
    """What one goal's folder adds to gpsample.

    What is slow to import is given as "module:name" within the folder, and is imported when it is
    first used.

    Attributes:
        goals: Makers of its goals, by the name in a short form such as "band:20:30".
        readers: By that name too, readers of the short forms that are more than a name with
            arguments. Each takes the whole text, and may return None to leave it to `goals`.
        strategies: Makers of its strategies, by the name in a short form.
        classes: The classes of all its goals. A study's file names them, as it does strategies.
        defaults: What shared code uses where no single goal decides: the goal that joins "several
            goals", the "strategy for any goal", the "strategy under scatter", and the class of a
            "region under scatter".
        answers, metrics: By the names that a goal gives as its `answer` and its `metrics`.
        analyses: Functions of a study's `Assessment`, to which members such as `study.front` turn.
        stopping_rules: By the name in a short form such as "interval:0.1".
    """

    goals: Mapping[str, Callable[..., Goal]] = field(default_factory=dict)
    readers: Mapping[str, Callable[[str], Goal | None]] = field(default_factory=dict)
    strategies: Mapping[str, Maker] = field(default_factory=dict)
    classes: Sequence[type[Goal]] = ()
    defaults: Mapping[str, Any] = field(default_factory=dict)
    answers: Mapping[str, str] = field(default_factory=dict)
    analyses: Mapping[str, str] = field(default_factory=dict)
    metrics: Mapping[str, str] = field(default_factory=dict)
    stopping_rules: Mapping[str, str] = field(default_factory=dict)


class PartsTable(Mapping[str, Any]):
    """One field of the `Parts`, merged over all the goals. Nothing is imported until it is read."""

    def __init__(self, part: str) -> None:
        self._part = part

    def __getitem__(self, name: str) -> Any:
        folder, entry = _entries(self._part)[name]
        if isinstance(entry, str):
            return pkgutil.resolve_name(f"gpsample.goals.{folder}.{entry}")
        return entry

    def __contains__(self, name: object) -> bool:
        return name in _entries(self._part)

    def __iter__(self) -> Iterator[str]:
        return iter(_entries(self._part))

    def __len__(self) -> int:
        return len(_entries(self._part))


GOALS: PartsTable = PartsTable("goals")
READERS: PartsTable = PartsTable("readers")
STRATEGIES: PartsTable = PartsTable("strategies")
DEFAULTS: PartsTable = PartsTable("defaults")
ANSWERS: PartsTable = PartsTable("answers")
ANALYSES: PartsTable = PartsTable("analyses")
METRICS: PartsTable = PartsTable("metrics")
STOPPING_RULES: PartsTable = PartsTable("stopping_rules")


def goal_classes() -> dict[str, type[Goal]]:
    """Return the class of every built-in goal, by its name, such as "Band"."""
    return {kind.__name__: kind for folder in FOLDERS for kind in _parts_of(folder).classes}


def goal_class(name: str) -> Any:
    """Return the built-in goal's class of this `name`, for a front end that states such a goal."""
    classes = goal_classes()
    if name not in classes:
        raise unknown("goal", name, classes)
    return classes[name]


def _parts_of(folder: str) -> Parts:
    return importlib.import_module(f"gpsample.goals.{folder}.parts").PARTS


@cache
def _entries(part: str) -> dict[str, tuple[str, Any]]:
    """By name, each entry of one field of the `Parts`, with the folder that it is from."""
    return {
        name: (folder, entry)
        for folder in FOLDERS
        for name, entry in getattr(_parts_of(folder), part).items()
    }
