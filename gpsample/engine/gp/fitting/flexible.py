"""The search for the flexible kernel's hyperparameters, which has more variants and less time.

Every variant is optimised from a start or two, on a subset if there are many samples. The
stationary ones then race on all the samples, and the ANOVA kernel goes on only if it has a chance
against the winner. The letters are g data sets, v variants, p parameters and d inputs.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.fitting.search import HyperparameterSearch, VariantOptima
from gpsample.engine.gp.kernels.families import STATIONARY, Hyperprior
from gpsample.engine.gp.kernels.flexible import MATERN, RADIAL_VARIANTS, Anova, variant_place
from gpsample_kernels.transfers import constant

_TOLERANCE = 0.1  # in log-likelihood
_ROUNDS = 6  # Newton steps on a subset, or from a warm start
_SMALLEST_SUBSET = 64  # samples
_SUBSET_PER_INPUT = 10  # samples

_ANOVA_PENALTY = 2.0  # the log-likelihood that it must gain per input, for its two more parameters
_ANOVA_SLACK = 0.1  # the log-likelihood per sample that it may yet gain, once fitted on a subset
_MOST_ANOVA_FACTORS = 2e6  # it is fitted on so few samples that n²d stays below this


@dataclass(frozen=True, eq=False)
class FlexibleSearch:
    """Stands in for the `whole` search, which has all the variants, and splits it by their kind."""

    whole: HyperparameterSearch

    def run(self, starts: int, warm: Tensor | None) -> VariantOptima:
        """Return each variant's optimum, from so many `starts` and any `warm` ones [g, v, p]."""
        search, subset_size = _on_a_budget(self.whole)
        columns = self._stationary_columns
        stationary = _run_stationary(
            _as_stationary(search, slice(RADIAL_VARIANTS), columns),
            subset_size=subset_size,
            starts=starts,
            warm=None if warm is None else warm[:, :RADIAL_VARIANTS, columns],
        )
        parameters = search.hyperprior.centre.clone()
        parameters[:, :RADIAL_VARIANTS, columns] = stationary.parameters

        anova_losses = torch.full_like(stationary.losses[:, :1], math.inf)
        dim = search.dim
        has_enough = search.system.count[:, None] >= 3 * dim + 2  # a sample for each parameter
        if has_enough.any():
            penalty = _ANOVA_PENALTY * dim
            hyperprior = Hyperprior(*(field[:, RADIAL_VARIANTS:] for field in search.hyperprior))
            anova = _run_anova(
                replace(search, family=Anova(), hyperprior=hyperprior),
                subset_size=subset_size,
                warm=None if warm is None else warm[:, -1:],
                loss_to_beat=stationary.losses.amin(-1, keepdim=True) - penalty,
            )
            parameters[:, -1:] = anova.parameters
            anova_losses = (anova.losses + penalty).where(has_enough, math.inf)
        return VariantOptima(parameters, torch.cat([stationary.losses, anova_losses], 1))

    def refine(self, warm: Tensor) -> VariantOptima:
        """Return the nearest optimum to `warm` [g, 1, p], which has one variant per data set."""
        search = replace(self.whole, tolerance=_TOLERANCE, rounds=_ROUNDS)
        is_anova = warm[:, 0, variant_place(search.dim)] >= RADIAL_VARIANTS
        anova_count = int(is_anova.sum())
        if anova_count == 0:
            return self._refine_stationary(search, warm)
        if anova_count == len(warm):
            return _refine_anova(search, warm)
        parameters = warm.clone()
        losses = torch.empty_like(warm[..., 0])
        for rows, refine in (is_anova, _refine_anova), (~is_anova, self._refine_stationary):
            parameters[rows], losses[rows] = refine(_of_data_sets(search, rows), warm[rows])
        return VariantOptima(parameters, losses)

    def _refine_stationary(self, search: HyperparameterSearch, warm: Tensor) -> VariantOptima:
        columns = self._stationary_columns
        refined = _as_stationary(search, slice(None), columns).refine(warm[..., columns])
        return VariantOptima(warm.index_copy(-1, columns, refined.parameters), refined.losses)

    @property
    def _stationary_columns(self) -> Tensor:
        """The parameters that the stationary variants use: ln ℓ, the variant, and the noise's."""
        dim = self.whole.dim
        low = self.whole.hyperprior.low
        return constant((*range(dim), *range(variant_place(dim), low.shape[-1])), low, torch.long)


def search_stationary(search: HyperparameterSearch) -> VariantOptima:
    """Return the optima of stationary variants, for as little work as the flexible kernel's get."""
    search, subset_size = _on_a_budget(search)
    return _run_stationary(search, subset_size=subset_size, starts=2, warm=None)


def _on_a_budget(search: HyperparameterSearch) -> tuple[HyperparameterSearch, int]:
    """The search with looser limits, and the number of samples on which it first optimises."""
    subset_size = max(_SMALLEST_SUBSET, _SUBSET_PER_INPUT * search.dim)
    if search.subset_pays(subset_size):
        return replace(search, tolerance=_TOLERANCE, rounds=_ROUNDS), subset_size
    return replace(search, tolerance=_TOLERANCE, rounds=None), search.size


def _as_stationary(
    search: HyperparameterSearch, variants: slice, columns: Tensor
) -> HyperparameterSearch:
    """The search for the stationary kernels, which have these `variants` and parameters of it."""
    hyperprior = Hyperprior(*torch.stack(search.hyperprior)[..., variants, columns])
    return replace(search, family=STATIONARY, hyperprior=hyperprior)


def _run_stationary(
    search: HyperparameterSearch, subset_size: int, starts: int, warm: Tensor | None
) -> VariantOptima:
    """The optima of the stationary variants, found first on `subset_size` samples."""
    on_subset = search.on_at_most(subset_size)
    # The starts that suit the Matérn kernel, which lies between the others, serve all three.
    only_matern = Hyperprior(*(field[:, MATERN : MATERN + 1] for field in on_subset.hyperprior))
    matern = replace(on_subset, hyperprior=only_matern)
    start = matern.screen(matern.candidates(max(starts - 1, 1)))
    start = start.clamp(search.hyperprior.low[:, :, None], search.hyperprior.high[:, :, None])
    if on_subset is search:
        return search.finish(start if warm is None else torch.cat([warm[:, :, None], start], 2))

    rough = on_subset.optimise(start, final=False)
    start = search.restart_after_subset(rough.parameters, search.candidates(1), warm)
    return replace(search, rounds=2 * _ROUNDS).finish(start)


def _run_anova(
    search: HyperparameterSearch, subset_size: int, warm: Tensor | None, loss_to_beat: Tensor
) -> VariantOptima:
    """The ANOVA kernel's optimum on `subset_size` samples; on more where it then has a chance."""
    on_subset = search.on_at_most(subset_size)
    candidates = on_subset.candidates(2)[:, :, :, :3].flatten(2, 3)  # without the longest scale
    logit_gamma = slice(2 * search.dim, 3 * search.dim)
    candidates[..., logit_gamma] = -1  # a start that is nearly additive finds structure best
    if warm is not None:
        candidates = torch.cat([candidates, warm[:, :, None]], 2)
    start = on_subset.screen(candidates[:, :, None])
    if on_subset is search:
        return search.finish(start)

    parameters = on_subset.optimise(start, final=False).parameters
    losses = search.losses(parameters)
    has_chance = (losses < loss_to_beat + _ANOVA_SLACK * search.system.count[:, None])[:, 0]
    if has_chance.any():
        contenders = _of_data_sets(search, has_chance)
        affordable = _affordable_for_anova(contenders)
        refined = affordable.refine(parameters[has_chance])
        parameters[has_chance] = refined.parameters
        if affordable is contenders:
            losses[has_chance] = refined.losses
        else:  # the rivals' losses are of all the samples
            losses[has_chance] = contenders.losses(refined.parameters)
    return VariantOptima(parameters, losses)


def _refine_anova(search: HyperparameterSearch, warm: Tensor) -> VariantOptima:
    return _affordable_for_anova(replace(search, family=Anova())).refine(warm)


def _affordable_for_anova(search: HyperparameterSearch) -> HyperparameterSearch:
    return search.on_at_most(int((_MOST_ANOVA_FACTORS / search.dim) ** 0.5))


def _of_data_sets(search: HyperparameterSearch, chosen: Tensor) -> HyperparameterSearch:
    """The search of only those data sets that are `chosen` [g]."""
    index = chosen.nonzero()[:, 0]
    return replace(
        search,
        system=map_tensors(lambda field: field[index], search.system),
        hyperprior=map_tensors(lambda field: field[index], search.hyperprior),
    )
