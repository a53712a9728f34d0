"""The branch that one of a calibration's runs is on, where the simulated values jump.

Each value may jump at a border of its own, as the points of a curve over load do where a part
snaps through. The branch is what lies on the run's side of them all. The letters are b seeds,
n runs, k neighbours of each, N measured values, v of those that are examined, and c borders.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.fitting.jumps import FEWEST_RESULTS
from gpsample.engine.gp.jumps.search import likeliest_split
from gpsample_kernels import take_rows
from gpsample_kernels.distances import exact_distances

_NEIGHBOURS, _MOST_VALUES, _MOST_BORDERS = 12, 128, 4
_EVIDENT = 10.0  # times the change that the slopes on either side explain, for a step to be a jump
_LIKELY = 2.0  # the same for further values, once one is known to jump
_NEAR = 0.1  # in the unit cube, between two runs that prove a jump by themselves
_RULED_OUT = 12.0  # of χ², by which the far side must be worse to have no weight to speak of
_GAIN, _CLARITY = 10.0, 4.0  # of a split that is believed; see `Split`
_LENGTHSCALE = 0.3  # of the smooth model that a split has to beat
_SURE = 1e3  # stds of the classifier, for a seed that lacks the border


@dataclass(frozen=True, eq=False)
class Branch:
    """The borders around one run, across which simulated values jump.

    Attributes:
        classifier: Of each border [c·b]. Its latent function is positive on the run's side.
        beyond: [c, b, n], true for the runs across each border. A seed that lacks it has none.
        jumping: [b, N], true for values that were seen to jump.
    """

    classifier: Classifier
    beyond: Tensor
    jumping: Tensor

    @classmethod
    def around(cls, x: Tensor, residuals: Tensor, row: Tensor) -> "Branch | None":
        """That of the run `row` [b, 1] of `x` [b, n, d], or None without evidence of a jump.

        The `residuals` [b, n, N] are in stds of the noise, and NaN for a run that failed.
        """
        if x.shape[1] < FEWEST_RESULTS:
            return None
        pairs = _Pairs.among(x, residuals)
        steps = pairs.steepest(row)
        if not (steps.clarity > _EVIDENT).any():
            return None
        clarity = pairs.clarity_among_all(steps)
        # Until the run has a neighbour for each parameter on its side, its slopes are unknown.
        parted = (steps.beyond & (steps.clarity > _LIKELY)[..., None]).any(1)
        has_slopes = (~parted & pairs.chi2.isfinite()).sum(-1, True) > x.shape[-1]
        likely = steps.binds & (clarity > _LIKELY) & has_slopes & (clarity > _EVIDENT).any(-1, True)
        if not likely.any():
            return None
        beyond, is_split = _relabelled(x, pairs.values, steps.beyond, likely, row)
        evident = (clarity > _EVIDENT) & (is_split | (steps.length < _NEAR))
        jumps = likely & evident.any(-1, True)
        if not jumps.any():
            return None
        beyond = _outermost(beyond & jumps[..., None])
        used = pairs.chi2.isfinite().repeat(len(beyond), 1)
        classifier = Classifier.fit(x.repeat(len(beyond), 1, 1), beyond.flatten(0, 1), used=used)
        jumping = torch.zeros_like(residuals[:, 0], dtype=torch.bool)
        return cls(classifier, beyond, jumping.scatter(-1, pairs.columns, jumps))

    @property
    def holds(self) -> Tensor:
        """[b, n], true for the runs on the branch."""
        return ~self.beyond.any(0)

    def score(self, x: Tensor) -> Tensor:
        """[b, m], whose normal distribution function is the chance that `x` is on the branch."""
        mean, std = self.classifier.moments(x.repeat(len(self.beyond), 1, 1))
        scores = (mean / std).unflatten(0, self.beyond.shape[:2])
        return scores.where(self.beyond.any(-1, True), _SURE).amin(0)

    def doubt(self, x: Tensor) -> Tensor:
        """[b, m], each point's chance of the other side, over how many are on the branch."""
        chance = torch.special.ndtr(self.score(x))
        return chance.minimum(1 - chance) / chance.sum(-1, True).clamp_min(1e-300)


class _Steps(NamedTuple):
    """For each value [b, v], the step between the two neighbours where it is steepest.

    Attributes:
        beyond: [b, v, n], true for the runs whose value is on the far side of the step.
        length: The distance between the two neighbours.
        clarity: The step's `size`, over the most that runs on one side differ by in that distance.
        binds: Whether it would end the branch. The best run's fit must be free to cross a step
            unless the data rule the far side out.
    """

    beyond: Tensor
    size: Tensor
    length: Tensor
    clarity: Tensor
    binds: Tensor


class _Pairs(NamedTuple):
    """Each run with its nearest neighbours, as p pairs, and the values that change fastest."""

    ends: Tensor  # [2, b, 1, p], as rows
    distances: Tensor  # [b, 1, p]
    columns: Tensor  # [b, v]
    values: Tensor  # [b, v, n]
    changes: Tensor  # [b, v, p], as sizes
    chi2: Tensor  # [b, n]

    @classmethod
    def among(cls, x: Tensor, residuals: Tensor) -> "_Pairs":
        chi2 = residuals.square().sum(-1)
        distances = exact_distances(x, x)
        counted = chi2.isfinite()[:, None] & chi2.isfinite()[..., None] & (distances > 0)
        count = min(_NEIGHBOURS, x.shape[1] - 1)
        distances, rows = distances.where(counted, math.inf).topk(count, largest=False)
        slopes = (residuals - take_rows(residuals, rows[..., 0])).abs() / distances[..., :1]
        steepest = slopes.nan_to_num(0, 0).amax(1)
        columns = steepest.topk(min(_MOST_VALUES, steepest.shape[-1])).indices
        values = residuals.mT.take_along_dim(columns[..., None], 1)
        starts = torch.arange(x.shape[1], device=x.device)[:, None].expand_as(rows)
        ends = torch.stack([starts, rows]).flatten(2)[:, :, None]
        changes = values[None].take_along_dim(ends, -1).diff(dim=0)[0].abs().nan_to_num(0, 0)
        return cls(ends, distances.flatten(1)[:, None], columns, values, changes, chi2)

    def steepest(self, row: Tensor) -> _Steps:
        """The steps, as seen from the run `row` [b, 1]."""
        # The root lets a jump between two runs outweigh noise between two that are far closer.
        pair = (self.changes / self.distances.sqrt()).argmax(-1, True)
        ends = self.ends.take_along_dim(pair[None], -1)
        middle = self.values[None].take_along_dim(ends, -1).mean(0)
        ours = self.values.take_along_dim(row[:, None], -1)
        beyond = (self.values - middle) * (ours - middle) < 0
        size = self.changes.gather(-1, pair)[..., 0]
        length = self.distances.take_along_dim(pair, -1)
        smooth = (self.changes * self._shrinking(length)).where(~self._crosses(beyond), 0)

        is_far = beyond[None].take_along_dim(ends, -1)
        signs = (2 * is_far.to(middle) - 1)[..., 0]
        loss = (signs * self.chi2[None].take_along_dim(ends[..., 0], -1)).sum(0)
        is_measured_here = (middle * (ours - middle) < 0)[..., 0]
        is_best = row == self.chi2.nan_to_num(math.inf).argmin(-1, True)
        binds = ~is_best | (is_measured_here & (loss > _RULED_OUT))
        clarity = (size / smooth.amax(-1)).nan_to_num(0)
        return _Steps(beyond, size, length[..., 0], clarity, binds)

    def clarity_among_all(self, steps: _Steps) -> Tensor:
        """The clarity [b, v] of the `steps`, judged by the slopes of the other values too.

        A value that a pulse or a front passes over is flat on both sides too. But then other values
        are as steep between runs that no step parts, as they are not at a jump.
        """
        likely = steps.clarity > _LIKELY
        parted = (self._crosses(steps.beyond) & likely[..., None]).any(1, True)
        changes = self.changes.amax(1, True) * self._shrinking(steps.length[..., None])
        return steps.clarity.minimum(steps.size / changes.where(~parted, 0).amax(-1))

    def _crosses(self, beyond: Tensor) -> Tensor:
        """[b, v, p], true for the pairs of which just one run is `beyond` [b, v, n]."""
        sides = beyond[None].take_along_dim(self.ends, -1)
        return sides[0] ^ sides[1]

    def _shrinking(self, length: Tensor) -> Tensor:
        """The share [b, v, p] of each pair's change that lies within a `length` [b, v, 1]."""
        return (length / self.distances).clamp_max(1)


def _relabelled(
    x: Tensor, values: Tensor, beyond: Tensor, likely: Tensor, row: Tensor
) -> tuple[Tensor, Tensor]:
    """`beyond` [b, v, n] as the default model's search has it, and where [b, v] that finds a split.

    The level of a step tells the sides apart only where the trend is small beside it. The search
    allows for a trend, but needs several runs on each side. Only the `likely` values are searched.
    """
    seeds = likely.nonzero()[:, 0]
    lengthscale = torch.full_like(x[seeds, 0], _LENGTHSCALE)
    split = likeliest_split(x[seeds], values[likely], lengthscale, beyond[likely])
    found = (split.gain > _GAIN) & (split.clarity > _CLARITY)
    others = (split.second ^ split.second.gather(-1, row[seeds])) & values[likely].isfinite()
    labels = others.where(found[:, None], beyond[likely])
    return beyond.index_put((likely,), labels), likely.index_put((likely,), found)


def _outermost(beyond: Tensor) -> Tensor:
    """The few borders [c, b, n] among `beyond` [b, v, n] that cut off all that the others do."""
    borders: list[Tensor] = []
    left = beyond
    while left.any() and len(borders) < _MOST_BORDERS:
        counts = left.sum(-1)
        most, value = counts.max(-1, keepdim=True)
        borders.append(beyond.take_along_dim(value[..., None], 1)[:, 0] & (most > 0))
        left = left & ~borders[-1][:, None]
    return torch.stack(borders)
