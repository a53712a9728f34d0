"""A domain that is a list of candidates, and the search that scores them all."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from gpsample.core import InputError, limits
from gpsample.engine.optimize.ascent import (
    Evaluator,
    Maxima,
    SearchBudget,
    total_violation,
    usual_size,
)
from gpsample.engine.optimize.domain import SAME, Domain
from gpsample.space.rules import Rules
from gpsample_kernels import Stream, chunk_rows, exact_distances, map_rows, nearest_index, take_rows

_ROUNDING = 1e-3  # of each range: how far from its row a result may have been written down
_KEPT, _NEAR = 512, 16  # rows that a search hands back, and that each of its starts looks at
_ROW_ELEMENTS = 256  # about the size of the largest temporary for scoring one row


class Pool(Domain):
    """The `rows` [m, d], in their own units, that keep to the bounds and the cheap constraints.

    Attributes:
        unit: The same in the cube.
    """

    def __init__(self, rules: Rules, rows: Tensor) -> None:
        limits.require_pool(len(rows))
        rules = replace(rules, rounded=True)
        self.rules, self.dim = rules, len(rules.space.axes)
        rows = rows.to(rules.device)
        at_once = chunk_rows(self.dim, rows.device)
        (admitted,) = map_rows(lambda x: (rules.admits(x),), rows, at_once)
        if not admitted.any():
            held = " has the fixed values," * bool(rules.held)
            raise InputError(
                f"None of the {len(rows):,} candidates{held} lies within the bounds and obeys the "
                "cheap constraints."
            )
        self.rows = rows[admitted]
        self.unit = rules.space.to_unit(self.rows)

    @property
    def size(self) -> float:
        """How many rows there are."""
        return len(self.rows)

    def holding(self, values: Mapping[int, float], stream: Stream) -> "Pool":
        """The rows that have these `values` in some columns."""
        return Pool(self.rules.holding(values), self.rows)

    def from_unit(self, unit: Tensor) -> Tensor:
        """The rows nearest to `unit` [..., m, d], digit for digit."""
        return self.rows[nearest_index(unit, self.unit)] if unit.numel() else self.rows[:0]

    def sample(self, count: int, stream: Stream) -> Tensor:
        """`count` random rows [b, count, d]."""
        return self.unit[stream.bits(count) % len(self.rows)]

    def fresh(self, count: int, taken: Tensor, stream: Stream) -> Tensor:
        """`count` different rows [b, count, d], none of them `taken` while others last."""
        order = stream.uniform(len(self.rows)) + self.untried(taken, count, stream)[1]
        open_ = (order >= 1).sum(-1, keepdim=True).clamp_min(1)
        rows = order.topk(min(count, len(self.rows))).indices
        return self.unit[rows.gather(-1, torch.arange(count, device=rows.device) % open_)]

    def untried(self, taken: Tensor, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """The rows [b, m, d], and which [b, m] are not `taken`, even with fewer digits."""
        x = self.unit.expand(len(taken), -1, -1)
        if taken.shape[-2] == 0:
            return x, torch.ones_like(x[..., 0], dtype=torch.bool)
        owner = nearest_index(x, taken)
        gap = (x - take_rows(taken, owner)).abs().amax(-1)
        least = torch.full_like(taken[..., 0], _ROUNDING).scatter_reduce(-1, owner, gap, "amin")
        return x, gap > least.gather(-1, owner).clamp_min(SAME)

    def maximise(
        self, evaluate: Evaluator, candidates: Tensor, budget: SearchBudget, taken: int
    ) -> Maxima:
        """The best rows by `evaluate`, which scores every one of them in chunks.

        The result holds the best row around each group of `candidates` [b, s, g, d], and then more
        of the best rows than are `taken`.
        """
        x = self.unit.expand(len(candidates), -1, -1)
        scale = usual_size(evaluate(x[:, :: -(-len(self.rows) // _KEPT)]).excess)

        def scored(chunk: Tensor) -> tuple[Tensor, Tensor]:
            score, excess = evaluate(chunk)
            violation = total_violation(excess / scale)
            if budget.box is not None:
                violation += (chunk - chunk.clamp(*budget.box)).norm(dim=-1)
            return score, violation

        size = chunk_rows(len(x) * max(_ROW_ELEMENTS, taken, self.dim), x.device, at_least=256)
        score, violation = map_rows(scored, x, size)
        distances = exact_distances(candidates[:, :, 0], x)
        near = distances.topk(min(_NEAR, len(self.rows)), largest=False).indices
        around = Maxima(near, *(f[:, None].take_along_dim(near, -1) for f in (score, violation)))
        # Rows that break nothing go by their score, and the others come after them.
        rank = score.nan_to_num(-1e290, 1e290, -1e290).where(
            violation == 0, -1e295 * (1 + violation)
        )
        best = rank.topk(min(_KEPT + taken, len(self.rows))).indices
        rows = torch.cat([near.gather(-1, around.best())[..., 0], best], -1)
        return Maxima(self.unit[rows], score.gather(-1, rows), violation.gather(-1, rows))
