"""A study's settings as JSON. Only gpsample's own classes are rebuilt, so a file holds no code."""

import dataclasses
from collections.abc import Mapping
from functools import cache
from typing import Any

from gpsample import registry
from gpsample.core import InputError, options
from gpsample.core.curve import Curve
from gpsample.engine.adapters.rational import Rational
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.strategies.botorch_acquisition import Acquisition
from gpsample.engine.strategies.by_draws import BatchInfill
from gpsample.engine.strategies.by_posterior import PosteriorInfill
from gpsample.engine.strategies.catalogue import BASELINES, CRITERIA
from gpsample.engine.strategies.infill import Infill
from gpsample.space.constraints import Constraint
from gpsample.space.inputs import Choice, Fidelity, Integer, Levels, Real
from gpsample.space.scatter.distribution import Quantiles
from gpsample.space.scatter.random_input import RandomInput
from gpsample.space.scattered_inputs import Toleranced
from gpsample.space.space import Space
from gpsample.study.optimisers.ask_tell import AskTell

# Fields that format 1 lacks are left out unless they are set, so that the same settings read the
# same in a file of any age. These are unset if they are None, as 0 and False mean something.
_OMITTED_IF_NONE = ("warp", "window", "mean", "process_std", "discrepancy", "samples", "gap")
# These are unset if they are None, false or empty: in any class, and in particular ones.
_OMITTED_IF_FALSE = ("without", "over")
_OF_NUMERIC_INPUTS = ("step", "std", "correlation", "periodic", "when", "was")
_OMITTED_IF_FALSE_IN: dict[type, tuple[str, ...]] = {
    Real: _OF_NUMERIC_INPUTS,
    Integer: _OF_NUMERIC_INPUTS,
    Levels: _OF_NUMERIC_INPUTS,
    Choice: ("former", "when", "was"),
    RandomInput: ("when", "was"),
    Quantiles: ("knots",),
    Constraint: ("cheap", "probability"),
}


class NotStoredError(InputError):
    """The setting was a user's own function or object."""


def encode(value: Any) -> Any:
    """Return `value` as JSON data. Of a user's own function or object only the name is kept."""
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"by_name": _encode_each(value)}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Space):
        return {"named": value.named, "inputs": _encode_each(value.inputs)}
    kind = type(value)
    if _classes().get(kind.__name__) is not kind:
        return {"own": getattr(value, "__qualname__", kind.__qualname__)}
    return {"class": kind.__name__, **_encode_each(_arguments_of(value))}


def decode(data: Any) -> Any:
    """Return the value that `encode` was given, or raise `NotStoredError` if it was a user's."""
    if isinstance(data, list):
        return [decode(item) for item in data]
    if not isinstance(data, dict):
        return data
    if "own" in data:
        raise NotStoredError(data["own"])
    if "by_name" in data:
        return _decode_each(data["by_name"])
    if "inputs" in data:
        inputs = _decode_each(data["inputs"])
        return Space(inputs if data["named"] else list(inputs.values()))
    kind = _classes()[data["class"]]
    arguments = _decode_each({name: value for name, value in data.items() if name != "class"})
    if kind is Constraint:  # an output's name stays one, however like a formula it is
        arguments.setdefault("cheap", False)
    return kind(**arguments)


def difference(stored: Space, given: Space) -> str:
    """Return in words the first way in which two spaces differ; empty if they do not."""
    if stored.names != given.names:
        return f"the inputs {', '.join(stored.names)}, not {', '.join(given.names)}"
    for name, old in stored.inputs.items():
        new = given.inputs[name]
        if old != new:
            return f"{name} = {old}, not {new}"
    return ""


@cache
def _classes() -> dict[str, type]:
    """The classes that a file may name, by their names."""
    inputs = [Real, Integer, Levels, Choice, Fidelity, RandomInput, Toleranced, Quantiles]
    named_strategies = [*CRITERIA.values(), *BASELINES.values(), *registry.STRATEGIES.values()]
    strategies_of_functions = [Infill, BatchInfill, PosteriorInfill, Acquisition, AskTell]
    makers: list[Any] = [
        *inputs,
        *named_strategies,
        *strategies_of_functions,
        *registry.goal_classes().values(),
        Constraint,
        Curve,
        Kriging,
        Rational,
    ]
    return {maker.__name__: maker for maker in makers if isinstance(maker, type)}


def _arguments_of(setting: Any) -> dict[str, Any]:
    """The arguments by name that make the dataclass `setting` again."""
    names = [
        field.name
        for field in dataclasses.fields(setting)
        if field.init and not options.is_left_out(field, getattr(setting, field.name))
    ]
    arguments = {name: getattr(setting, name) for name in names}
    if isinstance(setting, Constraint) and not isinstance(setting.quantity, str):
        arguments["cheap"] = None  # a function always is
    if getattr(setting, "others", ()):  # a goal that was given several names as its `output`
        arguments["output"] = setting.outputs
    return {
        name: value
        for name, value in arguments.items()
        if not _is_omitted(type(setting), name, value)
    }


def _is_omitted(kind: type, name: str, value: Any) -> bool:
    if name in _OMITTED_IF_NONE:
        return value is None
    if name in _OMITTED_IF_FALSE or name in _OMITTED_IF_FALSE_IN.get(kind, ()):
        return not value
    return False


def _encode_each(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: encode(value) for name, value in values.items()}


def _decode_each(data: Mapping[str, Any]) -> dict[str, Any]:
    return {name: decode(value) for name, value in data.items()}
