"""Fitting the fidelities in turn, each given those below (Le Gratiet and Garnier 2014).

A level is ρ times the posterior of the one below, plus its own δ. That posterior's covariance is
kept in the likelihood, which is therefore exact whether or not the designs are nested.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from gpsample.engine.gp.data import LEAST_TO_FACTORISE, Data, Samples
from gpsample.engine.gp.kernels.autoregressive import Autoregressive, Terms
from gpsample.engine.gp.kernels.families import Kernel
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models import warps
from gpsample.engine.models.model import WarmStart
from gpsample.engine.models.surrogate import StartError

T = TypeVar("T")
_LINKED_R2 = 0.8  # the squared correlation of two levels from which they are surely linked
_WARP_PENALTY = 2.0  # the log-likelihood of the last level that a warp must gain
_FEWEST = 3  # results of a level, below which it is taken to differ from the one below by δ alone


class Chain(NamedTuple):
    """The hyperparameters of the levels so far. Variances are in latent units."""

    terms: Terms
    optima: Tensor  # [..., l, v, p]
    choice: Tensor  # [..., l]
    warp_choice: Tensor
    evidence: Tensor  # the log-likelihood of the highest level, given the others


class Level(NamedTuple):
    """One level's part in a `Chain`."""

    theta: Tensor
    rho: Tensor
    variance: Tensor
    noise: Tensor
    evidence: Tensor

    @classmethod
    def of(cls, model: KrigingModel, rho: Tensor | float = 0.0) -> "Level":
        """The level whose discrepancy δ has this `model`, and which scales the last by `rho`."""
        noise = model.nugget * model.process_std.square()
        variance = model.process.prior_std.square()
        return cls(model.theta, rho + 0 * noise, variance, noise, model.log_likelihood)


@dataclass(frozen=True, eq=False)
class LevelFit:
    """The fit of `data` with `count` levels, which share one warp.

    Attributes:
        fit_level: Fits the data of one level with no warp, from a start if there is one, and
            afresh if told to.
        candidates: The warps to choose from, if there is to be one.
    """

    data: Data
    count: int
    base: Kernel
    fit_level: Callable[[Data, WarmStart | None, bool], KrigingModel]
    candidates: warps.WarpOptions | None

    def model(self, start: WarmStart | None, suggested: list[Tensor]) -> KrigingModel:
        """The model under the likeliest of the `suggested` warps [...], or else under `start`'s."""
        if start is not None and start.optima.shape[:-2] != (*self._identity.shape, self.count):
            raise StartError("start must be a model fitted with the same levels, inputs and batch.")
        tried = [self._identity if suggested or start is None else self._usable(start.warp_choice)]
        best = self._chain(tried[0], start)
        for index in map(self._usable, suggested):
            if (new := torch.stack([index != other for other in tried]).all(0)).any():
                rival, tried = self._chain(index, start), [*tried, index]
                best = _unless(best, new & (rival.evidence > best.evidence), rival)
        model, index = self._joined(best, self.data), best.warp_choice
        return replace(model, warp=self._warp(index), warp_choice=self.candidates and index)

    def of_level(self, level: int) -> Data:
        """The rows of one level alone. An entry that has none gets one of another level."""
        own = self._rows[..., level, :]
        rows = (~own).byte().argsort(stable=True)[..., : max(int(own.sum(-1).max()), 1)]
        used, data = own.gather(-1, rows), self.data
        used[..., 0] = True
        x, std = data.x.take_along_dim(rows[..., None], -2), data.std
        std = None if std is None else std.gather(-1, rows)
        return Data.read(x, data.y.gather(-1, rows), used, std).with_widths(data.widths)

    @cached_property
    def _rows(self) -> Tensor:
        """[..., l, r], true for each level's rows."""
        assert self.data.levels is not None
        levels = torch.arange(self.count, device=self.data.y.device)[:, None]
        return (self.data.levels[..., None, :] == levels) & self.data.used[..., None, :]

    @property
    def _identity(self) -> Tensor:
        return torch.zeros_like(self.data.y[..., 0], dtype=torch.long)

    def _usable(self, index: Tensor | None) -> Tensor:
        if self.candidates is None or index is None:
            return self._identity
        return index * self.candidates.penalty.gather(-1, index[..., None])[..., 0].isfinite()

    def _warp(self, index: Tensor) -> warps.Warp | None:
        return self.candidates.warps.pick(index) if self.candidates and index.any() else None

    def _chain(self, index: Tensor, start: WarmStart | None) -> Chain:
        """Each level in turn, under the warps `index` [...]."""
        chain, warp, found = None, self._warp(index), list[tuple[Tensor, ...]]()
        for level in range(self.count):
            data, jacobian = _warped(self.of_level(level), warp)
            # The first level has no σ² among its parameters, and is padded to match the others.
            padded = level == 0 and data.std is None
            warm = None
            if start is not None:
                earlier = start.optima[..., level, :, : -1 if padded else None]
                warm = WarmStart(earlier, start.choice[..., level])
            present = self._rows[..., level, :].any(-1)
            if chain is None:
                own = Level.of(model := self.fit_level(data, warm, False))
                otherwise = 1e-12 * Samples.of(self.data, 0, warp).scale[..., 0].square()
            else:
                model, own = self._above(chain, data, warm)
                otherwise = 0.1 * chain.terms.loadings[..., -1, :].square().sum(-1)
            rho, variance = own.rho.where(present, 1), own.variance.where(present, otherwise)
            optima = torch.nn.functional.pad(model.optima, (0, int(padded)))
            found.append((own.theta, rho, variance, own.noise * present, optima, model.choice))
            *terms, optima, choice = (torch.stack(f, index.ndim) for f in zip(*found, strict=True))
            evidence = own.evidence + jacobian - _WARP_PENALTY * (index > 0)
            chain = Chain(Terms(*terms), optima, choice, index, evidence.nan_to_num(-math.inf))
        assert chain is not None
        return chain

    def _above(
        self, chain: Chain, data: Data, warm: WarmStart | None
    ) -> tuple[KrigingModel, Level]:
        """The model of the next level's δ, of which ρ is integrated out; and that level."""
        below = self._rows[..., : chain.choice.shape[-1], :].any(-2)
        known = below.any(-1, keepdim=True)
        lower = self._joined(chain, self.data._replace(used=below.where(known, self.data.used)))
        mean = _centred(lower.predict_mean(data.x), data.used) * known
        rounding = LEAST_TO_FACTORISE * below.sum(-1) * lower.process.prior_std.square()
        covariance = lower.covariance(data.x) * known[..., None]
        covariance.diagonal(dim1=-2, dim2=-1).add_(rounding[..., None])

        # The prior of ρ is about the plain slope, and as wide as the ratio of the two levels' stds.
        y, count = _centred(data.y, data.used), data.used.sum(-1)
        lower_ss, total = mean.square().sum(-1), y.square().sum(-1)
        told = (count >= _FEWEST) & (lower_ss > 1e-20 * total) & (total > 0)
        slope, width = (
            ((mean * y).sum(-1) / lower_ss).where(told, 1),
            (total / lower_ss).where(told, 0),
        )
        square = slope.square().lerp(width, told.to(width) / count)
        inherited = square[..., None, None] * covariance
        inherited += width[..., None, None] * mean[..., None] * mean[..., None, :]
        inherited.diagonal(dim1=-2, dim2=-1).mul_(1 + LEAST_TO_FACTORISE * count[..., None].to(y))
        rest = data._replace(y=data.y - slope[..., None] * mean, inherited=inherited)
        model = self.fit_level(rest, warm, True)
        mean = mean if data.designs is None else mean.gather(-1, data.designs.first)
        pull = (model.exact.solution.weights[..., 0] * mean).sum(-1)
        rho = slope + width * pull / (model.variance * model.samples.scale[..., 0])
        linked = Level.of(model, rho)

        # A useless level gets some ρ by chance, and its errors would then blur the one above.
        weak = told & (count > _FEWEST + 1) & (slope.square() < _LINKED_R2 * width)
        if not weak.any():
            return model, linked
        alone = Level.of(self.fit_level(data, None, True))
        return model, _unless(linked, weak & (alone.evidence > linked.evidence), alone)

    def _joined(self, chain: Chain, data: Data) -> KrigingModel:
        """The latent model of all the levels of `chain` together."""
        terms, count = chain.terms, chain.choice.shape[-1]
        total = terms.loadings.square().sum(-1)
        noise = terms.noise.maximum(LEAST_TO_FACTORISE * data.used.sum(-1, keepdim=True) * total)
        unit, last = total[..., -1:], noise[..., -1:]
        theta = terms._replace(variance=terms.variance / unit, noise=noise / last).packed()
        assert data.levels is not None
        data = data._replace(levels=(levels := data.levels.clamp_max(count - 1)))
        share = (noise / last).gather(-1, levels.long())
        samples = Samples.of(data.regrouped(), 0, self._warp(chain.warp_choice), share, count)
        family = Autoregressive(self.base, data.x.shape[-1], (self.base,) * count).narrowed(theta)
        nugget, variance = (last / unit)[..., 0], (unit / samples.scale.square())[..., 0]
        searched = chain.optima, chain.choice
        return KrigingModel.factorise(family, theta, nugget, samples, *searched, variance)


def _unless(ours: T, condition: Tensor, theirs: T) -> T:
    """`ours`, but `theirs` for the entries where `condition` [...] holds, through named tuples."""
    one: Any = ours
    if not isinstance(one, Tensor):
        return type(one)(*(_unless(a, condition, b) for a, b in zip(one, theirs, strict=True)))  # type: ignore[call-overload]
    return one.where(~condition[(..., *[None] * (one.ndim - condition.ndim))], theirs)  # type: ignore[return-value,call-overload,unused-ignore]


def _warped(data: Data, warp: warps.Warp | None) -> tuple[Data, Tensor]:
    """`data` in latent units, and the log-Jacobian [...] of that."""
    if warp is None:
        return data, torch.zeros_like(data.y[..., 0])
    log_slope = warp.log_slope(data.y)
    std = None if data.std is None else data.std * log_slope.exp()
    return data._replace(y=warp(data.y), std=std), (log_slope * data.used).sum(-1)


def _centred(values: Tensor, used: Tensor) -> Tensor:
    return (values - (values * used).sum(-1, keepdim=True) / used.sum(-1, keepdim=True)) * used
