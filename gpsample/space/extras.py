"""The options that several kinds of input share: scatter, conditions and earlier values.

Inputs are frozen, so the functions that set their options write to `vars(entry)`.
"""

from collections.abc import Iterable
from typing import Any

from gpsample.core import InputError, options


def read_std(std: Any) -> tuple[float, float]:
    """Return a `std` as an absolute part and a share of the nominal value, of which one is 0."""
    is_relative = isinstance(std, str) and std.strip().endswith("%")
    number = options.literal(std.strip()[:-1]) if is_relative else std
    if isinstance(number, str) or not options.real(number, "std") > 0:
        raise InputError(f"std must be a positive number or such as '3%', not {std!r}.")
    return (0, number / 100) if is_relative else (float(number), 0)


def read_correlation(given: Any) -> tuple[tuple[str, float], ...] | None:
    """Return sorted pairs of another input's name and the correlation; None if there are none."""
    complaint = "correlation must give other inputs' names a number between -1 and 1"
    try:
        pairs = sorted((name, float(value)) for name, value in dict(given or ()).items())
    except (TypeError, ValueError):
        raise InputError(f"{complaint}, not {given!r}.") from None
    if not all(abs(value) < 1 for _, value in pairs):
        raise InputError(f"{complaint}, not {given!r}.")
    return tuple(pairs) or None


def set_scatter(entry: Any, std: Any, correlation: Any) -> None:
    """Check a `std` and a `correlation`, and give them to the input `entry`."""
    if std is not None:
        _, share = read_std(std)
        if not share:
            std = float(std)
    elif correlation:
        raise InputError("An input with a correlation needs a std too.")
    vars(entry).update(std=std, correlation=read_correlation(correlation))


def set_when(entry: Any, when: Any) -> None:
    """Give the input `entry` its condition, as sorted pairs of another's name and its values."""
    complaint = "when must give other inputs' names a value or several"
    try:
        pairs = [(name, _as_tuple(values)) for name, values in sorted(dict(when or ()).items())]
    except (TypeError, ValueError):
        raise InputError(f"{complaint}, not {when!r}.") from None
    if not all(values for _, values in pairs):
        raise InputError(f"{complaint}, not {when!r}.")
    vars(entry).update(when=tuple(pairs) or None)


def set_was(entry: Any, was: Any) -> None:
    """Give the numeric input `entry` the value that it had in a study's earlier runs."""
    vars(entry).update(was=None if was is None else options.real(was, "was"))


def extras_of(entry: Any) -> str:
    """Return the shared options that the input `entry` has, as the end of its repr."""
    extras = {
        "std": getattr(entry, "std", None),
        "correlation": dict(getattr(entry, "correlation", None) or ()),
        "periodic": getattr(entry, "periodic", False),
        "when": dict(entry.when or ()),
    }
    return "".join(f", {name}={value!r}" for name, value in extras.items() if value)


def _as_tuple(values: Any) -> tuple[Any, ...]:
    is_single = isinstance(values, str) or not isinstance(values, Iterable)
    return (values,) if is_single else tuple(values)
