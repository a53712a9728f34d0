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
from gpsample.transfer.placing import held_values
from gpsample.transfer.sources import Source, SourceModels
from gpsample_kernels import Stream, nearest_distance, take_rows

_MOST_OPTIMA = 3
_LEAST_DISTANCE = 0.1  # between two of those, as a root mean square over the axes of the cube
_CANDIDATES = 2048  # of the search for a source's optimum
_STARTS = 8  # of that search, each from the best of its share of the candidates
_HIGH_QUANTILE = 0.8  # of a source's losses
_SHARES_UP = (0.8, 0.4, 0.2)  # of the way from a source's least loss to that quantile

_Loss = Callable[[Tensor], Tensor]


def leads(surrogate: Informed, goal: Goal, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """Return first points [1, m, a] of the cube. There are none if no source can suggest any.

    They are the optima of up to three sources, and then three runs on the slopes of the first
    source. Its model is certain there, so a shift between it and this study shows.
    """
    rules = allowed.rules
    optima = allowed.sample(1, stream)[:, :0]
    models = surrogate.models(rules.outputs.names, stream.device)
    if models is None or not (goal.senses or goal.parts) or rules.scatter:
        return optima
    least_distance = _LEAST_DISTANCE * math.sqrt(allowed.dim)
    on_slopes = None
    for pair, (index, output) in enumerate(models.pairs):
        if output != rules.target.name:
            continue
        source = surrogate.sources[index]
        sense = source.senses.get(output) if goal.senses else None
        loss = goal.loss if sense is None else partial(torch.mul, sense)
        domain = _as_held_by(source, allowed, stream)
        optimum = _optimum(models.of_source(index), loss, domain, stream.fork(index))
        if optima.shape[1] == 0 or nearest_distance(optimum, optima) > least_distance:
            optima = torch.cat([optima, optimum], 1)
        if on_slopes is None:
            on_slopes = _on_slopes(models.only([pair]), loss, optimum)
    return optima if on_slopes is None else torch.cat([optima[:, :_MOST_OPTIMA], on_slopes], 1)


def _as_held_by(source: Source, allowed: SpaceDomain, stream: Stream) -> SpaceDomain:
    """The `allowed` points that have the values which the `source` held; all, if none has them."""
    values = held_values(source.inputs, allowed.rules.given)
    if values:
        with contextlib.suppress(InputError), computing():
            return allowed.holding(values, stream)
    return allowed


def _optimum(models: SourceModels, loss: _Loss, allowed: SpaceDomain, stream: Stream) -> Tensor:
    """The point [1, 1, a] with the least `loss` by one source's `models`, within the limits."""
    rules = allowed.rules
    names = [output for _, output in models.pairs]

    def evaluate(x: Tensor) -> Evaluation:
        predicted = models(x.expand(len(names), -1, -1))[:, None]
        by_name = dict(zip(names, predicted, strict=True))
        unknown = torch.full_like(predicted[0], math.nan)
        outputs = torch.stack([by_name.get(name, unknown) for name in rules.outputs.names])
        # A limit on an output that the source lacks counts as met.
        excess = [rules.cheap_excess(x), rules.modelled.excess(outputs).nan_to_num(-1)]
        return Evaluation(-loss(by_name[rules.target.name]), torch.cat(excess, -1))

    # The source's own runs replace the first random candidates, where they are allowed.
    candidates = allowed.sample(_CANDIDATES, stream)
    runs = models.runs[:1].where(models.has[:1], candidates[:, :1]).clamp(0, 1)
    count = runs.shape[1]
    candidates[:, :count] = allowed.or_else(runs, candidates[:, :count])
    with computing():
        maxima = maximise_on_steps(
            rules.space,
            evaluate,
            candidates.unflatten(1, (_STARTS, -1)),
            SearchBudget(rounds=40, tolerance=1e-7),
            subspace=rules.subspace,
        )
    return take_rows(maxima.x, maxima.best(rules.allows(maxima.x)))


def _on_slopes(model: SourceModels, loss: _Loss, optimum: Tensor) -> Tensor:
    """The runs [1, 3, a] of one pair whose losses are some shares of the way up from the least.

    They are at the `optimum` along the axes that the source has not varied.
    """
    in_cube = ((model.runs >= 0) & (model.runs <= 1)).all(-1)
    losses = loss(model.results).where(in_cube, math.nan)
    least, high = losses.nanquantile(losses.new_tensor([0, _HIGH_QUANTILE]))
    wanted = least.lerp(high, losses.new_tensor(_SHARES_UP))
    rows = (losses - wanted[:, None]).abs().nan_to_num(math.inf).argmin(-1)
    return take_rows(model.runs, rows[None]).clamp(0, 1).where(model.has, optimum)
