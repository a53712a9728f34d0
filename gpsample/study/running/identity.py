"""What identifies a simulator, so that a study notices when it has changed."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gpsample.bench.problems.problem import Problem
from gpsample.core.fingerprint import state_of
from gpsample.study.running.command import Command
from gpsample.study.storage.provenance import Identity

Simulator = Callable[..., Any] | Command


def identity_of(simulator: Simulator, rereads: bool = False) -> Identity:
    """Its names and its fingerprint. `rereads` says that its outputs will be read again."""
    if isinstance(simulator, Command):
        return Identity(simulator.identity(), simulator.scripts(), rereads)
    return Identity(_names(simulator), state_of(simulator))


def _names(function: Callable[..., Any]) -> dict[str, str]:
    if isinstance(function, partial):
        plain = [
            k for k, value in function.keywords.items() if isinstance(value, str | int | float)
        ]
        return _names(function.func) | {f"argument {name}": "given" for name in plain}
    try:
        owner = getattr(function, "__self__", function)
        if isinstance(owner, Problem):
            return owner.identity()
        return {"function": str(function.__name__)}
    except Exception:  # it has no name, or fails when it is asked for one
        return {"function": type(function).__name__}
