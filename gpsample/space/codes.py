"""The codes that stand for choices in a tensor, and the indices of their options.

An option's code is usually its index. It differs where options are numbers, as in `Choice([8, 4])`.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.space.inputs import Choice, Input
from gpsample_kernels.transfers import constant

FLOAT32_ROUNDING = 1e-7  # relative; a user's points may have been through float32


class ChoiceCodes:
    """Translates the choices among some `inputs` between codes and indices.

    Attributes:
        choices: Every choice by its column, the fixed ones too.
        recoded: Those whose codes are not their indices.
    """

    def __init__(self, inputs: Mapping[str, Input]) -> None:
        self._names = list(inputs)
        self.choices = {
            column: entry
            for column, entry in enumerate(inputs.values())
            if isinstance(entry, Choice)
        }
        self.recoded = {
            column: choice for column, choice in self.choices.items() if not _has_indices(choice)
        }

    def as_indices(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] with each choice as the index of the option with the nearest code."""
        if not self.recoded:
            return x
        x = x.clone()
        for column, choice in self.recoded.items():
            gaps = x[..., column, None].detach() - constant(choice.codes, x)
            x[..., column] = gaps.abs().argmin(-1)
        return x

    def from_indices(self, x: Tensor) -> Tensor:
        """Return `x` [..., d], which holds each choice as an index, with the codes instead."""
        if not self.recoded:
            return x
        x = x.clone()
        for column, choice in self.recoded.items():
            index = x[..., column].detach().nan_to_num(0).round().clamp(0, len(choice.codes) - 1)
            x[..., column] = constant(choice.codes, x)[index.long()]
        return x

    def read(self, x: Tensor, name: str) -> Tensor:
        """Return a user's points `x` [..., d] with exact codes, or refuse one that is no code."""
        for column, choice in self.choices.items():
            codes = x.new_tensor(choice.codes)
            matches = torch.isclose(x[..., column, None], codes, rtol=FLOAT32_ROUNDING, atol=0)
            if not matches.any(-1).all():
                raise InputError(
                    f"In {name}, the choice {self._names[column]!r} must be {_in_words(choice)}."
                )
        return self.from_indices(self.as_indices(x))  # which undoes any rounding to float32


def _has_indices(choice: Choice) -> bool:
    """Whether each option's code is its index."""
    return choice.codes == tuple(range(len(choice.codes)))


def _in_words(choice: Choice) -> str:
    """What an array may hold for the `choice`."""
    if choice.is_numeric:
        return f"one of {', '.join(map(str, choice.options))}, and not an index"
    advice = "a dict or a frame takes the options themselves"
    if _has_indices(choice):
        return f"an index from 0 to {choice.count - 1}; {advice}"
    pairs = zip(choice.codes, choice.options, strict=False)  # the former options are left out
    listed = ", ".join(f"{code:g} for {option!r}" for code, option in pairs)
    return f"{listed}; {advice}"
