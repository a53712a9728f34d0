"""What the batched optimisers share: the loop over rounds, and where their state lives.

In a round, torch evaluates the objective at every start's trial point. Then a compiled loop takes
each start on to its next trial, and another stops those that have lost their race.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.native.functions import loop
from gpsample_kernels.native.host import Target
from gpsample_kernels.transfers import upload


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


class Method(NamedTuple):
    """The compiled parts of an optimiser, and how `repeat` is to use them.

    Attributes:
        advance: Takes an entry from the objective's results at its trial to its next trial.
        race: Stops an entry that cannot beat its rivals; None if there is no race.
        head_start: The rounds before the race begins.
        sparse: Whether the objective saves work if it is given only the entries still going.
        look_every: The rounds after which the host waits for a GPU, to see which are left.
    """

    advance: loop
    race: loop | None
    head_start: int
    sparse: bool
    look_every: int


def bounded_starts(
    start: Tensor, low: Tensor, high: Tensor, device: torch.device
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the bounds, and the starts [..., p] within them, as new [e, p] on the `device`."""
    start = start.detach().clamp(low, high)
    stacked = torch.stack([low.expand_as(start), high.expand_as(start), start])
    low, high, start = stacked.to(device, torch.float64).view(3, -1, start.shape[-1])
    return low, high, start


def repeat(
    method: Method,
    objective: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
    state: Any,
    target: Target,
    start: Tensor,
    rounds: int,
) -> Minimum:
    """Return the minima, once no entry is going or so many `rounds` have followed the starts.

    Args:
        state: That of every entry, on the `target`, with its `trial`, `going`, `x` and `value`.
        start: The starts [..., p], whose shape, device and precision the objective's points take.
    """
    shared = target.hold(state)
    everyone = torch.arange(len(state.x), device=target.device)
    entries = everyone
    is_alike = start.device == target.device and start.dtype == torch.float64
    for used in range(rounds + 1):
        trial = state.trial if entries is everyone else state.trial.index_select(0, entries)
        if is_alike:
            results = [result.double().contiguous() for result in objective(trial, entries)]
        else:
            found = objective(upload(trial, start.device).to(start), upload(entries, start.device))
            results = [result.to(trial).contiguous() for result in found]
        target.run(method.advance, len(entries), shared, entries, used == 0, *results)
        if method.race is not None and used >= method.head_start:
            target.run(method.race, len(entries), shared, entries)

        if state.going.is_cpu or (used > 0 and used % method.look_every == 0):
            going = state.going.nonzero()
            if len(going) == 0:
                break
            if method.sparse and len(going) < len(entries):
                entries = going.view(-1)
    x = upload(state.x, start.device).view(start.shape)
    value = upload(state.value, start.device).view(start.shape[:-1])
    with torch.inference_mode(False):
        return Minimum(x.to(start, copy=True), value.to(start, copy=True), used)
