"""Averaging a criterion over the members of an ensemble, such as draws of the hyperparameters.

The letters are b seeds, s members and m points or batches.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.acquisition.posterior import Posterior
from gpsample.engine.models.averaged import in_one_row
from gpsample.engine.models.model import Model

Scorer = Callable[[Tensor], Tensor]
"""Maps points [b, m, d], or batches [b, m, q, d], to their scores [b, m]."""


def average(scores: Tensor, logarithmic: Tensor | bool) -> Tensor:
    """Return the mean [b, m] of the members' `scores` [b, s, m].

    Where they are logarithms, for all seeds or for some [b], it is the logarithm of the mean.
    """
    if logarithmic is False:
        return scores.mean(1)
    log_mean = scores.logsumexp(1) - math.log(scores.shape[1])
    return log_mean if logarithmic is True else log_mean.where(logarithmic[:, None], scores.mean(1))


def member_count(belief: Belief) -> int:
    """Return how many members the `belief`'s model has, which is 1 unless it is an ensemble."""
    members = belief.marginal.members
    return 1 if members is None else members.batch_shape[-1]


def averaged(belief: Belief, scorer_of: Callable[[Belief], Scorer], logarithmic: bool) -> Scorer:
    """Return `scorer_of(belief)`; or for an ensemble, the average of those of its members.

    The members are given to `scorer_of` all at once, as the b·s seeds of one belief.
    """
    count = member_count(belief)
    if count == 1:
        return scorer_of(belief)
    scorer = scorer_of(_by_member(Posterior.showing(belief), count))

    def mean_score(x: Tensor) -> Tensor:
        scores = scorer(x.repeat_interleave(count, 0))
        return average(scores.unflatten(0, (-1, count)), logarithmic)

    return mean_score


def _by_member(posterior: Posterior, count: int) -> Posterior:
    """The `posterior` of b·s seeds, in which each has one of the `count` members as its model."""
    members = posterior.model.members
    assert isinstance(members, Model)

    def repeated(values: Tensor) -> Tensor:
        return torch.repeat_interleave(values, count, 0)

    observed = posterior.observed
    return replace(
        posterior,
        model=in_one_row(members),
        known=repeated(posterior.known),
        loss=repeated(posterior.loss),
        feasible=repeated(posterior.feasible),
        stream=posterior.stream.split(count),
        draw_candidates=lambda: repeated(posterior.draw_candidates()),
        _observed=None if observed is posterior else _by_member(observed, count),
    )
