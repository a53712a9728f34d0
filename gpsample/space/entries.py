"""The entries of a space one at a time: reading them, listing their values, and widening them."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.space.inputs import Choice, Fidelity, Input, Levels, Real
from gpsample.space.scattered_inputs import as_actual


def read_inputs(given: Mapping[str, Any] | Iterable[Any]) -> dict[str, Input]:
    """Return by name the inputs of a dict, or those of a list as x1, x2, ….

    One with a `std` becomes the wider input of its actual values.
    """
    if isinstance(given, Mapping):
        entries = dict(given)
    elif isinstance(given, Iterable) and not isinstance(given, str):
        entries = {f"x{number}": entry for number, entry in enumerate(given, 1)}
    else:
        raise InputError(f"space must be a dict or a list of (low, high), not {given!r}.")
    return {name: as_actual(name, _read_input(name, entry)) for name, entry in entries.items()}


def values_of(entry: Input, like: Tensor, held: float | None) -> Tensor:
    """Return the values [m] at which an input may be proposed. It is discrete, fixed or `held`."""
    if isinstance(entry, Fidelity):
        return like.new_tensor(entry.codes[-1:])
    if held is not None:
        return like.new_tensor([held])
    if isinstance(entry, Choice):
        return like.new_tensor(entry.codes[: entry.count])
    if isinstance(entry, Levels):
        return like.new_tensor(entry.values)
    steps = torch.arange(entry.count, dtype=like.dtype, device=like.device)
    return entry.low + entry.spacing * steps


def widened(entry: Input, values: Tensor) -> Input:
    """Return an input with axes for the `values` [n], some of which `entry` cannot take.

    An input with a range stays as it is, since its axis goes on beyond its bounds.
    """
    if isinstance(entry, Choice):
        return Choice(entry.options + entry.former, when=entry.when)
    if entry.width > 0:
        return entry
    low = min(values.min().item(), entry.low)
    high = max(values.max().item(), entry.low)
    return Real(low, high, log=entry.log and low > 0, when=entry.when)


def _read_input(name: str, entry: Any) -> Input:
    """The input that `entry` describes, which is an input itself or a pair of bounds."""
    if not isinstance(name, str):
        raise InputError(f"An input's name must be text, not {name!r}.")
    if isinstance(entry, Input):
        return entry
    try:
        low, high = entry
    except (TypeError, ValueError):
        raise InputError(
            f"Input {name!r} must be (low, high) or a Real, an Integer, Levels, a Choice, "
            f"a Fidelity or Random, not {entry!r}."
        ) from None
    try:
        return Real(low, high)
    except InputError as error:
        raise InputError(f"Input {name!r}: {error}") from None
