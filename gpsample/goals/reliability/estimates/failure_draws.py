"""Draws of the probabilities of failure, over what the runs leave unknown.

The letters are those of `limit_states`, with e for events, k for draws, and w for the witnesses:
the few samples at which functions are drawn.
"""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from gpsample.core import Prediction, computing
from gpsample.goals.reliability.estimates.bias import Bias, student_factors
from gpsample.goals.reliability.search.limit_states import (
    LimitStates,
    Population,
    log_misclassification,
)
from gpsample_kernels import Stream, jittered_cholesky, rare, take_rows

REPEATS = 8  # independent sets of samples in a population, one after the other
_DRAWS = 400
_WITNESSES = 256  # for one event, and half as many for each further one
_MOST_WITNESSES = 1024
_STUDENT = 1.2  # the 95% interval of Student's t for those repeats, over the normal one


def failure_draws(states: LimitStates, population: Population, stream: Stream) -> Tensor:
    """Return draws [e, b, k] of the probability of each of the `states.events`, and last of any.

    Each is the probability by the mean, plus the mass that one drawn function moves across the
    limits, plus an error of sampling. All the events share the functions.
    """
    events = list(states.events.values())
    any_state = list(range(len(states.names)))
    unions = [*events, any_state] if len(events) > 1 else events
    weights = population.log_weights.exp()
    runs = states.scene.observed.x
    results = states.excess(runs).mean
    bias = Bias.of(population.x, weights, population.excess, runs=runs, results=results)
    mean = bias.corrected(population.x, population.excess)
    std = population.excess.std

    reach = 1 + bias.share.sqrt()  # by which a drawn function's errors may be larger or smaller
    excesses = [Prediction(mean, 2 * std * reach), Prediction(mean, 2 * std / reach)]
    rows, stands_for = _witnesses(population.log_weights, excesses, unions, stream)
    at_witnesses = mean.take_along_dim(rows[None], -1)[..., None]
    errors = _standard_errors(states, take_rows(population.x, rows), bias, stream)
    drawn = at_witnesses + std.take_along_dim(rows[None], -1)[..., None] * errors
    normal = stream.fork("sampling").normal(_DRAWS)

    draws = []
    for union in unions:
        predicted, error = _mass(weights, (mean[union] > 0).any(0))
        crossed = (drawn[union] > 0).any(0).double() - (at_witnesses[union] > 0).any(0).double()
        moved = (stands_for[:, None] @ crossed)[:, 0]
        draws.append((predicted + moved + error * normal).clamp(0, 1))
    # A single event stands for "any" as well.
    return torch.stack([*draws[: len(events)], draws[-1]])


def _mass(weights: Tensor, fails: Tensor) -> tuple[Tensor, Tensor]:
    """The probability [b, 1] of the samples [b, m] that fail, and its error of sampling."""
    # Where most fail, the rest is the smaller number, and so the surer.
    most_fail = (weights * fails).sum(-1, keepdim=True) > 0.5 * weights.sum(-1, keepdim=True)
    minority = REPEATS * (weights * (fails != most_fail)).unflatten(-1, (REPEATS, -1)).sum(-1)
    by_repeat = (1 - minority).where(most_fail, minority)
    error = _STUDENT * by_repeat.std(-1, keepdim=True) / math.sqrt(REPEATS)
    return by_repeat.mean(-1, keepdim=True), error


def _witnesses(
    log_weights: Tensor, excesses: Sequence[Prediction], unions: Sequence[list[int]], stream: Stream
) -> tuple[Tensor, Tensor]:
    """Rows [b, w] of samples whose side is uncertain, and the probability that each stands for.

    Each of the `unions` of limit states gets an equal share of them, however rare it is, and so
    does each of the `excesses` by which that uncertainty is measured.
    """
    shares = []
    for (mean, std), union in itertools.product(excesses, unions):
        wrong = log_misclassification(Prediction(mean[union], std[union]), jointly=True)
        shares.append((log_weights + wrong.logsumexp(0)).clamp_min(-1e300).log_softmax(-1))
    log_share = torch.stack(shares).logsumexp(0) - math.log(len(shares))
    count = min(_WITNESSES * (len(unions) + 1) // 2, _MOST_WITNESSES)
    rows = rare.resampled(log_share, count, stream.fork("witnesses"))
    stands_for = (log_weights - log_share).minimum(log_weights + math.log(1e6))
    return rows, stands_for.gather(-1, rows).exp() / count


def _standard_errors(states: LimitStates, x: Tensor, bias: Bias, stream: Stream) -> Tensor:
    """Joint draws [c, b, w, k] of the limit states' errors at `x` [b, w, d], in their stds."""
    with computing():
        correlation = states.correlation(x)
        root, _ = jittered_cholesky(correlation, 1e6 * torch.ones_like(correlation[..., 0, 0]))
    normal = stream.fork("paths").normal(len(root), x.shape[1], _DRAWS // 2).movedim(1, 0)
    half = root @ normal * student_factors(_DRAWS // 2, stream)[:, None]
    factor, offset = bias.draws(_DRAWS, stream.fork("bias"))
    return torch.cat([half, -half], -1) * factor[:, :, None] + offset[:, :, None]
