"""A study's settings as JSON. Only gpsample's own classes are rebuilt, so a file holds no code."""

import dataclasses
from collections.abc import Mapping
from functools import cache
from typing import Any

from gpsample import registry, strategies
from gpsample.core import InputError
from gpsample.core.curve import Curve
from gpsample.engine.adapters.rational import Rational
from gpsample.engine.gp.kriging import Kriging
from gpsample.goals.calibration.goal import Match
from gpsample.space.constraints import Constraint
from gpsample.space.inputs import Choice, Fidelity, Integer, Levels, Real
from gpsample.space.scatter.distribution import Quantiles
from gpsample.space.scatter.random_input import RandomInput
from gpsample.space.scattered_inputs import Toleranced
from gpsample.space.space import Space

# Fields that format 1 lacks. They are left out unless set, so the same settings read the same.
_ADDED = ["periodic", "when", "was"]
_LATER: dict[type, list[str]] = {
    Kriging: ["warp", "window", "mean", "process_std"],
    Constraint: ["cheap", "probability"],
}
_LATER |= {kind: ["step", "std", "correlation", *_ADDED] for kind in (Real, Integer, Levels)}
_LATER |= {
    Choice: ["former", *_ADDED],
    RandomInput: _ADDED,
    Quantiles: ["knots"],
    Match: ["discrepancy"],
    registry.goal_class("Minimize"): ["over"],
    registry.goal_class("Maximize"): ["over"],
}


class NotStoredError(InputError):
    """The setting was a user's own function or object."""


@cache
def _classes() -> dict[str, type]:
    exported = [
        *registry.goal_classes().values(),
        *(getattr(strategies, n) for n in dir(strategies)),
    ]
    kinds = [Real, Integer, Levels, Choice, Fidelity, Constraint, Kriging, Rational, *exported]
    kinds += [Curve, Match, Quantiles, RandomInput, Toleranced]
    return {k.__name__: k for k in kinds if isinstance(k, type) and dataclasses.is_dataclass(k)}


def encode(value: Any) -> Any:
    """`value` as JSON data. Of anything foreign only the name is kept."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | tuple):
        return [*map(encode, value)]
    if isinstance(value, Mapping):
        return {"by_name": {name: encode(own) for name, own in value.items()}}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Space):
        return {"named": value.named, "inputs": {k: encode(v) for k, v in value.inputs.items()}}
    if (kind := _classes().get(type(value).__name__)) is None or kind is not type(value):
        return {"own": getattr(value, "__qualname__", type(value).__qualname__)}
    fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(kind) if f.init}
    if isinstance(value, Constraint) and not isinstance(value.quantity, str):
        fields["cheap"] = None
    for name in {*fields} & {*_LATER.get(kind, ["without"])}:
        if fields[name] is None or (kind not in (Kriging, Match) and not fields[name]):
            del fields[name]
    if isinstance(value, registry.goal_class("Approximate")) and value.others:
        fields["output"] = value.outputs
    return {"class": type(value).__name__, **{k: encode(v) for k, v in fields.items()}}


def decode(data: Any) -> Any:
    """The value that `encode` was given."""
    if isinstance(data, list):
        return [*map(decode, data)]
    if not isinstance(data, dict):
        return data
    if "own" in data:
        raise NotStoredError(data["own"])
    if "by_name" in data:
        return {name: decode(own) for name, own in data["by_name"].items()}
    if "inputs" in data:
        inputs = {name: decode(entry) for name, entry in data["inputs"].items()}
        return Space(inputs if data["named"] else [*inputs.values()])
    if data["class"] == "Constraint":  # an output's name stays one, however like a formula it is
        data = {"cheap": False} | data
    return _classes()[data["class"]](**{k: decode(v) for k, v in data.items() if k != "class"})


def difference(stored: Space, given: Space) -> str:
    """The first way in which two spaces differ; empty if they do not."""
    if stored.names != given.names:
        return f"the inputs {', '.join(stored.names)}, not {', '.join(given.names)}"
    pairs = zip(stored.names, stored.inputs.values(), given.inputs.values(), strict=True)
    return next((f"{name} = {old}, not {new}" for name, old, new in pairs if old != new), "")
