"""Repeating the round of a batched optimiser.

A round maps a state to the next. Its shapes are fixed and it reads no value, as an entry that has
finished is only masked. So the host need not wait for a GPU.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

State = TypeVar("State")
"""A named tuple of tensors [e, ...], among them `x`, `value` and `going` [e, 1]."""


class Minimum(NamedTuple):
    """Where each entry ended."""

    x: Tensor  # [..., p]
    value: Tensor  # [...]; infinite if the start could not be evaluated
    rounds: int


def repeat(
    round_for: Callable[[int], Callable[[Any, State], State]],
    objective: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    state: State,
    rounds: int,
    sparse: bool,
    look_every: int,
) -> tuple[State, int]:
    """The `state` once no entry is going, or after so many `rounds`; and how many it took.

    Args:
        round_for: Gives the round with a certain number, as a function of an objective and a state.
        sparse: Whether the `objective` saves work if it is given only the entries still going.
        look_every: The rounds after which the host waits for a GPU, to see which are left.
    """
    at: Any = state
    every = torch.arange(len(at.x), device=at.x.device)
    evaluate = partial(_of_all, objective, every)
    for used in range(rounds):
        if at.x.is_cpu or (used and used % look_every == 0):
            if len(going := at.going.nonzero()[:, 0]) == 0:
                return at, used
            if sparse and len(going) < len(every):
                evaluate = partial(_of_some, objective, going)
        at = round_for(used)(evaluate, at)
    return at, rounds


def _of_all(objective: Callable[..., Any], entries: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    return objective(x, entries)


def _of_some(objective: Callable[..., Any], entries: Tensor, x: Tensor) -> tuple[Tensor, ...]:
    found = objective(x.index_select(0, entries), entries)
    return (*(f.new_zeros(len(x), *f.shape[1:]).index_copy_(0, entries, f) for f in found),)
