"""The multistart search for hyperparameters: screen many candidates, then race the best of them.

It minimises a loss, which is minus the objective and minus the log-prior. The letters are g data
sets, v variants of the kernel, s starts, c candidates for each start, and p parameters. An entry,
of which there are e, is one parameter vector for one variant of one data set.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core.arrays import CPU, coarsened, map_tensors
from gpsample.engine.gp.data.system import OUTPUT_BITS, KrigingSystem
from gpsample.engine.gp.fitting import objectives
from gpsample.engine.gp.fitting.compiled import CompiledLoss
from gpsample.engine.gp.fitting.objectives import Parameters
from gpsample.engine.gp.kernels.families import PRIOR_VARIANCE, Hyperprior, Kernel
from gpsample.engine.gp.kernels.flexible import Anova
from gpsample.engine.models.subsets import strided_rows
from gpsample_kernels import Stream, chunk_rows, in_pieces, lbfgsb, newton
from gpsample_kernels.transfers import constant, upload

# In log-likelihood, where differences below about 1 mean nothing.
_TOLERANCE = 5e-3
_ROUGH_TOLERANCE = 0.2
_WINNING_MARGIN = 1.0  # a start is dropped if, at its pace, it will not beat the best by this

_REACH = 2.0  # the most by which a parameter's logarithm moves in one step

# The candidates for a start.
_LENGTHSCALE_FACTORS = (0.25, 0.6, 1.5, 4.0)  # each start is tried at all of these
_NUGGETS = (1e-6, 3e-2, 1e-3)  # the starts take these in turn
_OFFSET_STD = 0.7  # of the random offsets, in the logarithms of the parameters
_NEARLY_LINEAR = 8.0  # a further factor on the lengthscales, for a start that is that smooth

_SMALLEST_SUBSET = 128  # samples
_SUBSET_PER_INPUT = 20  # samples
_SUBSET_PAYS = 1.5  # the ratio of all the samples to a subset, beyond which that saves time
_LARGE_MATRIX = 180  # samples


class VariantOptima(NamedTuple):
    """The best `parameters` [g, v, p] of each variant, and their `losses` [g, v]."""

    parameters: Tensor
    losses: Tensor

    @property
    def best(self) -> Tensor:
        """The parameters [g, p] of each data set's best variant."""
        return self.parameters.take_along_dim(self.losses.argmin(-1)[:, None, None], 1)[:, 0]


@dataclass(frozen=True, eq=False)
class HyperparameterSearch:
    """The fitting problems of g data sets, whose tensors all have that one batch dimension.

    Attributes:
        objective: "likelihood", "loo" or "variogram".
        tolerance: The gain in log-likelihood at which the final optimisation stops.
        rounds: The most Newton steps, in place of the optimiser's own limit.
    """

    family: Kernel
    objective: str
    system: KrigingSystem
    hyperprior: Hyperprior
    tolerance: float = _TOLERANCE
    rounds: int | None = None

    @classmethod
    def over(
        cls,
        family: Kernel,
        objective: str,
        system: KrigingSystem,
        hyperprior: Hyperprior,
        most_samples: int | None = None,
    ) -> "HyperparameterSearch":
        """Return the search for a `system` of any batch shape, on `most_samples` of it.

        By default those are as many as pay for this `family`.
        """
        batch_rank = system.count.ndim

        def flatten(field: Tensor) -> Tensor:
            return field.reshape(-1, *field.shape[batch_rank:])

        rounded = partial(coarsened, bits=OUTPUT_BITS)
        system = system._replace(y=rounded(system.y), warps=map_tensors(rounded, system.warps))
        search = cls(
            family=family,
            objective=objective,
            system=map_tensors(flatten, system),
            hyperprior=map_tensors(flatten, hyperprior),
        )
        return search.on_at_most(most_samples or family.most_searched)

    @property
    def size(self) -> int:
        """The number of rows in the system."""
        return self.system.x.shape[-2]

    @property
    def dim(self) -> int:
        """The number of columns in those rows: the inputs, and any that the kernel adds."""
        return self.system.x.shape[-1]

    # Whole searches

    def run(self, starts: int, warm: Tensor | None) -> VariantOptima:
        """Return each variant's optimum, from so many `starts` and any `warm` ones [g, v, p]."""
        candidates = self.candidates(starts)
        subset_size = max(_SMALLEST_SUBSET, _SUBSET_PER_INPUT * self.dim)
        if self.subset_pays(subset_size):
            # Each evaluation costs n³, so the starts race on a subset and only its winner goes on.
            on_subset = self.on_at_most(subset_size)
            rough = on_subset.optimise(on_subset.screen(candidates), final=False)
            return self.finish(self.restart_after_subset(rough.parameters, candidates, warm))
        screened = self.screen(candidates)
        if warm is None:
            return self.finish(screened)
        best_new = self.screen(screened[:, :, None])
        return self.finish(torch.cat([warm[:, :, None], best_new], 2))

    def refine(self, warm: Tensor) -> VariantOptima:
        """Return the nearest optima to `warm` [g, v, p]."""
        return self.optimise(warm[:, :, None], final=True)

    def likeliest_warp(self, parameters: Tensor) -> Tensor:
        """Return the index [g] of the likeliest warp, at one variant's `parameters` [g, p]."""
        if self._compiled is not None:
            first_variant = torch.arange(len(parameters), device=parameters.device)
            first_variant *= self.hyperprior.centre.shape[1]
            return self._compiled.likeliest_warp(parameters, first_variant)
        family = self.family.narrowed(Parameters.of(parameters, self.system).theta)
        return objectives.likeliest_warp(family, self.system, parameters)

    # The steps of a search

    def subset_pays(self, size: int) -> bool:
        """Return whether it saves time to search first on only `size` samples."""
        return self.size > _SUBSET_PAYS * size

    def on_at_most(self, size: int) -> "HyperparameterSearch":
        """Return this very search or, if it has more than `size` samples, one on a subset."""
        if self.size <= size:
            return self
        rows = strided_rows(self.system.used, size)
        # Without the prior a subset often rules an input out, on a plateau with no way back.
        precision = self.hyperprior.precision.maximum(self.hyperprior.is_length / PRIOR_VARIANCE)
        hyperprior = self.hyperprior._replace(precision=precision)
        return replace(self, system=self.system.subset(rows), hyperprior=hyperprior)

    def candidates(self, starts: int) -> Tensor:
        """Return candidates [g, v, s, c, p] for so many `starts`, by rising lengthscale.

        The first two starts treat all inputs alike, and the others have random offsets.
        """
        centre, low, high, _, is_length = (field[:, :, None, None] for field in self.hyperprior)
        offsets = upload(_random_offsets(starts, centre.shape[-1]), centre.device)
        log_factors = constant(_LENGTHSCALE_FACTORS, centre).log()[:, None]
        candidates = centre + offsets + is_length * log_factors
        log_nuggets = constant((_NUGGETS * starts)[:starts], centre).log()[:, None]
        for place in self._nugget_places:
            candidates[..., place] = log_nuggets

        if self.system.inherited is not None and starts > 1:
            # A level's δ is often nearly linear. Its σ² is not concentrated out, and must rise too.
            second = candidates[:, :, 1]
            second += math.log(_NEARLY_LINEAR) * is_length[:, :, 0]
            second[..., -2] += 2 * (log_factors[:, 0] + 1)
            second[..., -1] = candidates[:, :, 0, :, -1]
        return candidates.clamp(low, high)

    def screen(self, candidates: Tensor) -> Tensor:
        """Return the best [g, v, s, p] for each start among its `candidates` [g, v, s, c, p]."""
        return _least(candidates, self.losses(candidates))[0]

    def restart_after_subset(
        self, rough: Tensor, candidates: Tensor, warm: Tensor | None
    ) -> Tensor:
        """Return one start [g, v, 1, p]: a subset's optimum `rough` [g, v, p], or a better rival.

        A sparse subset can take detail for noise. So the rivals are the first of the `candidates`,
        which has short lengthscales and little noise, and any `warm` start.
        """
        rivals = [rough, candidates[:, :, 0, 0]]
        if warm is not None:
            rivals.append(warm)
        return self.screen(torch.stack(rivals, 2)[:, :, None])

    def optimise(self, starts: Tensor, final: bool) -> VariantOptima:
        """Return each variant's best local optimum from its `starts` [g, v, s, p].

        The starts of a variant race each other, and those that fall behind are dropped. If this is
        the `final` optimisation, the variants race each other too.
        """
        uses_scoring = self.objective == "likelihood" and self.family.uses_scoring(self.dim)
        order = 2 if uses_scoring else 1
        start_count = starts.shape[2]

        def loss(parameters: Tensor, entry: Tensor) -> Any:
            variant = entry if start_count == 1 else entry // start_count
            return self._evaluate(parameters, variant, order)

        def by_race(field: Tensor) -> Tensor:
            """The entries that race each other lie along the last dimension but one."""
            full = field.expand_as(starts)
            return full.flatten(1, 2) if final else full

        minimize: Any = newton.minimize if uses_scoring else lbfgsb.minimize
        if uses_scoring and self.rounds:
            minimize = partial(minimize, rounds=self.rounds)
        minimum = minimize(
            loss,
            by_race(starts),
            low=by_race(self.hyperprior.low[:, :, None]),
            high=by_race(self.hyperprior.high[:, :, None]),
            tolerance=self.tolerance if final else _ROUGH_TOLERANCE,
            reach=_REACH,
            race=_WINNING_MARGIN,
        )
        ends = minimum.x.view(starts.shape)
        return VariantOptima(*_least(ends, minimum.value.view(starts.shape[:-1])))

    def finish(self, starts: Tensor) -> VariantOptima:
        """Return the final optima from `starts` [g, v, s, p], with no more noise than they need.

        The likelihood flattens out as a nugget falls, so the optimiser stops short of the bound.
        Each nugget therefore drops to its least value, unless the data speak against that.
        """
        parameters, losses = self.optimise(starts, final=True)
        for place in self._nugget_places:
            lowered = parameters.clone()
            lowered[..., place] = self.hyperprior.low[..., place]
            lowered_losses = self.losses(lowered)
            is_harmless = lowered_losses <= losses + 2 * self.tolerance
            parameters = lowered.where(is_harmless[..., None], parameters)
            losses = lowered_losses.where(is_harmless, losses)
        return VariantOptima(parameters, losses)

    @property
    def _nugget_places(self) -> list[int]:
        return [-1, *objectives.nugget_places(self.family, self.system)]

    # The loss

    def losses(self, parameters: Tensor) -> Tensor:
        """Return the loss [g, v, ...] of `parameters` [g, v, ..., p]; ∞ where it is undefined."""
        flat = parameters.flatten(0, -2)
        variant = torch.arange(len(flat), device=flat.device) // parameters.shape[2:-1].numel()
        (losses,) = self._evaluate(flat, variant, order=0)
        return losses.nan_to_num(nan=math.inf, posinf=math.inf).view(parameters.shape[:-1])

    def loss_and_gradient(self, parameters: Tensor, variant: Tensor) -> tuple[Tensor, ...]:
        """Return the loss [e] and its gradient [e, p], for the flat (g, v) indices `variant`."""
        return self._evaluate(parameters, variant, order=1)

    def differentiable_loss(self, parameters: Tensor) -> Tensor:
        """Return the loss [g] of the only variant's `parameters` [g, 1, p], for autograd."""
        variant = torch.arange(len(parameters), device=parameters.device)
        return self._loss(parameters[:, 0], variant, order=0)[0]

    def _objective(self, system: KrigingSystem, parameters: Tensor, order: int) -> list[Tensor]:
        """The objective [e] at `parameters` [e, p], and its derivatives up to `order`."""
        return objectives.evaluate(self.objective, self.family, system, parameters, order)

    @cached_property
    def _compiled(self) -> CompiledLoss | None:
        if self.objective != "likelihood":
            return None
        return CompiledLoss.of(self.family, self.system, self.hyperprior)

    def _evaluate(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        """`_loss` in one compiled call, or else in pieces that fit in memory."""
        if self._compiled is not None:
            return self._compiled(parameters, variant, order)

        def work(piece: slice) -> tuple[Tensor, ...]:
            return self._loss(parameters[piece], variant[piece], order)

        pieces = [result for _, result in in_pieces(work, len(variant), self._entries_at_once)]
        if len(pieces) == 1:
            return pieces[0]
        return tuple(torch.cat(parts) for parts in zip(*pieces, strict=True))

    @property
    def _entries_at_once(self) -> int:
        # On a CPU, large matrices go one at a time: they stay in its cache, and have one kernel.
        if self.size >= _LARGE_MATRIX and self.system.x.is_cpu:
            return 1
        numbers = self.system.y.shape[1:].numel() * self.size
        if isinstance(self.family, Anova):  # which holds a matrix for each input
            numbers *= self.dim
        return chunk_rows(numbers, self.system.x.device)

    def _loss(self, parameters: Tensor, variant: Tensor, order: int) -> tuple[Tensor, ...]:
        """The loss [e] of `parameters` [e, p], for the flat (g, v) indices `variant` [e].

        Its gradient follows if `order` is at least 1, and its curvature [e, p, p] if that is 2.
        """
        system = self._systems(variant)
        objective, *derivatives = self._objective(system, parameters, order)
        precision = _of_variants(self.hyperprior.precision, variant)
        offset = parameters - _of_variants(self.hyperprior.centre, variant)
        gradient = offset * precision
        value = (gradient * offset).sum(-1).mul_(0.5).sub_(objective)

        log_prior = self.family.log_prior  # that of a user's own kernel
        if log_prior is not None:
            theta = Parameters.of(parameters, system).theta
            if order == 0:
                return (value - log_prior(theta),)
            density, slope = lbfgsb.differentiate(lambda at, _: log_prior(at))(theta, variant)
            value -= density
            gradient[:, : slope.shape[-1]] -= slope

        if order == 0:
            return (value,)
        gradient.sub_(derivatives[0])
        if len(derivatives) == 1:
            return value, gradient
        curvature = derivatives[1]
        curvature.diagonal(dim1=-2, dim2=-1).add_(precision)
        return value, gradient, curvature

    def _systems(self, variant: Tensor) -> KrigingSystem:
        """The data set of each of the flat (g, v) indices `variant` [e]."""
        if len(self.system.y) == 1:
            count = len(variant)
            return map_tensors(lambda field: field.expand(count, *field.shape[1:]), self.system)
        data_set = variant // self.hyperprior.centre.shape[1]
        return map_tensors(lambda field: field.index_select(0, data_set), self.system)


def _of_variants(field: Tensor, variant: Tensor) -> Tensor:
    """The rows [e or 1, p] of a hyperprior's `field` [g, v, p], at the flat indices `variant`."""
    if field.shape[:2] == (1, 1):
        return field[0]
    return field.flatten(0, 1).index_select(0, variant)


@lru_cache(maxsize=16)
def _random_offsets(starts: int, size: int) -> Tensor:
    """Offsets [s, c, p] from the default parameters, which are zero for the first two starts."""
    with torch.inference_mode(False):  # the cached tensor must serve in any mode
        stream = Stream.from_seeds(torch.zeros((), device=CPU))
        offsets = _OFFSET_STD * stream.normal(starts, len(_LENGTHSCALE_FACTORS), size)
        offsets[:2] = 0
    return offsets


def _least(parameters: Tensor, losses: Tensor) -> tuple[Tensor, Tensor]:
    """Those [..., p] of `parameters` [..., c, p] with the least of `losses` [..., c], and that."""
    least, index = losses.min(-1)
    return parameters.take_along_dim(index[..., None, None], -2)[..., 0, :], least
