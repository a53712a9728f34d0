"""The raw candidates from which a search picks its starts, and the predictions at them.

In many inputs, drawing them and predicting there would be most of a search. So several points of a
batch share one draw, and each point that is picked only updates the stds.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.domain import Domain
from gpsample_kernels import Stream, take_rows, tracked
from gpsample_kernels.transfers import constant

PICKS_PER_DRAW = 10
_RENEWED = 32  # candidates, for each of those points but the first
_FEWEST_KEPT = 200  # points whose prediction is kept to be updated; fewer are not the candidates
_MOVED_AXES = 20  # of a candidate near a good point, on average and at most
_LONGEST_STEP = 0.3  # the std of such a candidate's step, in the unit cube
_STEP_DECADES = 4  # over which that std ranges


def draw_candidates(
    allowed: Domain, stream: Stream, groups: int, size: int, centres: Tensor
) -> Tensor:
    """Return candidates [b, groups, size, d]: half near the `centres` [b, m, d], and half not."""
    dim = centres.shape[-1]
    anywhere = allowed.sample(groups * size, stream.fork("anywhere"))
    # Criteria often peak on a face of the cube, so some points are pushed out onto the faces.
    outward = (anywhere - 0.5).mul_(0.2 / dim).add_(anywhere).clamp_(0, 1)
    candidates = allowed.or_else(outward, anywhere).unflatten(1, (groups, size))

    near_groups = groups // 2
    centre_rows = torch.arange(near_groups, device=centres.device) % centres.shape[-2]
    steps = _random_steps(stream, near_groups * size, dim).unflatten(1, (near_groups, size))
    near = steps.add_(centres[:, centre_rows, None]).clamp_(0, 1).flatten(1, 2)
    substitutes = candidates[:, :near_groups].flatten(1, 2)
    substitutes.copy_(allowed.or_else(near, substitutes))
    return candidates


def _random_steps(stream: Stream, count: int, dim: int) -> Tensor:
    """Steps [b, count, d] of all sizes.

    Each coordinate moves with probability min(20/d, 1) (Hvarfner et al. 2024).
    """
    exponent = -_STEP_DECADES * stream.fork("length").uniform(count, 1).square()
    std = _LONGEST_STEP * 10**exponent
    if dim <= _MOVED_AXES:
        return stream.fork("step").normal(count, dim).mul_(std)
    return stream.fork("step").sparse_normal(count, dim, share=_MOVED_AXES / dim).mul_(std)


class _Renewed(NamedTuple):
    """`candidates` [b, m, d] that are the `shared` ones, with `new` ones in some `places`."""

    candidates: Tensor
    places: Tensor
    new: Tensor
    shared: Tensor


@dataclass(eq=False)
class SharedCandidates:
    """The candidates of up to `PICKS_PER_DRAW` points, which are drawn when they are first wanted.

    Attributes:
        known: The points [b, l, d] that were known before the first of those.
        ranking: Their losses [b, l]. Candidates gather around the best 5%.
        peaks: Where the last point's starts ended [b, s, d], if the next point's may go on there.
    """

    allowed: Domain
    stream: Stream
    known: Tensor
    ranking: Tensor
    peaks: Tensor | None = None
    _drawn: dict[tuple[int, int], Tensor] = field(default_factory=dict)
    _renewed: _Renewed | None = None  # the latest
    _predicted: Tensor | None = None  # the candidates [b, m, d] that `_memo` is of
    _conditioned_on: Tensor | None = None  # the points [b, l, d] that were known then
    _memo: dict[str, Any] = field(default_factory=dict)

    def drawn(self, groups: int, size: int) -> Tensor:
        """Return the candidates [b, groups, size, d], which must not be changed."""
        if (groups, size) not in self._drawn:
            few = max(1, self.known.shape[-2] // 20)
            centres = take_rows(self.known, self.ranking.topk(few, largest=False).indices)
            self._drawn[groups, size] = draw_candidates(
                self.allowed, self.stream, groups, size, centres
            )
        return self._drawn[groups, size]

    def renewed(self, groups: int, size: int, stream: Stream, best: Tensor) -> Tensor:
        """Return those `drawn`, but for any `peaks` and a few new ones around the `best` [b, 1, d].

        That may be one of the batch's own points, beside which a criterion has peaks too narrow for
        the shared candidates to find.
        """
        shared = self.drawn(groups, size).flatten(1, 2)
        count = min(_RENEWED, size)
        near = _random_steps(stream, count, best.shape[-1]).add_(best).clamp_(0, 1)
        new = self.allowed.or_else(near, shared[:, :count])
        rows = tuple(range(count))
        if self.peaks is not None and self.peaks.shape[1] == groups:
            # The first group starts afresh, since its peak would beat any of its new candidates.
            new = torch.cat([new, self.peaks[:, 1:]], 1)
            rows += tuple(range(size, groups * size, size))
        places = constant(rows, shared, torch.long)
        candidates = shared.index_copy(1, places, new)
        self._renewed = _Renewed(candidates, places=places, new=new, shared=shared)
        return candidates.unflatten(1, (groups, size))

    def moments(self, model: Model, known: Tensor, x: Tensor) -> Prediction:
        """Return those at `x` of a believer's `model` of the `known` points.

        They are updated if `x` are many, the same as last time, and what was known then still is.
        """
        if x.shape[-2] < _FEWEST_KEPT or not x.is_cpu or tracked(x):
            return model.moments(x)
        if self._renewed is not None and x.is_set_to(self._renewed.candidates):
            _, places, new, shared = self._renewed
            pairs = zip(self.moments(model, known, shared), model.moments(new), strict=True)
            return Prediction(*(most.index_copy(-1, places, few) for most, few in pairs))

        if not self._can_update(known, x):
            self._memo.clear()
        self._predicted = x
        self._conditioned_on = known
        return model.moments_again(x, self._memo)

    def _can_update(self, known: Tensor, x: Tensor) -> bool:
        if self._predicted is None or self._conditioned_on is None:
            return False
        is_same = x.is_set_to(self._predicted) or torch.equal(x, self._predicted)
        earlier = known[:, : self._conditioned_on.shape[1]]
        return is_same and torch.equal(earlier, self._conditioned_on)
