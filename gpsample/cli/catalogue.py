"""`gpsample list`: everything that can be named."""

import csv
import inspect
import sys
from collections.abc import Callable
from typing import Any


def list_names() -> None:
    """List the problems, suites, goals, strategies, designs and stopping rules."""
    from gpsample.bench.problems.catalogue import PROBLEMS
    from gpsample.bench.problems.suites import SUITES
    from gpsample.engine.data.designs import DESIGNS
    from gpsample.study.goals import GOALS
    from gpsample.study.running.stopping import RULES
    from gpsample.study.strategies import OPTIMISERS, STRATEGIES

    table = csv.writer(sys.stdout, lineterminator="\n")
    table.writerow(["kind", "name", "options", "description"])
    registries: dict[str, Any] = {"problem": PROBLEMS, "suite": SUITES, "goal": GOALS}
    registries |= {
        "strategy": STRATEGIES,
        "optimiser": OPTIMISERS,
        "design": DESIGNS,
        "stop": RULES,
    }
    for kind, registry in registries.items():
        for name, factory in registry.items():
            table.writerow([kind, name, _options(factory), _headline(factory)])


def _options(factory: Callable[..., object]) -> str:
    parameters = inspect.signature(factory).parameters.values()
    return " ".join(p.name if p.default is p.empty else f"{p.name}={p.default}" for p in parameters)


def _headline(thing: object) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0].replace("`", "")
