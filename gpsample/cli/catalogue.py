"""`gpsample list`: everything that can be named."""

import csv
import inspect
import sys
from collections.abc import Callable, Mapping
from typing import Any


def list_names() -> None:
    """List the problems, suites, goals, strategies, designs and stopping rules."""
    from gpsample.bench.problems.catalogue import PROBLEMS
    from gpsample.bench.problems.suites import SUITES
    from gpsample.engine.data.designs import DESIGNS
    from gpsample.registry import GOALS
    from gpsample.study.running.stopping import RULES
    from gpsample.study.strategies import OPTIMISERS, STRATEGIES

    catalogues: dict[str, Mapping[str, Any]] = {
        "problem": PROBLEMS,
        "suite": SUITES,
        "goal": GOALS,
        "strategy": STRATEGIES,
        "optimiser": OPTIMISERS,
        "design": DESIGNS,
        "stop": RULES,
    }
    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["kind", "name", "options", "description"])
    for kind, catalogue in catalogues.items():
        for name, maker in catalogue.items():
            table.writerow([kind, name, _options(maker), _headline(maker)])


def _options(maker: Callable[..., object]) -> str:
    """Return the names of a `maker`'s parameters, with any defaults."""
    return " ".join(
        name if parameter.default is parameter.empty else f"{name}={parameter.default}"
        for name, parameter in inspect.signature(maker).parameters.items()
    )


def _headline(maker: Callable[..., object]) -> str:
    """Return the first line of a `maker`'s docstring, as plain text."""
    docstring = inspect.getdoc(maker) or ""
    return docstring.partition("\n")[0].replace("`", "")
