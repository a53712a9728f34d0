"""The options that several kinds of input share: scatter, conditions and earlier values."""

import math
from collections.abc import Iterable
from typing import Any

from gpsample.core import InputError, options


def read_std(std: Any) -> tuple[float, float]:
    """A `std` as an absolute part and a share of the nominal value, of which one is 0."""
    relative = isinstance(std, str) and std.strip().endswith("%")
    number = options.literal(std.strip()[:-1]) if relative else std
    if isinstance(number, str) or not options.real(number, "std") > 0:
        raise InputError(f"std must be a positive number or such as '3%', not {std!r}.")
    return (0, number / 100) if relative else (float(number), 0)


def read_correlation(given: Any) -> tuple[tuple[str, float], ...] | None:
    """Correlations by the name of the other input, as sorted pairs; None if there are none."""
    try:
        pairs = sorted((name, float(value)) for name, value in dict(given or ()).items())
    except (TypeError, ValueError):
        pairs = [("", math.nan)]
    if not all(abs(value) < 1 for _, value in pairs):
        raise InputError(
            f"correlation must give other inputs' names a number between -1 and 1, not {given!r}."
        )
    return (*pairs,) or None


def settle_scatter(entry: Any, std: Any, correlation: Any) -> None:
    """Give a frozen `entry` its `std` and its `correlation`."""
    if std is not None:
        std = std if read_std(std)[1] else float(std)
    elif correlation:
        raise InputError("An input with a correlation needs a std too.")
    vars(entry).update(std=std, correlation=read_correlation(correlation))


def settle_history(entry: Any, when: Any, was: Any) -> None:
    """Give a frozen `entry` its condition, as sorted pairs of a name and values, and its `was`."""
    try:
        listed = [
            (name, (own,) if isinstance(own, str) or not isinstance(own, Iterable) else (*own,))
            for name, own in sorted(dict(when or ()).items())
        ]
    except (TypeError, ValueError):
        listed = [("", ())]
    if not all(values for _, values in listed):
        raise InputError(f"when must give other inputs' names a value or several, not {when!r}.")
    if was is not None and not hasattr(entry, "index_of"):
        was = options.real(was, "was")
    vars(entry).update(when=(*listed,) or None, was=was)


def extras_of(entry: Any) -> str:
    """Those that an input has, as the end of its repr."""
    extras = {
        name: getattr(entry, name, None) for name in ("std", "correlation", "periodic", "when")
    }
    extras |= {name: dict(extras[name] or ()) for name in ("correlation", "when")}
    return "".join(f", {name}={value!r}" for name, value in extras.items() if value)
