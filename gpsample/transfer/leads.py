"""The first points that related studies suggest."""

import contextlib
import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gpsample.core import InputError, computing
from gpsample.engine.goal import Goal
from gpsample.engine.optimize.ascent import Evaluation, SearchBudget
from gpsample.space.discrete import maximise_on_steps
from gpsample.space.domain import SpaceDomain
from gpsample.transfer.informed import Informed
from gpsample.transfer.sources import Source, SourceModels, held_by
from gpsample_kernels import Stream, nearest_distance, take_rows

_LEVELS = 0.8, 0.4, 0.2  # shares of the way from a source's least loss to its 80% quantile
_Loss = Callable[[Tensor], Tensor]
_MOST_LEADS, _APART = 3, 0.1  # first points; and their RMS distance in the cube


def leads(surrogate: Informed, goal: Goal, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """First points [1, m, a] of the cube: the best of up to three sources, and then three more.

    Those are runs on the slopes of the first source, where it is certain and a shift shows.
    """
    rules, found = allowed.rules, allowed.sample(1, stream)[:, :0]
    models = surrogate.models(rules.outputs.names, stream.device)
    if models is None or not (goal.senses or goal.parts) or rules.scatter:
        return found
    slopes = []
    for place, (source, name) in enumerate(models.pairs):
        if name != rules.target.name:
            continue
        sense = surrogate.sources[source].senses.get(name) if goal.senses else None
        loss = goal.loss if sense is None else partial(torch.mul, sense)
        own = models.only([i for i, (other, _) in enumerate(models.pairs) if other == source])
        alike = _like(surrogate.sources[source], allowed, stream)
        best = _best_of(own, loss, alike, stream.fork(source))
        if not found.shape[1] or nearest_distance(best, found) > _APART * math.sqrt(allowed.dim):
            found = torch.cat([found, best], 1)
        slopes.append(_on_slopes(models.only([place]), loss, best))
    return torch.cat([found[:, :_MOST_LEADS], *slopes[:1]], 1)


def _like(source: Source, allowed: SpaceDomain, stream: Stream) -> SpaceDomain:
    """The `allowed` points that have the values which the `source` held; all, if none has them."""
    values = held_by(source, allowed.rules.given)
    with contextlib.suppress(InputError), computing():
        return allowed.holding(values, stream) if values else allowed
    return allowed


def _best_of(models: SourceModels, loss: _Loss, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """The point [1, 1, a] with the least `loss` by one source's `models`, within the limits."""
    rules = allowed.rules

    def evaluate(x: Tensor) -> Evaluation:
        predicted = models(x.expand(len(models.pairs), -1, -1))[:, None]
        told = {name: own for (_, name), own in zip(models.pairs, predicted, strict=True)}
        unknown = torch.full_like(predicted[0], math.nan)
        outputs = torch.stack([told.get(name, unknown) for name in rules.outputs.names])
        limits = [rules.cheap_excess(x), rules.modelled.excess(outputs).nan_to_num(-1)]
        return Evaluation(-loss(told[rules.target.name]), torch.cat(limits, -1))

    starts = allowed.sample(2048, stream)
    runs = models.runs[:1].where(models.has[:1], starts[:, :1]).clamp(0, 1)
    starts[:, : runs.shape[1]] = allowed.or_else(runs, starts[:, : runs.shape[1]])
    with computing():
        starts, budget = starts.unflatten(1, (8, -1)), SearchBudget(40, 1e-7)
        peaks = maximise_on_steps(rules.space, evaluate, starts, budget, False, rules.subspace)
    return take_rows(peaks.x, peaks.best(rules.allows(peaks.x)))


def _on_slopes(model: SourceModels, loss: _Loss, best: Tensor) -> Tensor:
    """The runs [1, 3, a] of one pair whose losses are some shares of the way up from the least."""
    inside = ((model.runs >= 0) & (model.runs <= 1)).all(-1)
    losses = loss(model.results).where(inside, math.nan)
    least, usual = losses.nanquantile(losses.new_tensor([0, 0.8]))
    levels = least.lerp(usual, losses.new_tensor(_LEVELS))
    rows = (losses - levels[:, None]).abs().nan_to_num(math.inf).argmin(-1)
    return take_rows(model.runs, rows[None]).clamp(0, 1).where(model.has, best)
