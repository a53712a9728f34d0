"""Metropolis-Hastings steps for many walkers at once. The caller says how a move is proposed."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torch import Tensor

from gpsample_kernels.streams import Stream

LogDensity = Callable[[Tensor], Tensor]
"""Maps points [..., w, d] to their log-density [..., w], up to a constant."""

Propose = Callable[[Tensor, Stream], tuple[Tensor, Tensor]]
"""Maps points [..., w, d] and a step's stream to symmetric trials, and a uniform draw for each."""


class Walkers(NamedTuple):
    """Points `x` [..., w, d], and their `log_density` [..., w]."""

    x: Tensor
    log_density: Tensor


def move(
    log_density: LogDensity, walkers: Walkers, propose: Propose, streams: Iterable[Stream]
) -> Walkers:
    """Return the `walkers` after one Metropolis step for each of the `streams`."""
    for stream in streams:
        trial, uniform = propose(walkers.x, stream)
        walkers = accept(walkers, Walkers(trial, log_density(trial)), uniform)
    return walkers


def accept(
    walkers: Walkers, trials: Walkers, uniform: Tensor, log_hastings: Tensor | None = None
) -> Walkers:
    """Return the `walkers`, with each replaced by its trial if the Metropolis test accepts that.

    A trial whose log-density is −∞ or NaN is never accepted.

    Args:
        uniform: A draw [..., w] from (0, 1) for each walker.
        log_hastings: ln q(x | trial) − ln q(trial | x) [..., w], if the proposal q is asymmetric.
    """
    log_ratio = trials.log_density - walkers.log_density
    if log_hastings is not None:
        log_ratio = log_ratio + log_hastings
    is_accepted = log_ratio > uniform.log()
    return Walkers(
        x=trials.x.where(is_accepted[..., None], walkers.x),
        log_density=trials.log_density.where(is_accepted, walkers.log_density),
    )
