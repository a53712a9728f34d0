"""The search for hyperparameters: screen many starts, then race the best of them.

The letters are g data sets, v variants of the family, s starts and p parameters.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from gpsample.core.arrays import CPU, coarsened, map_tensors
from gpsample.engine.gp.data import System
from gpsample.engine.gp.fitting import loss
from gpsample.engine.gp.kernels.families import PRIOR_VARIANCE, Box, Kernel
from gpsample.engine.gp.kernels.flexible import Anova
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import Stream, chunk_rows, in_pieces, lbfgsb, newton
from gpsample_kernels.transfers import constant, upload

# In log-likelihood, where differences below about 1 mean nothing.
_TOLERANCE, _ROUGH_TOLERANCE, _WINNING_MARGIN = 5e-3, 0.2, 1.0
_SIZES = (0.25, 0.6, 1.5, 4.0)  # each start is tried at these multiples of the lengthscales
_SMOOTH = 8.0  # times as long again, for a start that takes the function to be nearly linear
_LARGE = 180  # samples
_NUGGETS = (1e-6, 3e-2, 1e-3)


@dataclass(frozen=True, eq=False)
class Search:
    """The fitting problems of g data sets, whose tensors all have that one batch dimension."""

    family: Kernel
    objective: str
    system: System
    box: Box
    tolerance: float = _TOLERANCE
    rounds: int | None = None  # of a climb at most, in place of the optimiser's own limit

    @classmethod
    def over(
        cls, family: Kernel, objective: str, system: System, box: Box, most: int | None = None
    ) -> "Search":
        """Flatten any batch shape into one dimension, and keep the `most` samples that pay."""
        rank = system.count.ndim

        def flatten(field: Tensor) -> Tensor:
            return field.reshape(-1, *field.shape[rank:])

        system = system._replace(y=coarsened(system.y, 34))  # far below any nugget
        if system.warps is not None:
            system = system._replace(warps=map_tensors(partial(coarsened, bits=34), system.warps))
        search = cls(family, objective, map_tensors(flatten, system), map_tensors(flatten, box))
        return search.on_at_most(most or family.most_searched)

    def run(self, starts: int, warm: Tensor | None) -> tuple[Tensor, Tensor]:
        """The best parameters [g, v, p] of each variant, and their losses [g, v]."""
        n, dim = self.system.x.shape[-2:]
        few = max(128, 20 * dim)
        pool = self.pool(starts)
        if n <= 1.5 * few:
            chosen = self.screen(pool)
            if warm is not None:
                chosen = torch.cat([warm[:, :, None], self.screen(chosen[:, :, None])], 2)
            return self.settle(*self.climb(chosen, final=True))
        # Each evaluation costs n³, so the starts race on a subset and only its winner goes on.
        # It faces a short-range start once more, as a sparse subset can take detail for noise.
        subset = self.subset(few)
        winner, _ = subset.climb(subset.screen(pool), final=False)
        rivals = [winner, pool[:, :, 0, 0]] + ([] if warm is None else [warm])
        finalist = self.screen(torch.stack(rivals, 2)[:, :, None])
        return self.settle(*self.climb(finalist, final=True))

    def follow(self, warm: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest optima [g, v, p] to `warm`, and their losses [g, v]."""
        return self.climb(warm[:, :, None], final=True)

    def slopes(self, parameters: Tensor, entry: Tensor) -> tuple[Tensor, ...]:
        """The loss [e] and its gradient, for `parameters` [e, p] of these data sets."""
        return self._evaluate(parameters, entry, 1)

    def loss(self, parameters: Tensor) -> Tensor:
        """The loss [g] of one variant's `parameters` [g, 1, p], differentiable by autograd."""
        entries = torch.arange(len(parameters), device=parameters.device)
        return self._penalised(parameters[:, 0], entries, 0)[0]

    def likeliest_warp(self, parameters: Tensor) -> Tensor:
        """The index [g] of the likeliest warp, with the `parameters` [g, p] of one variant each."""
        family = self.family.narrowed(loss.Parameters.of(parameters, self.system).theta)
        return loss.likeliest_warp(family, self.system, parameters)

    def on_at_most(self, size: int) -> "Search":
        """This search, on a subset of the samples if there are more than `size`."""
        return self.subset(size) if self.system.y.shape[-1] > size else self

    def pool(self, starts: int) -> Tensor:
        """Starting points [g, v, starts, sizes, p]. The first two treat all inputs alike."""
        box = Box(*(field[:, :, None, None] for field in self.box))
        like, p = box.centre, box.centre.shape[-1]
        scatter, sizes = (
            upload(_scatter(starts, p), like.device),
            constant(_SIZES, like).log()[:, None],
        )
        pool = box.centre + scatter + box.is_length * sizes
        nuggets = constant((_NUGGETS * starts)[:starts], like).log()[:, None]
        for column in self._nuggets:
            pool[..., column] = nuggets
        if self.system.inherited is not None and starts > 1:
            # A level's δ is often that smooth. Its σ² is not concentrated out, and must rise too.
            pool[:, :, 1] += math.log(_SMOOTH) * box.is_length[:, :, 0]
            pool[:, :, 1, :, -2] += 2 * (sizes[:, 0] + 1)
            pool[:, :, 1, :, -1] = pool[:, :, 0, :, -1]
        return pool.clamp(box.low, box.high)

    @property
    def _nuggets(self) -> list[int]:
        """The places of the nuggets among the parameters."""
        return [-1, *(place - 1 - self.system.has_variance for place in self.family.nuggets)]

    def subset(self, size: int) -> "Search":
        rows = strided_rows(self.system.used, size)
        # Without the prior a subset often rules an input out, on a plateau with no way back.
        precision = self.box.precision.maximum(self.box.is_length / PRIOR_VARIANCE)
        box = self.box._replace(precision=precision)
        return replace(self, system=self.system.subset(rows), box=box)

    def merit(self, system: System, parameters: Tensor, order: int) -> list[Tensor]:
        """The log-likelihood [e] of `parameters` [e, p], and its derivatives up to `order`."""
        return loss.merit(self.objective, self.family, system, parameters, order)

    def _evaluate(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        """The loss [e] of `parameters` [e, p] for the flat (g, v) indices `variant` [e].

        Its gradient follows if `order` is at least 1, and its curvature if it is 2.
        """

        def work(piece: slice) -> tuple[Tensor, ...]:
            return self._penalised(parameters[piece], variant[piece], order)

        found = [parts for _, parts in in_pieces(work, len(variant), self._at_once)]
        return found[0] if len(found) == 1 else (*map(torch.cat, zip(*found, strict=True)),)

    @property
    def _at_once(self) -> int:
        """How many entries to evaluate in one piece."""
        n, dim = self.system.x.shape[-2:]
        numbers = (
            self.system.y.shape[1:].numel() * n * (dim if isinstance(self.family, Anova) else 1)
        )
        # On a CPU, large matrices go one at a time: they stay in its cache, and have one kernel.
        alone = n >= _LARGE and self.system.x.is_cpu
        return 1 if alone else chunk_rows(numbers, self.system.x.device)

    def _penalised(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        system = self._systems(variant)
        centre, precision = (
            field[0] if field.shape[:2] == (1, 1) else field.flatten(0, 1).index_select(0, variant)
            for field in (self.box.centre, self.box.precision)
        )
        merit, *slopes = self.merit(system, parameters, order)
        offset = parameters - centre
        gradient = offset * precision
        value = (gradient * offset).sum(-1).mul_(0.5).sub_(merit)
        prior, theta = self.family.log_prior, loss.Parameters.of(parameters, system).theta
        if order == 0:
            return (value if prior is None else value - prior(theta),)
        if prior is not None:
            density, slope = lbfgsb.differentiate(lambda at, _: prior(at))(theta, variant)
            value -= density
            gradient[:, : slope.shape[-1]] -= slope
        for curvature in slopes[1:]:
            curvature.diagonal(dim1=-2, dim2=-1).add_(precision)
        return value, gradient.sub_(slopes[0]), *slopes[1:]

    def _systems(self, variant: Tensor) -> System:
        """The data set of each of the flat (g, v) indices `variant` [e]."""
        if len(self.system.y) == 1:
            return map_tensors(lambda f: f.expand(len(variant), *f.shape[1:]), self.system)
        data_set = variant // self.box.centre.shape[1]
        return map_tensors(lambda field: field.index_select(0, data_set), self.system)

    def losses(self, pool: Tensor) -> Tensor:
        """The loss [g, v, ...] of each of `pool` [g, v, ..., p]."""
        flat = pool.flatten(0, -2)
        variant = torch.arange(len(flat), device=flat.device) // pool.shape[2:-1].numel()
        (losses,) = self._evaluate(flat, variant, 0)
        return losses.nan_to_num(math.inf, math.inf).view(pool.shape[:-1])

    def screen(self, pool: Tensor) -> Tensor:
        """The best [g, v, s, p] of each group of candidates in `pool` [g, v, s, c, p]."""
        return _best(pool, self.losses(pool))[0]

    def climb(self, starts: Tensor, final: bool) -> tuple[Tensor, Tensor]:
        """Optimise `starts` [g, v, s, p], and keep each variant's best.

        In the `final` climb the variants race each other too; otherwise each must survive.
        """
        scoring = self.objective == "likelihood" and self.family.uses_scoring(
            self.system.x.shape[-1]
        )
        order = 2 if scoring else 1
        each = starts.shape[2]

        def objective(parameters: Tensor, entry: Tensor) -> Any:
            return self._evaluate(parameters, entry if each == 1 else entry // each, order)

        fields = (starts, self.box.low[:, :, None], self.box.high[:, :, None])
        start, low, high = (f.expand_as(starts).flatten(1, 2 if final else 1) for f in fields)
        tolerance = self.tolerance if final else _ROUGH_TOLERANCE
        limit = {"rounds": self.rounds} if self.rounds and order == 2 else {}
        minimize = partial((lbfgsb, newton)[order - 1].minimize, reach=2.0, race=_WINNING_MARGIN)
        result = minimize(objective, start, low, high, tolerance=tolerance, **limit)
        return _best(result.x.view(starts.shape), result.value.view(starts.shape[:-1]))

    def settle(self, parameters: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
        """Drop each nugget to its least value, unless the data speak against that.

        The likelihood flattens out as the nugget falls, so the optimiser stops short of the bound.
        """
        for column in self._nuggets:
            lowered = parameters.clone()
            lowered[..., column] = self.box.low[..., column]
            harmless = (loss := self.losses(lowered)) <= losses + 2 * self.tolerance
            parameters = lowered.where(harmless[..., None], parameters)
            losses = loss.where(harmless, losses)
        return parameters, losses


@lru_cache(maxsize=16)
def _scatter(starts: int, size: int) -> Tensor:
    """Random offsets [starts, sizes, p] from the default parameters, but none for the first two."""
    with torch.inference_mode(False):
        stream = Stream.from_seeds(torch.zeros((), device=CPU))
        scatter = 0.7 * stream.normal(starts, len(_SIZES), size)
        scatter[:2] = 0
    return scatter


def _best(parameters: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
    least, index = losses.min(-1)
    return parameters.take_along_dim(index[..., None, None], -2)[..., 0, :], least
