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

_ROUNDS, _ELITE, _FITTED, _STEPS = 4, 0.1, 256, 3
_FARTHEST = 7.5  # a centre's norm, at which the probability is 3e-14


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
        """Samples [..., b, m, s] from standard `normal` ones, a block for each component."""
        place = (torch.arange(count := normal.shape[-2]).to(normal) + 0.5) / count
        ends = self.shares.cumsum(-1).contiguous()
        rows = torch.searchsorted(ends, place.expand(len(ends), -1).contiguous())
        centres = take_rows(self.centres, rows.clamp_max(ends.shape[-1] - 1))
        return (normal + centres).where((place < 1 - self.wide)[:, None], self.width * normal)

    def log_weights(self, u: Tensor) -> Tensor:
        """ln(φ/q) [..., b, m] at `u` [..., b, m, s], for the standard density φ and its own q."""
        offsets = self.shares.log() - self.centres.square().sum(-1) / 2
        wide = u.square().sum(-1) * (1 - self.width**-2) / 2 - u.shape[-1] * math.log(self.width)
        near = (u @ self.centres.mT + offsets[:, None]).logsumexp(-1)
        return -near.logaddexp(wide + math.log(self.wide))


def plain(dim: int, stream: Stream) -> Proposal:
    """The standard normal and the wide one, before anything is known of an event."""
    centre = torch.zeros(*stream.shape, 1, dim, dtype=torch.float64, device=stream.device)
    return Proposal(centre, centre[..., 0] + 0.3, 0.7)


def adapt(excess: Callable[[Tensor], Tensor], dim: int, count: int, stream: Stream) -> Proposal:
    """A proposal for t events, each of which is where its row of `excess(u)` [t, b, m] is positive.

    It takes four rounds of `count` samples `u` [b, m, s]. An event that is never reached gets the
    samples that come nearest to it.
    """
    proposal, components = plain(dim, stream), max(1, min(12, 48 // dim))
    for own in map(stream.fork, range(_ROUNDS)):
        u = proposal.place(own.normal(count, dim))
        levels = excess(u).nan_to_num(-math.inf, 1e300, -math.inf)
        elite = max(int(_ELITE * count / math.sqrt(len(levels))), 2)
        reached = levels >= levels.topk(elite).values[..., -1:].clamp_max(0)
        log_weights = proposal.log_weights(u).where(reached, -math.inf)
        centres, shares = _fitted(u, log_weights, components, own.fork("rows"))
        centres = centres * (_FARTHEST / centres.norm(dim=-1, keepdim=True)).clamp_max(1)
        pooled = centres.movedim(0, 1).flatten(1, 2), shares.movedim(0, 1).flatten(1, 2)
        proposal = Proposal(pooled[0], 0.85 / len(levels) * pooled[1], 0.15)
    return proposal


def resampled(log_weights: Tensor, count: int, stream: Stream) -> Tensor:
    """Rows [..., b, count] in proportion to the weights [..., b, m], by systematic resampling."""
    ends = log_weights.clamp_min(-1e300).softmax(-1).cumsum(-1)
    place = (torch.arange(count).to(ends) + stream.uniform(1)) / count
    rows = torch.searchsorted(ends, place.expand(*ends.shape[:-1], -1).contiguous())
    return rows.clamp_max(ends.shape[-1] - 1)


def smooth_quantile(values: Tensor, log_weights: Tensor, tail: Tensor, width: Tensor) -> Tensor:
    """The level [...] that `values` [..., m] pass with the probability `tail`, differentiably.

    It solves Σ w·sigmoid((value − level)/`width`) = `tail` by Newton's method, from the plain
    weighted quantile. The weights add up to about 1, and `tail` and `width` are [...].
    """
    with torch.no_grad():
        ordered, rows = values.sort(descending=True)
        passed = log_weights.expand_as(values).gather(-1, rows).exp().cumsum(-1) < tail[..., None]
        level = ordered.gather(-1, passed.sum(-1, True).clamp_max(values.shape[-1] - 1))
    for last in False, False, True:
        with torch.set_grad_enabled(last and torch.is_grad_enabled()):
            z = (values - level) / width[..., None]
            terms = log_weights + torch.nn.functional.logsigmoid(z)
            slope = (terms.softmax(-1) * (-z).sigmoid()).sum(-1, True).detach().clamp_min(1e-3)
            step = (terms.logsumexp(-1, True) - tail[..., None].log()) / slope
            # Only the value of a long step is cut short, and not its gradient.
            level = level + width[..., None] * (step + (step.clamp(-4, 4) - step).detach())
    return level[..., 0]


def _fitted(u: Tensor, log_weights: Tensor, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
    """The centres [t, b, k, s] and shares [t, b, k] for each event's weighted samples, by EM."""
    # The largest weights are cut down, so that no few samples decide (Koblents and Míguez 2015).
    finite = log_weights.isfinite().sum(-1, True).to(u)
    ordered = log_weights.topk(min(256, u.shape[-2])).values
    rank = (
        (finite.sqrt() * math.sqrt(u.shape[-1]) / 2)
        .minimum(finite - 1)
        .clamp(0, ordered.shape[-1] - 1)
    )
    log_weights = log_weights.minimum(ordered.gather(-1, rank.long()))
    u = u.expand(len(log_weights), -1, -1, -1)
    points = take_rows(u, resampled(log_weights, _FITTED, stream))
    centres = take_rows(u, resampled(log_weights / 2, count, stream))  # lesser parts get one too
    shares = torch.ones_like(centres[..., 0])
    for _ in range(_STEPS):
        offsets = shares.log() - centres.square().sum(-1) / 2
        owned = (points @ centres.mT + offsets[..., None, :]).softmax(-1)
        shares = owned.sum(-2) + 1
        centres = (owned.mT @ points + centres) / shares[..., None]
    return centres, shares / shares.sum(-1, True)
