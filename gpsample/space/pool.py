"""A domain that is a list of candidates, and the search that scores them all."""

import math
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
from gpsample.space.domain import SpaceDomain
from gpsample.space.rules import SpaceRules
from gpsample_kernels import Stream, chunk_rows, exact_distances, map_rows, nearest_index, take_rows

_ROUNDING = 1e-3  # of each range: how far from its row a result may have been written down
_RETURNED = 512  # of the best rows, which a search hands back
_NEAR = 16  # rows that each of its starts looks at
_ROW_ELEMENTS = 256  # about the size of the largest temporary for scoring one row


class Pool(SpaceDomain):
    """The `rows` [m, d], in their own units, that keep to the bounds and the cheap constraints.

    Attributes:
        unit: The same in the cube.
    """

    is_listed = True

    def __init__(self, rules: SpaceRules, rows: Tensor) -> None:
        limits.require_pool(len(rows))
        rules = replace(rules, rounded=True)
        Domain.__init__(self, rules)  # a list needs no search for allowed points
        rows = rows.to(rules.device)
        at_once = chunk_rows(self.dim, rows.device)
        (admitted,) = map_rows(lambda x: (rules.admits(x),), rows, at_once)
        if not admitted.any():
            held = " has the fixed values," if rules.held else ""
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
        """Return the pool of the rows that have these `values` in some columns."""
        return Pool(self.rules.holding(values), self.rows)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the rows nearest to `unit` [..., m, d], digit for digit."""
        return self.rows[nearest_index(unit, self.unit)] if unit.numel() else self.rows[:0]

    def sample(self, count: int, stream: Stream) -> Tensor:
        """Return `count` random rows [b, count, d]."""
        return self.unit[stream.bits(count) % len(self.rows)]

    def fresh(self, count: int, taken: Tensor, stream: Stream) -> Tensor:
        """Return `count` different rows [b, count, d], none of them `taken` while others last."""
        _, is_untried = self.untried(taken, count, stream)
        priority = stream.uniform(len(self.rows)) + is_untried
        untried_count = (priority >= 1).sum(-1, keepdim=True).clamp_min(1)
        rows = priority.topk(min(count, len(self.rows))).indices
        return self.unit[rows.gather(-1, torch.arange(count, device=rows.device) % untried_count)]

    def untried(self, taken: Tensor, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Return the rows [b, m, d], and which [b, m] are not `taken`, even with fewer digits."""
        x = self.unit.expand(len(taken), -1, -1)
        if taken.shape[-2] == 0:
            return x, torch.ones_like(x[..., 0], dtype=torch.bool)
        # A run uses up only the row that is nearest to it, however many lie within its rounding.
        nearest_run = nearest_index(x, taken)
        gap = (x - take_rows(taken, nearest_run)).abs().amax(-1)
        least_gap = torch.full_like(taken[..., 0], _ROUNDING)
        least_gap = least_gap.scatter_reduce(-1, nearest_run, gap, "amin")
        return x, gap > least_gap.gather(-1, nearest_run).clamp_min(SAME)

    def runnable(self, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
        return self.without_repeats(points, taken, stream)

    def without_repeats(self, points: Tensor, taken: Tensor, stream: Stream) -> Tensor:
        every_point = torch.ones_like(points[..., 0], dtype=torch.bool)  # none need be a row yet
        return self._moved_to_untried(points, every_point, taken, stream)

    def maximise(
        self,
        evaluate: Evaluator,
        candidates: Tensor,
        budget: SearchBudget,
        *,
        taken: int,
        logarithmic: Tensor | bool = False,
    ) -> Maxima:
        """Return the best rows by `evaluate`, which scores every one of them in chunks.

        The result holds the best row around each group of `candidates` [b, s, g, d], and then more
        of the best rows than are `taken`.
        """
        x = self.unit.expand(len(candidates), -1, -1)
        stride = math.ceil(len(self.rows) / _RETURNED)
        scale = usual_size(evaluate(x[:, ::stride]).excess)

        def scored(chunk: Tensor) -> tuple[Tensor, Tensor]:
            score, excess = evaluate(chunk)
            violation = total_violation(excess / scale)
            if budget.box is not None:
                violation += (chunk - chunk.clamp(*budget.box)).norm(dim=-1)
            return score, violation

        at_once = chunk_rows(len(x) * max(_ROW_ELEMENTS, taken, self.dim), x.device, at_least=256)
        score, violation = map_rows(scored, x, at_once)

        distances = exact_distances(candidates[:, :, 0], x)
        near = distances.topk(min(_NEAR, len(self.rows)), largest=False).indices
        around = Maxima(
            x=near,
            score=score[:, None].take_along_dim(near, -1),
            violation=violation[:, None].take_along_dim(near, -1),
        )
        best_of_groups = near.gather(-1, around.best())[..., 0]

        # Rows that break nothing go by their score, and the others come after them.
        finite_score = score.nan_to_num(-1e290, 1e290, -1e290)
        rank = finite_score.where(violation == 0, -1e295 * (1 + violation))
        best_of_all = rank.topk(min(_RETURNED + taken, len(self.rows))).indices
        rows = torch.cat([best_of_groups, best_of_all], -1)
        return Maxima(self.unit[rows], score.gather(-1, rows), violation.gather(-1, rows))
