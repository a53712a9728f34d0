"""An input as JSON data, in the form that a model's file has. docs/files.md describes it."""

from dataclasses import fields
from typing import Any

from gpsample.space.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.space.scattered_inputs import Scattered

_KINDS = {kind.__name__: kind for kind in (Real, Integer, Levels, Choice, Fidelity)}
_OF_A_STUDY = ("std", "correlation", "was")  # the fields that a model has no use for


def input_to_stored(entry: Input) -> dict[str, Any]:
    """Return the kind and the fields of `entry`. Of one that scatters, a model knows the range."""
    if isinstance(entry, Scattered):
        entry = Real(entry.low, entry.high, entry.log, when=entry.when)
    names = [field.name for field in fields(entry) if field.init and field.name not in _OF_A_STUDY]
    return {"kind": type(entry).__name__} | {name: getattr(entry, name) for name in names}


def input_from_stored(stored: dict[str, Any]) -> Input:
    """Return the input that `input_to_stored` has described."""
    settings = {name: value for name, value in stored.items() if name != "kind"}
    return _KINDS[stored["kind"]](**settings)
