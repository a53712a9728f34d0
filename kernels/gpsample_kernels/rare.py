"""Rare events of a standard normal vector, by adaptive importance sampling.

Each round moves a mixture of unit normals to the samples that come nearest to each event: the
cross-entropy method (Rubinstein 1997; Kurtz and Song 2013). The letters are b seeds, t events, k
components, m samples and s dimensions.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels.distances import take_rows
from gpsample_kernels.streams import Stream

_ROUNDS = 4
_ELITE_SHARE = 0.1  # of the samples, which guide a round while an event is seldom reached
_FITTED_SAMPLES = 256  # to which each event's mixture is fitted
_EM_STEPS = 3
_WIDE_SHARE = 0.15  # of an adapted proposal
_FARTHEST = 7.5  # a centre's norm, at which the probability is 3e-14
_MOST_CLIPPED = 256  # weights
_QUANTILE_STEPS = 3  # of Newton's method
_LONGEST_STEP = 4  # of those, in widths


class Proposal(NamedTuple):
    """Unit normals at `centres` [b, k, s], and with the share `wide` a wider normal at 0.

    That one finds parts of an event that the others have missed, and bounds every weight.
    """

    centres: Tensor
    shares: Tensor  # [b, k], which add up to 1 − wide
    wide: float

    @property
    def width(self) -> float:
        """The std of the wide normal, which takes its samples about 2.5 farther out."""
        return 1 + 2.5 / math.sqrt(self.centres.shape[-1])

    def place(self, normal: Tensor) -> Tensor:
        """Return samples [..., b, m, s] from standard `normal` ones, a block for each component."""
        count = normal.shape[-2]
        position = (torch.arange(count, dtype=normal.dtype, device=normal.device) + 0.5) / count
        ends = self.shares.cumsum(-1).contiguous()
        component = torch.searchsorted(ends, position.expand(len(ends), -1).contiguous())
        centres = take_rows(self.centres, component.clamp_max(ends.shape[-1] - 1))
        is_unit = position < 1 - self.wide
        return (normal + centres).where(is_unit[:, None], self.width * normal)

    def log_weights(self, u: Tensor) -> Tensor:
        """Return ln(φ/q) [..., b, m] at `u` [..., b, m, s], for this q and the standard φ."""
        of_units = _log_ratios(u, self.centres, self.shares).logsumexp(-1)
        of_wide = u.square().sum(-1) * (1 - self.width**-2) / 2 - u.shape[-1] * math.log(self.width)
        return -of_units.logaddexp(of_wide + math.log(self.wide))


def plain(dim: int, stream: Stream) -> Proposal:
    """Return the standard normal and the wide one, for when nothing is known of an event."""
    centre = torch.zeros(*stream.shape, 1, dim, dtype=torch.float64, device=stream.device)
    return Proposal(centres=centre, shares=centre[..., 0] + 0.3, wide=0.7)


def adapt(excess: Callable[[Tensor], Tensor], dim: int, count: int, stream: Stream) -> Proposal:
    """Return a proposal for t events, each where its row of `excess(u)` [t, b, m] is positive.

    It takes four rounds of `count` samples `u` [b, m, s]. An event that is never reached gets the
    samples that come nearest to it.
    """
    proposal = plain(dim, stream)
    components = max(1, min(12, 48 // dim))
    for number in range(_ROUNDS):
        fork = stream.fork(number)
        u = proposal.place(fork.normal(count, dim))
        levels = excess(u).nan_to_num(nan=-math.inf, posinf=1e300, neginf=-math.inf)
        events = len(levels)
        elite = max(int(_ELITE_SHARE * count / math.sqrt(events)), 2)
        threshold = levels.topk(elite).values[..., -1:].clamp_max(0)
        log_weights = proposal.log_weights(u).where(levels >= threshold, -math.inf)

        centres, shares = _fit_mixtures(u, log_weights, components, fork.fork("rows"))
        centres = centres * (_FARTHEST / centres.norm(dim=-1, keepdim=True)).clamp_max(1)
        proposal = Proposal(
            centres=centres.movedim(0, 1).flatten(1, 2),
            shares=(1 - _WIDE_SHARE) / events * shares.movedim(0, 1).flatten(1, 2),
            wide=_WIDE_SHARE,
        )
    return proposal


def resampled(log_weights: Tensor, count: int, stream: Stream) -> Tensor:
    """Return rows [..., count] in proportion to the weights [..., m], by systematic resampling."""
    ends = log_weights.clamp_min(-1e300).softmax(-1).cumsum(-1)
    ranks = torch.arange(count, dtype=ends.dtype, device=ends.device)
    position = (ranks + stream.uniform(1)) / count
    rows = torch.searchsorted(ends, position.expand(*ends.shape[:-1], -1).contiguous())
    return rows.clamp_max(ends.shape[-1] - 1)


def smooth_quantile(values: Tensor, log_weights: Tensor, tail: Tensor, width: Tensor) -> Tensor:
    """Return the level [...] that `values` [..., m] pass with the chance `tail`, differentiably.

    It solves Σ w·sigmoid((value − level)/`width`) = `tail` by Newton's method, from the plain
    weighted quantile. The weights add up to about 1, and `tail` and `width` are [...].
    """
    tail = tail[..., None]
    width = width[..., None]

    def newton_step(level: Tensor) -> Tensor:
        z = (values - level) / width
        terms = log_weights + torch.nn.functional.logsigmoid(z)
        slope = (terms.softmax(-1) * (-z).sigmoid()).sum(-1, keepdim=True)
        step = (terms.logsumexp(-1, keepdim=True) - tail.log()) / slope.detach().clamp_min(1e-3)
        # Only the value of a long step is cut short, and not its gradient.
        shortening = (step.clamp(-_LONGEST_STEP, _LONGEST_STEP) - step).detach()
        return level + width * (step + shortening)

    with torch.no_grad():  # at the solution, the last step alone gives the whole gradient
        ordered, rows = values.sort(descending=True)
        chance_above = log_weights.expand_as(values).gather(-1, rows).exp().cumsum(-1)
        rank = (chance_above < tail).sum(-1, keepdim=True)
        level = ordered.gather(-1, rank.clamp_max(values.shape[-1] - 1))
        for _ in range(_QUANTILE_STEPS - 1):
            level = newton_step(level)
    return newton_step(level)[..., 0]


def _log_ratios(u: Tensor, centres: Tensor, shares: Tensor) -> Tensor:
    """ln(share·φ(u − centre)/φ(u)) [..., m, k], for each of `u` and each component."""
    offsets = shares.log() - centres.square().sum(-1) / 2
    return u @ centres.mT + offsets[..., None, :]


def _fit_mixtures(
    u: Tensor, log_weights: Tensor, count: int, stream: Stream
) -> tuple[Tensor, Tensor]:
    """The centres [t, b, k, s] and shares [t, b, k] for each event's weighted samples, by EM."""
    log_weights = _clipped(log_weights, dim=u.shape[-1])
    u = u.expand(len(log_weights), -1, -1, -1)
    points = take_rows(u, resampled(log_weights, _FITTED_SAMPLES, stream))
    # With flatter weights, the lesser parts of an event get a centre too.
    centres = take_rows(u, resampled(log_weights / 2, count, stream))
    shares = torch.ones_like(centres[..., 0])
    for _ in range(_EM_STEPS):
        responsibilities = _log_ratios(points, centres, shares).softmax(-1)
        # Each centre counts as one more point, so that no component is ever empty.
        shares = responsibilities.sum(-2) + 1
        centres = (responsibilities.mT @ points + centres) / shares[..., None]
    return centres, shares / shares.sum(-1, keepdim=True)


def _clipped(log_weights: Tensor, dim: int) -> Tensor:
    """The weights with the largest cut down, so that no few decide (Koblents and Míguez 2015)."""
    positive = log_weights.isfinite().sum(-1, keepdim=True).to(log_weights)
    largest = log_weights.topk(min(_MOST_CLIPPED, log_weights.shape[-1])).values
    rank = (positive.sqrt() * math.sqrt(dim) / 2).minimum(positive - 1)
    rank = rank.clamp(0, largest.shape[-1] - 1).long()
    return log_weights.minimum(largest.gather(-1, rank))
