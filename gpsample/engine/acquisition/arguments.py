"""A criterion takes what it names, in any order. Those names also say what kind it is."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor, nn

from gpsample.core import InputError, unknown

OF_THE_STEP = ("best", "scale", "step")
"""The attributes of a `Belief` that any kind of criterion may name."""


def names_of(criterion: Callable[..., Any]) -> list[str]:
    """Return the parameters of `criterion` that a call can still give."""
    return [parameter.name for parameter in _open_parameters(criterion)]


def default_of(criterion: Callable[..., Any], name: str) -> Any:
    """Return the default of that parameter, or `inspect.Parameter.empty`."""
    defaults = {parameter.name: parameter.default for parameter in _open_parameters(criterion)}
    return defaults[name]


def shape_or_type(value: Any) -> str:
    """Return what a criterion gave, in the words of a message that refuses it."""
    return str(list(value.shape)) if isinstance(value, Tensor) else type(value).__name__


@dataclass(frozen=True)
class NamedCall:
    """Calls a criterion with those of the supplied values that it names.

    Attributes:
        names: What it takes, of which the first `by_position` cannot be given by keyword.
    """

    criterion: Callable[..., Any]
    names: tuple[str, ...]
    by_position: int

    @classmethod
    def of(
        cls, criterion: Callable[..., Any], supplied: Collection[str], usual: Collection[str]
    ) -> "NamedCall":
        """Return the call of `criterion` with those of the `supplied` values that it names.

        Any other parameter is refused, unless it has a default. A criterion that takes `**kwargs`
        gets the `usual` names too.
        """
        names: list[str] = []
        by_position = 0
        for parameter in _open_parameters(criterion):
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [name for name in usual if name not in names]
            elif parameter.kind is parameter.VAR_POSITIONAL:
                continue
            elif parameter.name in supplied:
                names.append(parameter.name)
                if parameter.kind is parameter.POSITIONAL_ONLY:
                    by_position += 1
            elif parameter.default is parameter.empty:
                error = unknown("argument of a criterion", parameter.name, supplied)
                raise InputError(f"{error} Give it a default if it is an option of your own.")
        if not names:
            raise InputError(f"A criterion must name what it takes, such as {', '.join(usual)}.")
        return cls(criterion, tuple(names), by_position)

    def __call__(self, *values: Any) -> Any:
        """Return the criterion of these `values`, one for each of the `names`."""
        split = self.by_position
        by_keyword = dict(zip(self.names[split:], values[split:], strict=True))
        return self.criterion(*values[:split], **by_keyword)

    def arguments(self, belief: Any, **given: Any) -> list[Any]:
        """Return the value for each of the `names`: as `given`, or else the `belief`'s."""
        return [given[name] if name in given else getattr(belief, name) for name in self.names]


def _open_parameters(criterion: Callable[..., Any]) -> list[inspect.Parameter]:
    """The parameters of `criterion`, but for those that a partial has given a value."""
    bound = criterion.keywords if isinstance(criterion, partial) else {}
    function = criterion.forward if isinstance(criterion, nn.Module) else criterion
    try:
        signature = inspect.signature(function)
    except ValueError:  # a built-in function may have none
        return []
    return [parameter for name, parameter in signature.parameters.items() if name not in bound]
