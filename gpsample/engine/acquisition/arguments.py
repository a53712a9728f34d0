"""A criterion takes what it names, in any order. Those names also say what kind it is."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import nn

from gpsample.core import InputError, unknown

OF_THE_STEP = ("best", "scale", "step")
"""The attributes of a `Belief` that any kind of criterion may name."""


def names_of(criterion: Callable[..., Any]) -> list[str]:
    """The parameters of `criterion` that a call can still give."""
    return [parameter.name for parameter in _open_parameters(criterion)]


def default_of(criterion: Callable[..., Any], name: str) -> Any:
    """The default of that parameter, or `inspect.Parameter.empty`."""
    return next(each.default for each in _open_parameters(criterion) if each.name == name)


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
        """Refuse a parameter that is not among the `supplied`, unless it has a default.

        A criterion that takes `**kwargs` gets the `usual` names too.
        """
        names, by_position = list[str](), 0
        for parameter in _open_parameters(criterion):
            if parameter.kind is parameter.VAR_KEYWORD:
                names += [name for name in usual if name not in names]
            elif parameter.kind is parameter.VAR_POSITIONAL:
                continue
            elif parameter.name in supplied:
                names.append(parameter.name)
                by_position += parameter.kind is parameter.POSITIONAL_ONLY
            elif parameter.default is parameter.empty:
                error = unknown("argument of a criterion", parameter.name, supplied)
                raise InputError(f"{error} Give it a default if it is an option of your own.")
        if not names:
            raise InputError(f"A criterion must name what it takes, such as {', '.join(usual)}.")
        return cls(criterion, (*names,), by_position)

    def __call__(self, *values: Any) -> Any:
        """The criterion of these `values`, one for each of the `names`."""
        pairs = [*zip(self.names, values, strict=True)]
        return self.criterion(*values[: self.by_position], **dict(pairs[self.by_position :]))

    def arguments(self, belief: Any, **given: Any) -> list[Any]:
        """The value for each of the `names`: as `given`, or else the `belief`'s."""
        return [given[name] if name in given else getattr(belief, name) for name in self.names]


def _open_parameters(criterion: Callable[..., Any]) -> list[inspect.Parameter]:
    bound = criterion.keywords if isinstance(criterion, partial) else {}
    try:
        signature = inspect.signature(
            criterion.forward if isinstance(criterion, nn.Module) else criterion
        )
    except ValueError:  # a built-in function may have none
        return []
    return [parameter for name, parameter in signature.parameters.items() if name not in bound]
