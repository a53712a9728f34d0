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

_NEIGHBOURS = 12  # of each run, to which its steps are examined
_MOST_VALUES = 128
_MOST_BORDERS = 4
_EVIDENT = 10.0  # times the change that the slopes on either side explain, for a step to be a jump
_LIKELY = 2.0  # the same for further values, once one is known to jump
_NEAR = 0.1  # in the unit cube, between two runs that prove a jump by themselves
_RULED_OUT = 12.0  # of χ², by which the far side must be worse to have no weight to speak of
_LEAST_GAIN = 10.0  # of a `Split` that is believed
_LEAST_CLARITY = 4.0  # of the same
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
        """Return the branch of the run `row` [b, 1] of `x` [b, n, d], or None if nothing jumps.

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
        is_across = (steps.beyond & (steps.clarity > _LIKELY)[..., None]).any(1)
        has_slopes = (~is_across & pairs.chi2.isfinite()).sum(-1, keepdim=True) > x.shape[-1]
        has_evident_step = (clarity > _EVIDENT).any(-1, keepdim=True)
        likely = steps.binds & (clarity > _LIKELY) & has_slopes & has_evident_step
        if not likely.any():
            return None

        beyond, is_split = _relabelled(x, pairs.values, steps.beyond, likely=likely, row=row)
        evident = (clarity > _EVIDENT) & (is_split | (steps.length < _NEAR))
        jumps = likely & evident.any(-1, keepdim=True)
        if not jumps.any():
            return None

        beyond = _outermost(beyond & jumps[..., None])
        used = pairs.chi2.isfinite().repeat(len(beyond), 1)
        classifier = Classifier.fit(x.repeat(len(beyond), 1, 1), beyond.flatten(0, 1), used=used)
        jumping = torch.zeros_like(residuals[:, 0], dtype=torch.bool)
        return cls(classifier, beyond, jumping.scatter(-1, pairs.columns, jumps))

    @property
    def holds(self) -> Tensor:
        """Whether [b, n] each run is on the branch."""
        return ~self.beyond.any(0)

    def score(self, x: Tensor) -> Tensor:
        """Return z [b, m], for which Φ(z) is the chance that each of `x` is on the branch."""
        mean, std = self.classifier.moments(x.repeat(len(self.beyond), 1, 1))
        scores = (mean / std).unflatten(0, self.beyond.shape[:2])
        return scores.where(self.beyond.any(-1, keepdim=True), _SURE).amin(0)

    def ambiguity(self, x: Tensor) -> Tensor:
        """Return each point's chance [b, m] of the other side, over how many are on the branch."""
        chance = torch.special.ndtr(self.score(x))
        return chance.minimum(1 - chance) / chance.sum(-1, keepdim=True).clamp_min(1e-300)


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
        has_result = chi2.isfinite()
        counted = has_result[:, None] & has_result[..., None] & (distances > 0)
        count = min(_NEIGHBOURS, x.shape[1] - 1)
        distances, rows = distances.where(counted, math.inf).topk(count, largest=False)

        slopes = (residuals - take_rows(residuals, rows[..., 0])).abs() / distances[..., :1]
        steepest = slopes.nan_to_num(0, 0).amax(1)
        columns = steepest.topk(min(_MOST_VALUES, steepest.shape[-1])).indices
        values = residuals.mT.take_along_dim(columns[..., None], 1)

        starts = torch.arange(x.shape[1], device=x.device)[:, None].expand_as(rows)
        ends = torch.stack([starts, rows]).flatten(2)[:, :, None]
        changes = values[None].take_along_dim(ends, -1).diff(dim=0)[0].abs().nan_to_num(0, 0)
        return cls(
            ends=ends,
            distances=distances.flatten(1)[:, None],
            columns=columns,
            values=values,
            changes=changes,
            chi2=chi2,
        )

    def steepest(self, row: Tensor) -> _Steps:
        """Return the steps, as seen from the run `row` [b, 1]."""
        # The root lets a jump between two runs outweigh noise between two that are far closer.
        pair = (self.changes / self.distances.sqrt()).argmax(-1, keepdim=True)
        ends = self.ends.take_along_dim(pair[None], -1)
        middle = self.values[None].take_along_dim(ends, -1).mean(0)
        side_of_run = self.values.take_along_dim(row[:, None], -1) - middle
        beyond = (self.values - middle) * side_of_run < 0

        size = self.changes.gather(-1, pair)[..., 0]
        length = self.distances.take_along_dim(pair, -1)
        smooth_changes = (self.changes * self._share_within(length)).where(
            ~self._crosses(beyond), 0
        )
        clarity = (size / smooth_changes.amax(-1)).nan_to_num(0)

        is_far = beyond[None].take_along_dim(ends, -1)
        signs = (2 * is_far.to(middle) - 1)[..., 0]
        chi2_rise = (signs * self.chi2[None].take_along_dim(ends[..., 0], -1)).sum(0)
        # The values are residuals, so the measurement lies at 0.
        is_measured_here = (middle * side_of_run < 0)[..., 0]
        is_best = row == self.chi2.nan_to_num(math.inf).argmin(-1, keepdim=True)
        binds = ~is_best | (is_measured_here & (chi2_rise > _RULED_OUT))
        return _Steps(beyond, size=size, length=length[..., 0], clarity=clarity, binds=binds)

    def clarity_among_all(self, steps: _Steps) -> Tensor:
        """Return the clarity [b, v] of the `steps`, against the slopes of the other values too.

        A value that a pulse or a front passes over is flat on both sides too. But then other values
        are as steep between runs that no step parts, as they are not at a jump.
        """
        likely = steps.clarity > _LIKELY
        parted = (self._crosses(steps.beyond) & likely[..., None]).any(1, keepdim=True)
        changes = self.changes.amax(1, keepdim=True) * self._share_within(steps.length[..., None])
        return steps.clarity.minimum(steps.size / changes.where(~parted, 0).amax(-1))

    def _crosses(self, beyond: Tensor) -> Tensor:
        """Whether [b, v, p] just one run of each pair is `beyond` [b, v, n]."""
        sides = beyond[None].take_along_dim(self.ends, -1)
        return sides[0] ^ sides[1]

    def _share_within(self, length: Tensor) -> Tensor:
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
    is_split = (split.gain > _LEAST_GAIN) & (split.clarity > _LEAST_CLARITY)
    is_across = (split.second ^ split.second.gather(-1, row[seeds])) & values[likely].isfinite()
    labels = is_across.where(is_split[:, None], beyond[likely])
    return beyond.index_put((likely,), labels), likely.index_put((likely,), is_split)


def _outermost(beyond: Tensor) -> Tensor:
    """The few borders [c, b, n] among `beyond` [b, v, n] that cut off all that the others do."""
    borders: list[Tensor] = []
    uncut = beyond
    while uncut.any() and len(borders) < _MOST_BORDERS:
        most, column = uncut.sum(-1).max(-1, keepdim=True)
        border = beyond.take_along_dim(column[..., None], 1)[:, 0] & (most > 0)
        borders.append(border)
        uncut = uncut & ~border[:, None]
    return torch.stack(borders)
