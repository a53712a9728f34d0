"""What the batched optimisers share: the loop over rounds, and the test of a variable at a bound.

A round maps a state to the next. Its shapes are fixed and it reads no value, as an entry that has
finished is only masked. So the host need not wait for a GPU.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

Evaluate = Callable[[Tensor], tuple[Tensor, ...]]
"""Maps a trial point [e, p] of every entry to the objective's values and derivatives there."""


class _Iterate(Protocol):
    """The state of e entries, with at least their points [e, p] and which [e, 1] are going."""

    @property
    def x(self) -> Tensor: ...

    @property
    def going(self) -> Tensor: ...


State = TypeVar("State", bound=_Iterate)


class Minimum(NamedTuple):
    """Where each entry ended.

    Attributes:
        x: The points [..., p].
        value: Their values [...], which are infinite where the start could not be evaluated.
        rounds: How many the slowest entry took.
    """

    x: Tensor
    value: Tensor
    rounds: int


def is_free(x: Tensor, gradient: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return which variables [e, p] a step down the `gradient` would move, within the bounds."""
    return (x - gradient).clamp_(low, high) != x


def repeat(
    round_for: Callable[[int], Callable[[Evaluate, State], State]],
    objective: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    state: State,
    *,
    rounds: int,
    sparse: bool,
    look_every: int,
) -> tuple[State, int]:
    """Return the `state` once no entry is going or the `rounds` are spent, and how many it took.

    Args:
        round_for: Gives the round that has a certain number.
        sparse: Whether the `objective` saves work if it is given only the entries still going.
        look_every: The rounds after which the host waits for a GPU, to see which are left.
    """
    entries = torch.arange(len(state.x), device=state.x.device)
    evaluate = partial(_evaluate_all, objective, entries)
    for used in range(rounds):
        if state.x.is_cpu or (used > 0 and used % look_every == 0):
            going = state.going.nonzero()[:, 0]
            if len(going) == 0:
                return state, used
            if sparse and len(going) < len(entries):
                evaluate = partial(_evaluate_some, objective, going)
        state = round_for(used)(evaluate, state)
    return state, rounds


def _evaluate_all(
    objective: Callable[[Tensor, Tensor], tuple[Tensor, ...]], entries: Tensor, x: Tensor
) -> tuple[Tensor, ...]:
    return objective(x, entries)


def _evaluate_some(
    objective: Callable[[Tensor, Tensor], tuple[Tensor, ...]], entries: Tensor, x: Tensor
) -> tuple[Tensor, ...]:
    """The objective's results for the `entries`, and zeros for the others."""
    results = objective(x.index_select(0, entries), entries)
    return tuple(
        result.new_zeros(len(x), *result.shape[1:]).index_copy_(0, entries, result)
        for result in results
    )
