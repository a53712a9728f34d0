"""The errors and warnings that gpsample raises on purpose."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from typing import Any

_NOT_THE_USERS = ("gpsample", "torch", "functools", "contextlib")  # packages in a call stack


class GpsampleError(Exception):
    """Something that the user can put right. The message says how."""


class InputError(GpsampleError, ValueError):
    """An argument or a file is not what was expected."""


class SimulatorError(GpsampleError, RuntimeError):
    """The simulator gave nothing to work with."""


class ExecutorError(GpsampleError, RuntimeError):
    """The executor of the simulator failed, through no fault of the points. They stay pending."""


class StoreError(GpsampleError, OSError):
    """A study's file cannot be written just now. What it held is kept."""


class ExhaustedError(GpsampleError, ValueError):
    """Every point of a finite space has been asked for."""


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP came during a run."""


class GpsampleWarning(UserWarning):
    """The work went on, but its result deserves a second look."""


def warn(message: str) -> None:
    """Issue a `GpsampleWarning` that points at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    warnings.warn(message, GpsampleWarning, stacklevel=level)


def unknown(kind: str, name: object, valid: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among the `valid` ones of its `kind`."""
    names = list(valid)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    choices = f"choose from {', '.join(names)}" if names else "there are none to choose from"
    return InputError(f"Unknown {kind} {name!r}{hint}; {choices}.")


def optional_package(name: str, extra: str) -> Any:
    """Import and return the package `name`, or say which `extra` of gpsample installs it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This needs {name}: pip install 'gpsample[{extra}]'.") from None
