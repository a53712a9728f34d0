"""The search for hyperparameters: screen many starts, then race the best of them.

A parameter vector is the family's `theta` followed by the logarithm of the nugget. The letters are
g data sets, v variants of the family, s starts and p parameters.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.core.arrays import map_tensors
from gpsample.models.kriging.kernels import PRIOR_VARIANCE, Box, Either, Family, Radial
from gpsample.models.kriging.samples import System
from gpsample_kernels import lbfgsb, likelihood, newton
from gpsample_kernels.chunks import chunk_rows
from gpsample_kernels.likelihood import Merit
from gpsample_kernels.streams import Stream

# In log-likelihood, where differences below about 1 mean nothing.
_TOLERANCE, _ROUGH_TOLERANCE, _WINNING_MARGIN = 5e-3, 0.2, 1.0
_MOST_SCORED = 24  # parameters; with more, the samples say too little of the curvature
_MOST_SAMPLES = 2000  # in the search; the model itself uses them all
_SIZES = (0.25, 0.6, 1.5, 4.0)  # each start is tried at these multiples of the lengthscales
_NUGGETS = (1e-6, 3e-2, 1e-3)


@dataclass(frozen=True, eq=False)
class Search:
    """The fitting problems of g data sets, whose tensors all have that one batch dimension."""

    family: Family
    merit: Merit
    system: System
    box: Box

    @classmethod
    def over(cls, family: Family, merit: Merit, system: System, box: Box) -> "Search":
        """Flatten any batch shape into one dimension."""
        rank = system.count.ndim

        def flatten(field: Tensor) -> Tensor:
            return field.reshape(-1, *field.shape[rank:])

        # Rounding far below any nugget makes the search identical for y in any units, where it
        # would otherwise magnify differences in the last digit.
        system = system._replace(y=(system.y * 2.0**34).round() / 2.0**34)
        search = cls(family, merit, map_tensors(flatten, system), map_tensors(flatten, box))
        return search._subset(_MOST_SAMPLES) if system.y.shape[-1] > _MOST_SAMPLES else search

    def run(self, starts: int, warm: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best parameters [g, v, p] of each variant, and their losses [g, v]."""
        n, dim = self.system.x.shape[-2:]
        few = max(128, 20 * dim)
        pool = self._pool(starts)
        if n <= 1.5 * few:
            chosen = self._screen(pool)
            if warm is not None:
                chosen = torch.cat([warm[:, :, None], self._screen(chosen[:, :, None])], 2)
            return self._settle(*self._climb(chosen, final=True))
        # Each evaluation costs n³, so the starts race on a subset and only its winner goes on.
        # It faces a short-range start once more, as a sparse subset can take detail for noise.
        subset = self._subset(few)
        winner, _ = subset._climb(subset._screen(pool), final=False)
        rivals = [winner, pool[:, :, 0, 0]] + ([] if warm is None else [warm])
        finalist = self._screen(torch.stack(rivals, 2)[:, :, None])
        return self._settle(*self._climb(finalist, final=True))

    def follow(self, warm: Tensor) -> tuple[Tensor, Tensor]:
        """Like `run`, from `warm` [g, v, p] alone."""
        return self._climb(warm[:, :, None], final=True)

    def _pool(self, starts: int) -> Tensor:
        """Starting points [g, v, starts, sizes, p]. The first two treat all inputs alike."""
        box = Box(*(field[:, :, None, None] for field in self.box))
        like, p = box.centre, box.centre.shape[-1]
        stream = Stream.from_seeds(like.new_zeros(()))
        scatter = 0.7 * stream.normal(starts, len(_SIZES), p)
        scatter[:2] = 0
        sizes = like.new_tensor(_SIZES).log()[:, None]
        pool = box.centre + scatter + box.is_length * sizes
        nuggets = like.new_tensor(_NUGGETS).log().repeat(starts)[:starts]
        pool[..., -1] = nuggets[:, None]
        return pool.clamp(box.low, box.high)

    def _subset(self, size: int) -> "Search":
        x, terms, y, count, mask = self.system
        # Golden-ratio order spreads the choice over the rows without falling into step with a grid.
        order = (torch.ones_like(y).cumsum(-1) * (math.sqrt(5) - 1) / 2).frac()
        rows = (order if mask is None else order + ~mask).topk(size, largest=False).indices
        x, terms = (field.take_along_dim(rows[..., None], -2) for field in (x, terms))
        mask = None if mask is None else mask.gather(-1, rows)
        system = System(x, terms, y.gather(-1, rows), count.clamp_max(size), mask)
        # Without the prior a subset often rules an input out, on a plateau with no way back.
        box = self.box._replace(
            precision=self.box.precision.maximum(self.box.is_length / PRIOR_VARIANCE)
        )
        return replace(self, system=system, box=box)

    def _evaluate(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        """The loss [e] of `parameters` [e, p] for the flat (g, v) indices `variant` [e].

        Its gradient follows if `order` is at least 1, and its curvature if it is 2.
        """
        rows = chunk_rows(self.system.y.shape[-1] ** 2, variant.device)
        if len(variant) > rows:
            chunks = zip(parameters.split(rows), variant.split(rows), strict=True)
            return (
                *map(torch.cat, zip(*(self._evaluate(*c, order) for c in chunks), strict=True)),
            )

        data_set = variant // self.box.centre.shape[1]
        system = map_tensors(lambda field: field.index_select(0, data_set), self.system)
        centre = self.box.centre.flatten(0, 1).index_select(0, variant)
        precision = self.box.precision.flatten(0, 1).index_select(0, variant)
        theta, nugget = parameters[:, :-1], parameters[:, -1:].exp()
        matrix, pullback, push = self.family.linearised(system.x, theta)
        matrix = system.masked(matrix)
        matrix.diagonal(dim1=-2, dim2=-1).add_(system.noise(nugget))
        merit, by_matrix, fit = self.merit(matrix, system.terms, system.y, system.count, order > 0)
        offset = parameters - centre
        gradient = offset * precision
        loss = (gradient * offset).sum(-1).mul_(0.5).sub_(merit)
        if order == 0 or by_matrix is None:
            return (loss,)
        by_matrix = system.masked(by_matrix)
        by_nugget = by_matrix.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True) * nugget
        gradient -= _joined(pullback(by_matrix), by_nugget, theta)
        if order == 1 or push is None:
            return loss, gradient
        pushed = _joined(push(fit.weights), fit.weights * nugget[..., None], theta)
        pushed = pushed if system.mask is None else pushed * system.mask[..., None]
        curvature = likelihood.information(fit, system.count, pushed)
        curvature.diagonal(dim1=-2, dim2=-1).add_(precision)
        return loss, gradient, curvature

    def _losses(self, pool: Tensor) -> Tensor:
        """The loss [g, v, ...] of each of `pool` [g, v, ..., p]."""
        flat = pool.flatten(0, -2)
        variant = torch.arange(len(flat), device=flat.device) // pool.shape[2:-1].numel()
        (losses,) = self._evaluate(flat, variant, 0)
        return losses.nan_to_num(math.inf, math.inf).view(pool.shape[:-1])

    def _screen(self, pool: Tensor) -> Tensor:
        """The best [g, v, s, p] of each group of candidates in `pool` [g, v, s, c, p]."""
        return _best(pool, self._losses(pool))[0]

    def _climb(self, starts: Tensor, final: bool) -> tuple[Tensor, Tensor]:
        """Optimise `starts` [g, v, s, p], and keep each variant's best.

        In the `final` climb the variants race each other too; otherwise each must survive.
        """

        scoring = (
            isinstance(self.family, Radial | Either) and self.merit is likelihood.log_likelihood
        )
        order = 2 if scoring and starts.shape[-1] <= _MOST_SCORED else 1

        def objective(parameters: Tensor, entry: Tensor) -> Any:
            return self._evaluate(parameters, entry // starts.shape[2], order)

        fields = (starts, self.box.low[:, :, None], self.box.high[:, :, None])
        start, low, high = (
            field.expand_as(starts).flatten(1, 2 if final else 1) for field in fields
        )
        tolerance = _TOLERANCE if final else _ROUGH_TOLERANCE
        result = (lbfgsb, newton)[order - 1].minimize(
            objective, start, low, high, tolerance=tolerance, reach=2.0, race=_WINNING_MARGIN
        )
        return _best(result.x.view(starts.shape), result.value.view(starts.shape[:-1]))

    def _settle(self, parameters: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
        """Drop the nugget to its least value, unless the data speak against that.

        The likelihood flattens out as the nugget falls, so the optimiser stops short of the bound.
        """
        lowered = torch.cat([parameters[..., :-1], self.box.low[..., -1:]], -1)
        lowered_loss = self._losses(lowered)
        harmless = lowered_loss <= loss + 2 * _TOLERANCE
        return lowered.where(harmless[..., None], parameters), lowered_loss.where(harmless, loss)


def _joined(own: Tensor, by_nugget: Tensor, theta: Tensor) -> Tensor:
    """A column for each parameter: the family's `own`, zero for its others, and the nugget's."""
    others = theta.shape[-1] - own.shape[-1]
    return torch.cat([own, *[torch.zeros_like(by_nugget)] * others, by_nugget], -1)


def _best(parameters: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
    loss, index = losses.min(-1)
    return parameters.take_along_dim(index[..., None, None], -2)[..., 0, :], loss
