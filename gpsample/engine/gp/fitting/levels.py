"""Fitting the fidelities in turn, each given those below (Le Gratiet and Garnier 2014).

A level is ρ times the posterior of the one below, plus a discrepancy δ. That posterior's covariance
is kept in the likelihood, which is therefore exact whether or not the designs are nested. The
letters are l levels, r results, v variants of the kernel and p parameters.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.system import LEAST_TO_FACTORISE
from gpsample.engine.gp.kernels.autoregressive import Autoregressive, Terms
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import StartError
from gpsample.engine.models.warp_candidates import WarpCandidates
from gpsample.engine.models.warps import Warp

T = TypeVar("T")

_LINKED_R2 = 0.8  # the squared correlation of two levels from which they are surely linked
_WARP_PENALTY = 2.0  # the log-likelihood of the last level that a warp must gain
_FEWEST_FOR_RHO = 3  # results of a level; with fewer it differs from the one below by δ alone

# The variance of δ for a level without results: as a share of the outputs' for the first level, and
# of the level below for any other.
_EMPTY_FIRST_LEVEL = 1e-12
_EMPTY_HIGHER_LEVEL = 0.1


class _Level(NamedTuple):
    """The hyperparameters of one level, as in `Terms`. Variances are in latent units."""

    theta: Tensor
    rho: Tensor
    variance: Tensor
    noise: Tensor
    log_likelihood: Tensor  # of its results, given the levels below

    @classmethod
    def of(cls, discrepancy: FitRecord, rho: Tensor | float = 0.0) -> "_Level":
        """Return the level that is `rho` times the one below, plus this `discrepancy`."""
        noise = discrepancy.nugget * discrepancy.process.sigma.square()
        return cls(
            theta=discrepancy.theta,
            rho=rho + 0 * noise,
            variance=discrepancy.process.prior_std.square(),
            noise=noise,
            log_likelihood=discrepancy.log_likelihood,
        )

    def or_default(self, has_results: Tensor, variance: Tensor) -> "_Level":
        """Return this level where it `has_results` [...], and elsewhere ρ = 1 with this δ."""
        return self._replace(
            rho=self.rho.where(has_results, 1),
            variance=self.variance.where(has_results, variance),
            noise=self.noise * has_results,
        )


class _Hierarchy(NamedTuple):
    """The hyperparameters of the l levels that have been fitted so far."""

    terms: Terms
    optima: Tensor  # [..., l, v, p], as in `WarmStart`
    choice: Tensor  # [..., l]
    warp_choice: Tensor  # [...]
    evidence: Tensor  # [...], the penalised log-likelihood of the highest level, given the others

    @property
    def level_count(self) -> int:
        return self.choice.shape[-1]


class _RhoPrior(NamedTuple):
    """A normal prior on ρ [...], about the plain slope of one level on the one below.

    Attributes:
        variance: The ratio of the two levels' variances.
        is_estimated: False where the results are too few for that, and ρ is fixed at 1.
    """

    mean: Tensor
    variance: Tensor
    is_estimated: Tensor

    @classmethod
    def of(cls, lower_mean: Tensor, y: Tensor, count: Tensor) -> "_RhoPrior":
        """Return it for `count` [...] results `y` [..., r]. They and `lower_mean` are centred."""
        lower_squares = lower_mean.square().sum(-1)
        squares = y.square().sum(-1)
        both_vary = (lower_squares > 1e-20 * squares) & (squares > 0)
        is_estimated = (count >= _FEWEST_FOR_RHO) & both_vary
        return cls(
            mean=((lower_mean * y).sum(-1) / lower_squares).where(is_estimated, 1),
            variance=(squares / lower_squares).where(is_estimated, 0),
            is_estimated=is_estimated,
        )


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The fit of `data` that have `count` levels, which share one warp.

    Attributes:
        base: The kernel of each level's δ.
        fit_level: Fits the data of one level with no warp, from a warm start if there is one. Its
            last argument forces a full search.
        candidates: The warps to choose from, if there is to be one.
    """

    data: Observations
    count: int
    base: Kernel
    fit_level: Callable[[Observations, WarmStart | None, bool], FitRecord]
    candidates: WarpCandidates | None

    def model(self, start: WarmStart | None, suggested: list[Tensor]) -> FitRecord:
        """Return the model under the likeliest of the identity and the `suggested` warps [...].

        If none is suggested, it is under the warp of `start`.
        """
        if start is not None and start.optima.shape[:-2] != (*self._no_warp.shape, self.count):
            raise StartError("start must be a model fitted with the same levels, inputs and batch.")
        tried = [self._no_warp if suggested or start is None else self._allowed(start.warp_choice)]
        best = self._fit_in_turn(tried[0], start)
        for suggestion in suggested:
            warp_choice = self._allowed(suggestion)
            is_new = torch.stack([warp_choice != earlier for earlier in tried]).all(0)
            if is_new.any():
                tried.append(warp_choice)
                rival = self._fit_in_turn(warp_choice, start)
                best = _where(is_new & (rival.evidence > best.evidence), rival, best)
        return replace(
            self._joint_model(best, self.data),
            warp=self._warp(best.warp_choice),
            warp_choice=None if self.candidates is None else best.warp_choice,
        )

    def of_level(self, level: int) -> Observations:
        """Return the results of one `level`. An entry that has none gets one of another level."""
        data = self.data
        is_of_level = self._is_of_level[..., level, :]
        count = max(int(is_of_level.sum(-1).max()), 1)
        rows = (~is_of_level).byte().argsort(stable=True)[..., :count]
        used = is_of_level.gather(-1, rows)
        used[..., 0] = True
        observations = Observations.read(
            x=data.x.take_along_dim(rows[..., None], -2),
            y=data.y.gather(-1, rows),
            mask=used,
            noise=None if data.std is None else data.std.gather(-1, rows),
        )
        return observations.with_widths(data.widths)

    @cached_property
    def _is_of_level(self) -> Tensor:
        """[..., l, r], true for each level's results."""
        assert self.data.levels is not None
        levels = torch.arange(self.count, device=self.data.y.device)[:, None]
        return (self.data.levels[..., None, :] == levels) & self.data.used[..., None, :]

    @property
    def _no_warp(self) -> Tensor:
        """The index [...] of the identity among the candidates."""
        return torch.zeros_like(self.data.y[..., 0], dtype=torch.long)

    def _allowed(self, warp_choice: Tensor | None) -> Tensor:
        """`warp_choice` [...], or the identity where that warp does not suit these data."""
        if self.candidates is None or warp_choice is None:
            return self._no_warp
        penalty = self.candidates.penalty.gather(-1, warp_choice[..., None])[..., 0]
        return warp_choice * penalty.isfinite()

    def _warp(self, warp_choice: Tensor) -> Warp | None:
        return None if self.candidates is None else self.candidates.chosen(warp_choice)

    def _fit_in_turn(self, warp_choice: Tensor, start: WarmStart | None) -> _Hierarchy:
        """The hyperparameters of all the levels, from the coarsest up, under these warps [...]."""
        warp = self._warp(warp_choice)
        levels: list[_Level] = []
        optima: list[Tensor] = []
        choices: list[Tensor] = []
        hierarchy = None
        for index in range(self.count):
            data, log_jacobian = _warped(self.of_level(index), warp)
            # The first level has no σ² among its parameters, and is padded to match the others.
            is_padded = index == 0 and data.std is None
            warm = None
            if start is not None:
                earlier = start.optima[..., index, :, : -1 if is_padded else None]
                warm = WarmStart(earlier, start.choice[..., index])

            if hierarchy is None:
                model = self.fit_level(data, warm, False)
                level = _Level.of(model)
                scale = Samples.of(self.data, degree=0, warp=warp).scale[..., 0]
                default_variance = _EMPTY_FIRST_LEVEL * scale.square()
            else:
                model, level = self._fit_above(hierarchy, data, warm)
                variance_below = hierarchy.terms.loadings[..., -1, :].square().sum(-1)
                default_variance = _EMPTY_HIGHER_LEVEL * variance_below
            has_results = self._is_of_level[..., index, :].any(-1)
            levels.append(level.or_default(has_results, default_variance))
            optima.append(pad(model.optima, (0, int(is_padded))))
            choices.append(model.choice)

            axis = warp_choice.ndim  # the first after the batch's
            evidence = level.log_likelihood + log_jacobian - _WARP_PENALTY * (warp_choice > 0)
            hierarchy = _Hierarchy(
                terms=_stacked(levels, axis),
                optima=torch.stack(optima, axis),
                choice=torch.stack(choices, axis),
                warp_choice=warp_choice,
                evidence=evidence.nan_to_num(-math.inf),
            )
        assert hierarchy is not None
        return hierarchy

    def _fit_above(
        self, hierarchy: _Hierarchy, data: Observations, warm: WarmStart | None
    ) -> tuple[FitRecord, _Level]:
        """The model of the next level's δ, from its `data`; and that level.

        ρ is integrated out of the likelihood, and then set to its posterior mean.
        """
        lower_mean, lower_covariance = self._posterior_below(hierarchy, data)
        count = data.used.sum(-1)
        prior = _RhoPrior.of(lower_mean, _centred(data.y, data.used), count)

        # The errors of the lower level are scaled by ρ, and the error of ρ by the lower mean.
        weight = prior.is_estimated.to(prior.variance) / count
        rho_squared = prior.mean.square().lerp(prior.variance, weight)
        inherited = rho_squared[..., None, None] * lower_covariance
        inherited += (
            prior.variance[..., None, None] * lower_mean[..., None] * lower_mean[..., None, :]
        )
        inflation = 1 + LEAST_TO_FACTORISE * count[..., None].to(data.y)
        inherited.diagonal(dim1=-2, dim2=-1).mul_(inflation)
        residual = data._replace(y=data.y - prior.mean[..., None] * lower_mean, inherited=inherited)
        model = self.fit_level(residual, warm, True)

        if data.designs is not None:
            lower_mean = lower_mean.gather(-1, data.designs.first)
        projection = (model.exact.solution.weights[..., 0] * lower_mean).sum(-1)
        unit = model.variance * model.samples.scale[..., 0]
        linked = _Level.of(model, rho=prior.mean + prior.variance * projection / unit)

        # A useless level gets some ρ by chance, and its errors would then blur the one above.
        is_weak = prior.mean.square() < _LINKED_R2 * prior.variance
        is_doubtful = prior.is_estimated & (count > _FEWEST_FOR_RHO + 1) & is_weak
        if not is_doubtful.any():
            return model, linked
        alone = _Level.of(self.fit_level(data, None, True))
        is_better_alone = is_doubtful & (alone.log_likelihood > linked.log_likelihood)
        return model, _where(is_better_alone, alone, linked)

    def _posterior_below(self, hierarchy: _Hierarchy, data: Observations) -> tuple[Tensor, Tensor]:
        """The centred mean [..., r] and covariance of the `hierarchy`'s last level at the `data`.

        Both are zero for an entry that has no results in the `hierarchy`.
        """
        is_below = self._is_of_level[..., : hierarchy.level_count, :].any(-2)
        has_results = is_below.any(-1, keepdim=True)
        below = self.data._replace(used=is_below.where(has_results, self.data.used))
        lower = self._joint_model(hierarchy, below)
        mean = _centred(lower.process.predict_mean(data.x), data.used) * has_results
        covariance = lower.process.covariance(data.x) * has_results[..., None]
        rounding = LEAST_TO_FACTORISE * is_below.sum(-1) * lower.process.prior_std.square()
        covariance.diagonal(dim1=-2, dim2=-1).add_(rounding[..., None])
        return mean, covariance

    def _joint_model(self, hierarchy: _Hierarchy, data: Observations) -> FitRecord:
        """The latent model of all the levels of `hierarchy` together."""
        terms = hierarchy.terms
        count = hierarchy.level_count
        variance = terms.loadings.square().sum(-1)
        least_noise = LEAST_TO_FACTORISE * data.used.sum(-1, keepdim=True) * variance
        noise = terms.noise.maximum(least_noise)
        # The last level's variance and noise become σ² and the nugget, and the others shares.
        last_variance = variance[..., -1:]
        last_noise = noise[..., -1:]
        noise_share = noise / last_noise
        theta = terms._replace(variance=terms.variance / last_variance, noise=noise_share).packed()

        assert data.levels is not None
        levels = data.levels.clamp_max(count - 1)  # the results of higher levels are masked
        samples = Samples.of(
            data._replace(levels=levels).grouped(),
            degree=0,
            warp=self._warp(hierarchy.warp_choice),
            noise_share=noise_share.gather(-1, levels.long()),
            level_count=count,
        )
        family = Autoregressive(self.base, dim=data.x.shape[-1], parts=(self.base,) * count)
        return FitRecord.factorise(
            family=family.narrowed(theta),
            theta=theta,
            nugget=(last_noise / last_variance)[..., 0],
            samples=samples,
            optima=hierarchy.optima,
            choice=hierarchy.choice,
            variance=(last_variance / samples.scale.square())[..., 0],
        )


def _stacked(levels: list[_Level], axis: int) -> Terms:
    return Terms(
        theta=torch.stack([level.theta for level in levels], axis),
        rho=torch.stack([level.rho for level in levels], axis),
        variance=torch.stack([level.variance for level in levels], axis),
        noise=torch.stack([level.noise for level in levels], axis),
    )


def _where(condition: Tensor, chosen: T, otherwise: T) -> T:
    """`torch.where` by batch entry [...], for tensors or for named tuples of them."""
    first: Any = chosen
    second: Any = otherwise
    if isinstance(first, Tensor):
        trailing = (1,) * (first.ndim - condition.ndim)
        result: Any = first.where(condition.reshape((*condition.shape, *trailing)), second)
    else:
        pairs = zip(first, second, strict=True)
        result = type(first)(*(_where(condition, a, b) for a, b in pairs))
    return result


def _warped(data: Observations, warp: Warp | None) -> tuple[Observations, Tensor]:
    """`data` in latent units, and the log-Jacobian [...] of that."""
    if warp is None:
        return data, torch.zeros_like(data.y[..., 0])
    log_slope = warp.log_slope(data.y)
    noise_std = None if data.std is None else data.std * log_slope.exp()
    return data._replace(y=warp(data.y), std=noise_std), (log_slope * data.used).sum(-1)


def _centred(values: Tensor, used: Tensor) -> Tensor:
    """`values` [..., r] less their mean where they are `used`, and 0 elsewhere."""
    mean = (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)
    return (values - mean) * used
