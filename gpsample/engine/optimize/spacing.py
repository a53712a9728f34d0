"""Choosing a batch from scored candidates, so that it keeps away from the samples and itself."""

import torch
from torch import Tensor

from gpsample_kernels import take_rows


def pick_apart(
    candidates: Tensor, merit: Tensor, gap: Tensor, weight: float, count: int
) -> tuple[Tensor, Tensor]:
    """Pick `count` of `candidates` [b, c, d], one by one, by the largest merit + weight·gap.

    `gap` [b, c] is the distance to the nearest sample, and each pick becomes a sample for the next.
    It returns the picks [b, count, d], and the last one's score [b].
    """
    picks = []
    for _ in range(count):
        score = (merit + weight * gap).masked_fill_(gap == 0, -torch.inf)
        last_score, row = score.max(-1, keepdim=True)
        picks.append(take_rows(candidates, row))
        gap = gap.minimum(torch.linalg.vector_norm(candidates - picks[-1], dim=-1))
    return torch.cat(picks, -2), last_score[:, 0]
