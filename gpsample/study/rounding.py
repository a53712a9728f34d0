"""Rounding proposals to digits that a person can set, without making them break anything."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import options, unknown
from gpsample.space.rules import SpaceRules
from gpsample_kernels import Stream, exact_distances

_TRIALS, _MOST_MORE = 256, 8  # ways of rounding a point, and the digits that it may gain


def settable(
    points: Tensor,
    digits: Mapping[str, int],
    rules: SpaceRules,
    taken: Tensor,
    models: Mapping[str, Any],
    stream: Stream,
) -> Tensor:
    """`points` [q, d], each at the nearest rounding that is allowed and not `taken` [n, d].

    Inputs are rounded up or down at random, which soon finds a way that keeps a sum. No constrained
    output may come out further beyond its limit, as its model in `models` has it.
    """
    space = rules.given
    for name in {*digits} - {*space.names}:
        raise unknown("input to round", name, space.names)
    entries = [*space.inputs.items()]
    places = [options.whole(digits.get(name, 0), "digits", -300, 300) for name, _ in entries]
    wanted = points.new_tensor(places)
    free = [n in digits and not e.discrete and e.width > 0 for n, e in entries]
    rounds = points.new_tensor([own and i not in rules.held for i, own in enumerate(free)]).bool()
    logs = points.new_tensor([entry.log for _, entry in entries]).bool()
    luck = stream.fork("rounding").uniform(_TRIALS, space.dim).to(points)
    luck[0] = 0.5
    # A part of a sum that has a digit more than the others may have to do without it.
    finer = wanted > wanted.where(rounds, torch.inf).min()
    coarser = finer & (stream.fork("digits").uniform(_TRIALS, space.dim).to(points) < 0.5)
    coarser = (coarser & bool(rules.exact)).to(points)
    coarser[0] = 0

    def excess(x: Tensor) -> Tensor:
        if not (models and rules.modelled):
            return x[:, :0]
        means = [models[name].predict_median(x).to(x) for name in rules.outputs.names]
        return rules.modelled.excess(torch.stack(means))

    def rounded(point: Tensor) -> Tensor:
        places = wanted - (point.where(logs, 1).log10().floor() + 1) * logs
        slack = excess(point[None]).relu()
        for more in range(_MOST_MORE):
            own = places + more - coarser
            up, down = 10 ** own.relu(), 10 ** (-own).relu()
            x = ((point * up / down + luck).floor() * down / up + 0.0).where(rounds, point)
            good = (space.nearest(x) == x).all(-1) & rules.obeyed(x, rounded=False)
            good &= (excess(x) <= slack).all(-1) & (exact_distances(x, taken, 0) > 0).all(-1)
            if good.any():
                return x[
                    ((x - point) * up[0] / down[0]).norm(dim=-1).where(good, torch.inf).argmin()
                ]
        return point

    for point in points:
        taken = torch.cat([taken, rounded(point)[None]])
    return taken[-len(points) :]
