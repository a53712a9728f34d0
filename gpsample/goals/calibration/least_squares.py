"""A calibration's runs as residuals, and the fit of their model in one basin."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from gpsample.core import InputError
from gpsample.engine.optimize.ascent import LOOK, Evaluation, Maxima, SearchBudget
from gpsample.engine.search.scene import Scene
from gpsample.goals.calibration.branch import Branch
from gpsample.goals.calibration.descent import Descent
from gpsample.goals.calibration.goal import Match, Misfit
from gpsample.goals.calibration.residual_scale import ResidualScale
from gpsample.goals.calibration.shared_process import LOCAL, ChangeKernel, SharedProcess
from gpsample.outputs.scope import Scope
from gpsample.space.inputs import Choice
from gpsample.space.rules import SpaceRules, space_rules
from gpsample.space.space import Space
from gpsample_kernels import Stream, nearest_distance, take_rows
from gpsample_kernels.distances import nearest_better

WORTH = 0.2, 0.003, 0.03  # a gain in χ²: absolute, relative, and relative at a mismatch
_ON_RIDGE = 5.0  # times as much must be gained there
GAP = 1e-9  # from every sample, for a point to be new
_CAUTION = 0.05  # the share of the model's variance that a step to its minimum counts as a loss
_APART = 0.1  # in RMS over the inputs, from any better run, for one to head a basin
_UNIFORM = 12.0  # the precision of the uniform prior on the cube
_OPEN = 2.0  # the precision of a normal that is nearly uniform once mirrored, wherever its mean is
UNDETERMINED = 0.25  # of the range: the std by the data alone, from which a direction is open
_MIXED = 0.005  # the squared share of a second parameter in it, from which it is a ridge
_SERIAL = 0.5  # the correlation between neighbouring residuals, beyond which they are no noise
EXACT = 1e-5  # of the measurements' size, under which residuals are of no account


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
    scale: ResidualScale
    residuals: Tensor
    noise: Tensor
    ranking: Tensor  # [b, n]: the misfit; infinite for a run that is no answer

    @classmethod
    def of(cls, scene: Scene) -> "LeastSquares":
        """Of a scene whose goal is a `Match`, and which has a result."""
        require_amounts(space_rules(scene.rules).given)
        misfit, observed = cast(Match, scene.goal).misfit, scene.observed
        simulated = misfit.simulated(Scope(observed.sources or {}))
        simulated = simulated.where(scene.y.isfinite()[..., None], math.nan)
        ranking = scene.loss.nan_to_num(math.inf, math.inf)
        scale = ResidualScale.of(misfit, simulated, ranking.argmin(-1, True))
        raw = scale.residuals(simulated)
        best = take_rows(raw, ranking.argmin(-1, True)).nan_to_num(1)
        noise = misfit.noise(best, observed.x.shape[-1])
        return cls(scene, misfit, scale, raw / noise, noise, ranking)

    @cached_property
    def best(self) -> "Basin":
        """That of the best run."""
        return self.basin(self.ranking.argmin(-1, True))

    def basin(self, row: Tensor, kernel: ChangeKernel = LOCAL) -> "Basin":
        """The one around the run `row` [b, 1]. A local model is of that run's branch alone."""
        x, residuals = self.scene.observed.x, self.residuals
        branch = Branch.around(x, residuals, row) if kernel is LOCAL else None
        if branch is not None:
            residuals = residuals.where(branch.holds[..., None], math.nan)
        return Basin(self, SharedProcess.fit(x, residuals, row, kernel), branch)

    def heads(self, count: int) -> tuple[Tensor, Tensor]:
        """Rows [b, count] of the best runs that are far from any better; and which are truly so."""
        x = self.scene.observed.x
        apart = nearest_better(x, self.ranking) / math.sqrt(x.shape[-1])
        ranking = self.ranking.where((apart > _APART) & apart.isfinite(), math.inf)
        loss, rows = ranking.topk(min(count, x.shape[1]), largest=False)
        return rows.where(loss.isfinite(), self.ranking.argmin(-1, True)), loss.isfinite()

    @property
    def rules(self) -> SpaceRules:
        """The scene's, with the parameters' space."""
        return space_rules(self.scene.rules)

    @property
    def dof(self) -> int:
        """The measured values, less the parameters."""
        return self.residuals.shape[-1] - len(self.rules.given.free)

    @cached_property
    def inflation(self) -> Tensor:
        """[b, 1], χ² over its degrees of freedom at the best fit, but at least 1."""
        return (self.best.chi2 / max(self.dof, 1)).clamp_min(1)

    def too_large_for(self, share: float) -> Tensor:
        """[b, 1], true where noise as stated gives the best fit's χ² less than once in 1,000.

        Correlated values scatter χ² as only a `share` of that many independent ones would.
        """
        chi2 = share * self.best.chi2
        dof = torch.full_like(chi2, share * max(self.dof, 1))
        return torch.special.gammaincc(dof / 2, chi2 / 2) < 1e-3

    @cached_property
    def systematic(self) -> Tensor:
        """[b, 1], true where the best fit's residuals follow a shape, as noise would not."""
        residuals, count = self.best.residuals, self.residuals.shape[-1]
        products = (residuals[..., 1:] * residuals[..., :-1]).sum(-1)
        serial = products > max(_SERIAL, 3 / math.sqrt(count)) * self.best.chi2
        return serial & ((residuals * self.noise).norm(dim=-1) > EXACT * self.misfit.size)

    @cached_property
    def mismatched(self) -> Tensor:
        """[b, 1], true where independent noise does not explain the best fit's residuals."""
        return self.too_large_for(1) | (self.systematic & bool(self.misfit.levels.size))

    @cached_property
    def descends(self) -> Tensor:
        """[b, 1], true where a run at the best fit is new, and worth more than any other."""
        best, (absolute, relative, mismatched) = self.best, WORTH
        least = (mismatched * best.chi2).where(
            self.mismatched, (relative * best.chi2).clamp_max(absolute)
        )
        # Along a ridge the model's errors look like gains, and would keep the runs in one spot.
        least = (_ON_RIDGE * least).where(best.ridge[1] & ~self.mismatched, least)
        # Under noise the run that looks best is a lucky one, so all count as the model has them.
        runs = best.expected(x := self.scene.observed.x).where(self.ranking.isfinite(), math.inf)
        if best.branch is not None:
            runs = runs.where(best.branch.holds, math.inf)
        gain = runs.amin(-1, keepdim=True) - best.expected(best.x)
        return (gain > least) & (nearest_distance(best.x, x) > GAP)

    def excess(self, x: Tensor) -> Tensor:
        """[b, m, c], positive where `x` breaks a constraint, or is expected to, or to fail."""
        scene, limits = self.scene, [self.scene.rules.cheap_excess(x)]
        if scene.rules.modelled:
            limits.append(scene.constraints.excess(scene.model.moments(x).mean))
        if scene.failure_classifier is not None:
            limits.append(scene.failure_excess(x)[..., None])
        return torch.cat(limits, -1)

    def search(
        self,
        score: Callable[[Tensor], Tensor],
        candidates: Tensor,
        budget: SearchBudget = LOOK,
        branch: Branch | None = None,
    ) -> Maxima:
        """The allowed maxima of `score` on any `branch`, from `candidates` [b, s, g, d]."""

        def evaluate(x: Tensor) -> Evaluation:
            excess = self.excess(x)
            if branch is not None:
                excess = torch.cat([excess, -branch.score(x)[..., None]], -1)
            return Evaluation(score(x), excess)

        return self.scene.maximise(evaluate, candidates, budget)

    @cached_property
    def tangent(self) -> Tensor | None:
        """The projector [b, d, d] along any equalities and held inputs."""
        if not self.rules.projects:
            return None
        allowed = self.scene.allowed
        x = allowed.sample(32 + 4 * allowed.dim, self.scene.lasting.fork("tangent"))
        _, singular, axes = torch.linalg.svd(x - x[:, :1], full_matrices=False)
        return axes.mT * (singular > 1e-6)[:, None] @ axes

    @property
    def restricted(self) -> bool:
        """Whether anything but the bounds may keep a point from being run."""
        scene = self.scene
        outputs_restrict = bool(self.rules.modelled) or scene.failure_classifier is not None
        return outputs_restrict or not scene.allowed.is_whole_cube or scene.allowed.size < math.inf


@dataclass(frozen=True, eq=False)
class Basin:
    """A `model` of the residuals around one run, and what it says of the parameters there.

    Attributes:
        branch: Where the model holds, if the simulated values jump.
        weights: [b, r, r], which make the errors of the model's components independent and alike,
            if they are not. They shape the posterior, and leave the fit where it is.
    """

    runs: LeastSquares
    model: SharedProcess
    branch: Branch | None = None
    weights: Tensor | None = None

    @cached_property
    def x(self) -> Tensor:
        """The best fit [b, 1, d] that can be reached from that run."""
        return take_rows(self.optima.x, self.optima.best())

    @cached_property
    def optima(self) -> Maxima:
        """That fit, and under constraints or on steps some other good points."""
        scene, start = self.runs.scene, self.model.centre.clamp(0, 1)
        zero = torch.zeros_like(self.model.level)
        descent = Descent(self.model, self.runs.tangent, zero, _CAUTION)
        x = descent.run(scene.rules.project(start), rounds=10)
        is_inside = self.branch is None or (self.branch.score(x) > 0).all()
        if is_inside and not self.runs.restricted:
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
        budget = SearchBudget(25, 1e-6, False)
        return self.runs.search(
            lambda at: -self.expected(at).sqrt(), candidates, budget, self.branch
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

    def weighted(self, components: Tensor) -> Tensor:
        """The `components` [b, m, r] of residuals or of their slopes, times the `weights`."""
        return components if self.weights is None else components @ self.weights

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance [b, m, r] of the weighted components at `x`."""
        mean, variance = self.model.by_component(x)
        if self.weights is not None:
            variance = variance @ self.weights.square()
        return self.weighted(mean), variance

    def implausibility(self, x: Tensor, noise: Tensor) -> Tensor:
        """χ² [b, m] at `x`, for a `noise` variance [b, 1] to which the model's own is added."""
        return self._deviance(x, noise)[0]

    def deviance(self, x: Tensor, noise: Tensor) -> Tensor:
        """−2 ln L [b, m] less a constant: the `implausibility`, and that sum's log-determinant."""
        return torch.add(*self._deviance(x, noise)) - 2 * self.log_on_branch(x)

    def log_on_branch(self, x: Tensor) -> Tensor:
        """The log-probability [b, m] that no jump lies between `x` and the model's runs."""
        if self.branch is None:
            return torch.zeros_like(x[..., 0])
        return torch.special.log_ndtr(self.branch.score(x))

    @cached_property
    def jacobian(self) -> Tensor:
        """[b, d, r], of the residuals at `x`, in the directions that the parameters can move."""
        found = self.model.linearised(self.x)[2][:, 0]
        return found if self.runs.tangent is None else self.runs.tangent @ found

    def precision(self, noise: Tensor, prior: float = _UNIFORM) -> tuple[Tensor, Tensor]:
        """The eigenvalues [b, 1, d] and axes [b, d, d] of JJᵀ/noise + prior, at `x`."""
        slopes = self.weighted(self.jacobian)
        values, axes = torch.linalg.eigh((slopes @ slopes.mT).nan_to_num(0, 0, 0))
        return (values.clamp_min(0) / noise + prior)[:, None], axes

    def determined(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted components that the data pin, and whether they leave a ridge [b, 1].

        Those are rows [b, d, r], which are orthonormal but for a row of zeros for each direction
        that the data leave open. A ridge is such a direction in which parameters make up for each
        other. One that merely has no effect makes none.
        """
        values, axes = self.precision(noise, prior=0)
        pinned = values > UNDETERMINED**-2
        lengths = (values * noise[..., None]).sqrt().where(pinned, math.inf)
        rows = (axes / lengths).mT @ self.weighted(self.jacobian).nan_to_num(0, 0, 0)
        tangent = self.runs.tangent
        free = 1 if tangent is None else tangent.diagonal(0, 1, 2)
        open_share = free - (axes.square() * pinned).sum(-1)
        return rows, (open_share * (free - open_share)).amax(-1, True) > _MIXED

    @cached_property
    def ridge(self) -> tuple[Tensor, Tensor]:
        """What is `determined` at the noise as stated or fitted."""
        return self.determined(torch.ones_like(self.chi2))

    def spread(self, count: int, noise: Tensor, stream: Stream) -> Tensor:
        """Points [b, count, d] from Laplace's approximation, bent back onto any curved valley."""
        (values, axes), variance = self.precision(noise), self.predict(self.x)[1]
        unsure = 1 + variance.amax(-1) / noise
        stds = (values / unsure[..., None]).clamp_min(_OPEN).rsqrt()
        offsets = stream.normal(count, axes.shape[-1]) * stds @ axes.mT
        offsets = offsets if self.runs.tangent is None else offsets @ self.runs.tangent
        target = self.model.moments(self.x)[0] + offsets @ self.jacobian
        descent = Descent(self.model, self.runs.tangent, target)
        start = _mirrored(self.x + offsets)
        pinned, is_ridge = self.ridge
        if is_ridge.any():
            # The components that the data do not pin change along a ridge only by the model's
            # error, so a descent on them would lead back to the runs.
            identity = torch.ones_like(pinned[:, 0]).diag_embed()
            projector = (pinned.mT @ pinned).where(is_ridge[..., None], identity)
            descent = replace(descent, projector=projector)
            # A second stride goes round a bend, which no straight one from the fit does.
            farther = _mirrored(descent.run(start, rounds=2) + offsets)
            start = farther.where(is_ridge[..., None], start)
        return self.runs.scene.rules.project(descent.run(start, rounds=4))

    def is_apart(self, other: "Basin") -> Tensor:
        """[b, 1], true where the `other`'s fit is not just this one again."""
        return nearest_distance(other.x, self.x) > _APART / 2 * math.sqrt(self.x.shape[-1])

    def _deviance(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.predict(x)
        widened = 1 + variance / noise[..., None]
        return (mean.square() / widened).sum(-1) / noise, widened.log().sum(-1)


def _mirrored(x: Tensor) -> Tensor:
    """The points `x`, reflected into the unit cube."""
    return 1 - (1 - x.abs() % 2).abs()
