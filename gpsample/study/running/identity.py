"""What identifies a simulator, so that a study notices when it has changed."""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

from gpsample.core.fingerprint import state_of
from gpsample.study.running.command import Command
from gpsample.study.storage.provenance import Identity

Simulator = Callable[..., Any] | Command


@runtime_checkable
class _TestProblem(Protocol):
    """A test problem, which names itself. A user's class may well have one of these methods."""

    def identity(self) -> dict[str, str]: ...

    def simulate(self, x: Any, /) -> Any: ...

    def exactly(self, x: Any, /) -> Any: ...


def identity_of(simulator: Simulator, rereads: bool = False) -> Identity:
    """Return its names and its fingerprint. `rereads` says that its outputs will be read again."""
    if isinstance(simulator, Command):
        return Identity(simulator.identity(), simulator.scripts(), rereads)
    return Identity(_names(simulator), state_of(simulator))


def _names(function: Callable[..., Any]) -> dict[str, str]:
    """The name of a function or a problem, and those of the plain arguments bound to it."""
    if isinstance(function, partial):
        arguments = {
            f"argument {name}": "given"
            for name, value in function.keywords.items()
            if isinstance(value, str | int | float)
        }
        return _names(function.func) | arguments
    try:
        owner: Any = getattr(function, "__self__", function)
        if issubclass(type(owner), _TestProblem):  # a proxy object claims to have any attribute
            return owner.identity()
        return {"function": str(function.__name__)}
    except Exception:  # it has no name, or fails when it is asked for one
        return {"function": type(function).__name__}
