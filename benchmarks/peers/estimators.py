"""Other estimators of a probability of failure. Each gives its estimate after so many runs."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import gpsample as gs

Trace = dict[int, float]
_POPULATION, _MOST_POINTS = 100, 300_000  # the failures wanted among the points, and their limit


def ak_mcs(
    margin: Callable[[Any], Any], marginals: list[Any], rarity: float, budget: int, seed: int
) -> Trace:
    """Echard et al. (2011), with `gs.Kriging()`: run the least sure of many points, until U ≥ 2.

    It is told the `rarity`, to size its population. It starts from a hypercube of 12 points within
    5 stds, in normal scores, and a later point's std is worked out only if its mean is near 0.
    """
    rng, dim = np.random.default_rng(seed), len(marginals)
    count = int(np.clip(4 * _POPULATION / rarity, 10_000, _MOST_POINTS))
    points = torch.tensor(np.stack([own.rvs(count, rng) for own in marginals], -1))
    start = gs.Study([(-5, 5)] * dim, "min", initial=12, seed=seed).ask(12)
    shares = torch.special.ndtr(start).numpy().T
    x = torch.tensor(np.stack([m.ppf(p) for m, p in zip(marginals, shares, strict=True)], -1))
    y, trace = torch.tensor(margin(x.numpy())), Trace()
    while True:
        mean = (model := gs.Kriging().fit(x, y)).predict_mean(points)
        trace[len(x)] = (mean < 0).double().mean().item()
        near = torch.cat([mean.abs().topk(5000, largest=False).indices, torch.arange(5000)])
        sureness, row = (mean[near].abs() / model.predict(points[near]).std).min(0)
        if sureness >= 2 and len(near) < count:
            sureness, row = (mean.abs() / model.predict(points).std).min(0)
            near = torch.arange(count)
        if sureness >= 2 or len(x) >= budget:
            return trace
        x = torch.cat([x, points[near[row]][None]])
        y = torch.cat([y, torch.tensor(margin(x[-1:].numpy()))])


def form(event: Any) -> Trace:
    """OpenTURNS' FORM from the mean, by COBYLA, which needs no gradients."""
    import openturns as ot

    event, calls = _counted(event)
    (solver := ot.Cobyla()).setMaximumCallsNumber(20_000)
    solver.setStartingPoint(event.getAntecedent().getDistribution().getMean())
    try:
        (method := ot.FORM(solver, event)).run()
    except (RuntimeError, TypeError):  # it found no point on the limit
        return {calls(): 0.0}
    return {calls(): method.getResult().getEventProbability()}


def subset_sampling(event: Any, seed: int) -> Trace:
    """OpenTURNS' subset sampling on the simulator itself, with 10,000 runs a level."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    event, calls = _counted(event)
    (method := ot.SubsetSampling(event)).setMaximumOuterSampling(100)
    method.setBlockSize(100)
    method.run()
    return {calls(): method.getResult().getProbabilityEstimate()}


def _counted(event: Any) -> tuple[Any, Callable[[], int]]:
    import openturns as ot

    before = (function := event.getFunction()).getEvaluationCallsNumber()
    output = ot.CompositeRandomVector(function, event.getAntecedent())
    again = ot.ThresholdEvent(output, event.getOperator(), event.getThreshold())
    return again, lambda: function.getEvaluationCallsNumber() - before
