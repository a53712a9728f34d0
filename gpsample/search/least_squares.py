"""A calibration's runs as residuals, the fit of their model in one basin, and its posterior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.models.curves.shared import LOCAL, Kernel, SharedProcess
from gpsample.question import Choice, Space
from gpsample.question.derived import Scope
from gpsample.question.match import Match, Misfit
from gpsample.search.ascent import LOOK, Evaluation, Maxima, SearchBudget
from gpsample.search.discrete import maximise_within
from gpsample.search.scene import Scene
from gpsample_kernels import Stream, ensemble, marquardt, nearest_distance, take_rows
from gpsample_kernels.distances import nearest_better

WORTH = 0.2, 0.003, 0.03  # a gain in χ²: absolute, relative, and relative at a mismatch
GAP = 1e-9  # from every sample, for a point to be new
_CAUTION = 0.05  # the share of the model's variance that a step to its minimum counts as a loss
_APART = 0.1  # in RMS over the inputs, from any better run, for one to head a basin
_UNIFORM = 12.0  # the precision of the uniform prior on the cube
_OPEN = 2.0  # the precision of a normal that is nearly uniform once mirrored, wherever its mean is
_SERIAL = 0.5  # the correlation between neighbouring residuals, beyond which they are no noise
_EXACT = 1e-5  # of the measurements' size, under which residuals are of no account


def require_amounts(space: Space) -> None:
    """Refuse a parameter along which the residuals have no plain slope."""
    for name, entry in (pair for pair in space.inputs.items() if pair[1].width):
        if isinstance(entry, Choice) or entry.when:
            raise InputError(
                f"gs.Match needs parameters that are amounts, but {name!r} is a choice or depends "
                "on one; calibrate with each option in turn, and compare their misfits."
            )
        if getattr(entry, "periodic", False):
            raise InputError(
                f"An interval of {name!r} needs ends, so it cannot be periodic; give it plain "
                "bounds of one turn, with the likely fit near their middle."
            )


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """The `residuals` [b, n, N] of a scene's runs, in stds of the `noise` [b, 1, N] at the best."""

    scene: Scene
    misfit: Misfit
    residuals: Tensor
    noise: Tensor
    ranking: Tensor  # [b, n]: the misfit; infinite for a run that is no answer

    @classmethod
    def of(cls, scene: Scene) -> "LeastSquares":
        """Of a scene whose goal is a `Match`, and which has a result."""
        require_amounts(scene.rules.given)
        misfit, observed = cast(Match, scene.goal).misfit, scene.observed
        raw = misfit.residuals(Scope(observed.sources or {}))
        raw = raw.where(scene.y.isfinite()[..., None], math.nan)
        ranking = scene.loss.nan_to_num(math.inf, math.inf)
        best = take_rows(raw, ranking.argmin(-1, True)).nan_to_num(1)
        noise = misfit.noise(best, observed.x.shape[-1])
        return cls(scene, misfit, raw / noise, noise, ranking)

    @cached_property
    def best(self) -> "Basin":
        """That of the best run."""
        return self.basin(self.ranking.argmin(-1, True))

    def basin(self, row: Tensor, kernel: Kernel = LOCAL) -> "Basin":
        """The one around the run `row` [b, 1]."""
        return Basin(self, SharedProcess.fit(self.scene.observed.x, self.residuals, row, kernel))

    def heads(self, count: int) -> tuple[Tensor, Tensor]:
        """Rows [b, count] of the best runs that are far from any better; and which are truly so."""
        x = self.scene.observed.x
        apart = nearest_better(x, self.ranking) / math.sqrt(x.shape[-1])
        ranking = self.ranking.where((apart > _APART) & apart.isfinite(), math.inf)
        loss, rows = ranking.topk(min(count, x.shape[1]), largest=False)
        return rows.where(loss.isfinite(), self.ranking.argmin(-1, True)), loss.isfinite()

    @property
    def dof(self) -> int:
        """The measured values, less the parameters."""
        return self.residuals.shape[-1] - len(self.scene.rules.given.free)

    @cached_property
    def inflation(self) -> Tensor:
        """[b, 1], χ² over its degrees of freedom at the best fit, but at least 1."""
        return (self.best.chi2 / max(self.dof, 1)).clamp_min(1)

    @cached_property
    def too_large(self) -> Tensor:
        """[b, 1], true where noise as stated gives the best fit's χ² less than once in 1,000."""
        half = torch.full_like(chi2 := self.best.chi2, max(self.dof, 1) / 2)
        return torch.special.gammaincc(half, chi2 / 2) < 1e-3

    @cached_property
    def systematic(self) -> Tensor:
        """[b, 1], true where the best fit's residuals follow a shape, as noise would not."""
        residuals, count = self.best.residuals, self.residuals.shape[-1]
        products = (residuals[..., 1:] * residuals[..., :-1]).sum(-1)
        serial = products > max(_SERIAL, 3 / math.sqrt(count)) * self.best.chi2
        return serial & ((residuals * self.noise).norm(dim=-1) > _EXACT * self.misfit.size)

    @property
    def mismatched(self) -> Tensor:
        """[b, 1], true where noise does not explain the best fit's residuals."""
        return self.too_large | (self.systematic & bool(self.misfit.levels.size))

    @cached_property
    def descends(self) -> Tensor:
        """[b, 1], true where a run at the best fit is new, and worth more than any other."""
        best, (absolute, relative, mismatched) = self.best, WORTH
        least = (mismatched * best.chi2).where(
            self.mismatched, (relative * best.chi2).clamp_max(absolute)
        )
        # Under noise the run that looks best is a lucky one, so all count as the model has them.
        runs = best.expected(x := self.scene.observed.x).where(self.ranking.isfinite(), math.inf)
        gain = runs.amin(-1, keepdim=True) - best.expected(best.x)
        return (gain > least) & (nearest_distance(best.x, x) > GAP)

    def excess(self, x: Tensor) -> Tensor:
        """[b, m, c], positive where `x` breaks a constraint, or is expected to, or to fail."""
        scene, limits = self.scene, [self.scene.rules.cheap_excess(x)]
        if scene.rules.modelled:
            limits.append(scene.constraints.excess(scene.model.moments(x).mean))
        if scene.hazards is not None:
            limits.append(scene.danger(x)[..., None])
        return torch.cat(limits, -1)

    def search(
        self, score: Callable[[Tensor], Tensor], candidates: Tensor, budget: SearchBudget = LOOK
    ) -> Maxima:
        """The maxima of `score` among allowed points, from `candidates` [b, s, g, d]."""

        def evaluate(x: Tensor) -> Evaluation:
            return Evaluation(score(x), self.excess(x))

        return maximise_within(self.scene, evaluate, candidates, False, budget)

    @cached_property
    def tangent(self) -> Tensor | None:
        """The projector [b, d, d] along any equalities and held inputs."""
        if self.scene.rules.subspace is None:
            return None
        allowed = self.scene.allowed
        x = allowed.sample(32 + 4 * allowed.dim, self.scene.lasting.fork("tangent"))
        _, singular, axes = torch.linalg.svd(x - x[:, :1], full_matrices=False)
        return axes.mT * (singular > 1e-6)[:, None] @ axes

    @property
    def restricted(self) -> bool:
        """Whether anything but the bounds may keep a point from being run."""
        scene, rules = self.scene, self.scene.rules
        others = rules.cheap, rules.modelled, rules.subspace, scene.hazards
        return any(others) or rules.space.snaps or scene.allowed.size < math.inf


@dataclass(frozen=True, eq=False)
class Basin:
    """A `model` of the residuals around one run, and what it says of the parameters there."""

    runs: LeastSquares
    model: SharedProcess

    @cached_property
    def x(self) -> Tensor:
        """The best fit [b, 1, d] that can be reached from that run."""
        return take_rows(self.optima.x, self.optima.best())

    @cached_property
    def optima(self) -> Maxima:
        """That fit, and under constraints or on steps some other good points."""
        scene, start = self.runs.scene, self.model.centre.clamp(0, 1)
        x = self._descend(scene.rules.project(start), 0, _CAUTION, 10)
        if not self.runs.restricted:
            return Maxima(x, torch.zeros_like(x[..., 0]), torch.zeros_like(x[..., 0]))
        stream = scene.stream.fork("around")
        reach = (x - start).norm(dim=-1, keepdim=True).clamp_min(1e-3) / math.sqrt(x.shape[-1])
        near = start.lerp(x, stream.uniform(128, 1))
        near = near + reach * stream.fork("size").uniform(128, 1) * stream.fork("step").normal(
            *near.shape[1:]
        )
        anywhere = scene.allowed.sample(128, stream)
        near = scene.allowed.or_else(torch.cat([x, near[:, 1:].clamp(0, 1)], 1), anywhere)
        candidates = near.unflatten(1, (4, -1))
        return self.runs.search(
            lambda at: -self.expected(at).sqrt(), candidates, SearchBudget(25, 1e-6, False)
        )

    @cached_property
    def chi2(self) -> Tensor:
        """[b, 1], as predicted at `x`."""
        return self.model.moments(self.x)[0].square().sum(-1)

    @property
    def residuals(self) -> Tensor:
        """[b, 1, N], as predicted at `x`."""
        return self.model.moments(self.x)[0] @ self.model.vectors

    def expected(self, x: Tensor) -> Tensor:
        """The predicted χ² [b, m], with a little for the model's uncertainty."""
        mean, variance = self.model.moments(x)
        return mean.square().sum(-1) + _CAUTION * variance * self.model.total_variance

    def implausibility(self, x: Tensor, noise: Tensor) -> Tensor:
        """χ² [b, m] at `x`, for a `noise` variance [b, 1] to which the model's own is added."""
        return self._deviance(x, noise)[0]

    def deviance(self, x: Tensor, noise: Tensor) -> Tensor:
        """−2 ln L [b, m] less a constant: the `implausibility`, and that sum's log-determinant."""
        return torch.add(*self._deviance(x, noise))

    @cached_property
    def jacobian(self) -> Tensor:
        """[b, d, r], of the residuals at `x`, in the directions that the parameters can move."""
        found = self.model.linearised(self.x)[2][:, 0]
        return found if self.runs.tangent is None else self.runs.tangent @ found

    def precision(self, noise: Tensor, prior: float = _UNIFORM) -> tuple[Tensor, Tensor]:
        """The eigenvalues [b, 1, d] and axes [b, d, d] of JJᵀ/noise + prior, at `x`."""
        values, axes = torch.linalg.eigh((self.jacobian @ self.jacobian.mT).nan_to_num(0, 0, 0))
        return (values.clamp_min(0) / noise + prior)[:, None], axes

    def spread(self, count: int, noise: Tensor, stream: Stream) -> Tensor:
        """Points [b, count, d] from Laplace's approximation, bent back onto any curved valley."""
        (values, axes), (mean, variance) = self.precision(noise), self.model.by_component(self.x)
        unsure = 1 + variance.amax(-1) / noise
        stds = (values / unsure[..., None]).clamp_min(_OPEN).rsqrt()
        offsets = stream.normal(count, axes.shape[-1]) * stds @ axes.mT
        offsets = offsets if self.runs.tangent is None else offsets @ self.runs.tangent
        start = 1 - (1 - (self.x + offsets).abs() % 2).abs()  # mirrored into the cube
        bent = self._descend(start, mean + offsets @ self.jacobian, 0, 4)
        return self.runs.scene.rules.project(bent)

    def draws(self, count: int, steps: int, times: int, noise: Tensor, stream: Stream) -> Tensor:
        """Points [b, times·count, d] from the posterior, under an even prior where it is allowed.

        Markov chains start from the `spread`, and are read after every so many `steps`.
        """
        runs, rules = self.runs, self.runs.scene.rules

        def log_density(x: Tensor) -> Tensor:
            allowed, at = ((x >= 0) & (x <= 1)).all(-1), x
            if runs.restricted:
                at = rules.snap(x.clamp(0, 1))
                allowed &= (runs.excess(at) <= 0).all(-1) & rules.allows(at)
            return (-self.deviance(at, noise) / 2).nan_to_num(-math.inf).where(allowed, -math.inf)

        # Under tight constraints most may be lost, so some start next to the fit.
        bent = self.spread(count, noise, stream)
        states = [self.x.lerp(bent, 0.01).where(log_density(bent).isinf()[..., None], bent)]
        states[0] = self.x.where(log_density(states[0]).isinf()[..., None], states[0])
        for turn in range(times + 1):
            states.append(ensemble.walk(log_density, states[-1], steps, stream.fork(turn)))
        found = torch.cat(states[:1:-1], 1)
        return rules.snap(found) if runs.restricted else found

    def is_apart(self, other: "Basin") -> Tensor:
        """[b, 1], true where the `other`'s fit is not just this one again."""
        return nearest_distance(other.x, self.x) > _APART / 2 * math.sqrt(self.x.shape[-1])

    def _deviance(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.model.by_component(x)
        widened = 1 + variance / noise[..., None]
        return (mean.square() / widened).sum(-1) / noise, widened.log().sum(-1)

    def _descend(
        self, start: Tensor, target: Tensor | float, caution: float, rounds: int
    ) -> Tensor:
        """Towards the least ‖mean − target‖² + caution·variance, from each of `start` [b, m, d]."""
        weight = caution * self.model.total_variance
        aim = torch.zeros_like(self.model.level) + target

        def value(x: Tensor) -> Tensor:
            mean, variance = (
                own.unflatten(1, x.shape[1:3]) for own in self.model.moments(x.flatten(1, 2))
            )
            return (mean - aim[:, :, None]).square().sum(-1) + weight[..., None] * variance

        def linearised(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            mean, variance, slopes, rise = self.model.linearised(x)
            # The model's std is one more residual.
            std = (weight * variance).clamp_min(1e-300).sqrt()[..., None]
            residuals = torch.cat([mean - aim, std], -1)
            slopes = torch.cat([slopes, (weight[..., None] * rise / (2 * std))[..., None]], -1)
            return (
                residuals.square().sum(-1),
                (slopes @ residuals[..., None])[..., 0],
                slopes @ slopes.mT,
            )

        return marquardt.minimize(value, linearised, start, rounds, self.runs.tangent)
