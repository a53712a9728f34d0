"""The model of a calibration's residuals around one run, and its best fit there.

The letters are b seeds, m points, d parameters, N measured values and r components of those.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.goals.calibration.branch import Branch
from gpsample.goals.calibration.change_kernels import LOCAL, ChangeKernel
from gpsample.goals.calibration.descent import Descent
from gpsample.goals.calibration.least_squares import BASIN_GAP, LeastSquares
from gpsample.goals.calibration.shared_process import SharedProcess
from gpsample_kernels import Stream, nearest_distance, take_rows

UNDETERMINED = 0.25  # of the range: the std by the data alone, from which a direction is open
_MIXED = 0.005  # the squared share of a second parameter in it, from which it is a ridge
_CAUTION = 0.05  # the share of the model's variance that a step to its minimum counts as a loss
_UNIFORM_PRECISION = 12.0  # that of the uniform prior on the cube
_LEAST_PRECISION = 2.0  # of a normal that is nearly uniform once mirrored, wherever its mean is

# The search for a best fit under constraints.
_CANDIDATES = 128
_STARTS = 4
_BUDGET = SearchBudget(rounds=25, tolerance=1e-6, race=False)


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

    @classmethod
    def around(cls, runs: LeastSquares, row: Tensor, kernel: ChangeKernel = LOCAL) -> "Basin":
        """Return the basin of the run `row` [b, 1]. A local model is of that run's branch alone."""
        x = runs.scene.observed.x
        residuals = runs.residuals
        branch = Branch.around(x, residuals, row) if kernel is LOCAL else None
        if branch is not None:
            residuals = residuals.where(branch.holds[..., None], math.nan)
        return cls(runs, SharedProcess.fit(x, residuals, row, kernel), branch)

    @cached_property
    def x(self) -> Tensor:
        """The best fit [b, 1, d] that can be reached from the basin's run."""
        start = self.model.centre.clamp(0, 1)
        target = torch.zeros_like(self.model.level)
        descent = Descent(self.model, self.runs.tangent, target, caution=_CAUTION)
        x = descent.run(self.runs.scene.rules.project(start), rounds=10)
        is_on_branch = self.branch is None or (self.branch.score(x) > 0).all()
        if is_on_branch and not self.runs.restricted:
            return x
        return self._constrained_fit(start, x)

    @cached_property
    def chi2(self) -> Tensor:
        """χ² [b, 1], as predicted at the best fit."""
        return self._components.square().sum(-1)

    @property
    def residuals(self) -> Tensor:
        """The residuals [b, 1, N], as predicted at the best fit."""
        return self._components @ self.model.vectors

    @cached_property
    def jacobian(self) -> Tensor:
        """The slopes [b, d, r] at the best fit, in the directions that the parameters can move."""
        slopes = self.model.linearised(self.x).mean_slopes[:, 0]
        return slopes if self.runs.tangent is None else self.runs.tangent @ slopes

    def expected(self, x: Tensor) -> Tensor:
        """Return the predicted χ² [b, m] at `x`, with a little for the model's uncertainty."""
        mean, variance = self.model.moments(x)
        return mean.square().sum(-1) + _CAUTION * variance * self.model.total_variance

    def weighted(self, components: Tensor) -> Tensor:
        """Return the `components` [b, m, r] of residuals or their slopes, times the `weights`."""
        return components if self.weights is None else components @ self.weights

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance [b, m, r] of the weighted components at `x`."""
        mean, variance = self.model.by_component(x)
        if self.weights is not None:
            variance = variance @ self.weights.square()
        return self.weighted(mean), variance

    def implausibility(self, x: Tensor, noise: Tensor) -> Tensor:
        """Return χ² [b, m] at `x`, for a `noise` variance [b, 1] plus that of the model."""
        chi2, _ = self._chi2_and_widening(x, noise)
        return chi2

    def deviance(self, x: Tensor, noise: Tensor) -> Tensor:
        """Return −2 ln L [b, m] less a constant: the `implausibility` and its log-determinant."""
        chi2, widening = self._chi2_and_widening(x, noise)
        return chi2 + widening.log().sum(-1) - 2 * self.log_on_branch(x)

    def log_on_branch(self, x: Tensor) -> Tensor:
        """Return the log-probability [b, m] that no jump lies between `x` and the model's runs."""
        if self.branch is None:
            return torch.zeros_like(x[..., 0])
        return torch.special.log_ndtr(self.branch.score(x))

    def precision(self, noise: Tensor, prior: float = _UNIFORM_PRECISION) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues [b, 1, d] and axes [b, d, d] of JJᵀ/noise + prior at the fit."""
        slopes = self.weighted(self.jacobian)
        values, axes = torch.linalg.eigh((slopes @ slopes.mT).nan_to_num(0, 0, 0))
        return (values.clamp_min(0) / noise + prior)[:, None], axes

    def determined(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Return the weighted components that the data pin, and whether they leave a ridge [b, 1].

        Those are rows [b, d, r], which are orthonormal but for a row of zeros for each direction
        that the data leave open. A ridge is such a direction in which parameters make up for each
        other. One that merely has no effect makes none.
        """
        values, axes = self.precision(noise, prior=0)
        is_pinned = values > UNDETERMINED**-2
        lengths = (values * noise[..., None]).sqrt().where(is_pinned, math.inf)
        pinned = (axes / lengths).mT @ self.weighted(self.jacobian).nan_to_num(0, 0, 0)

        tangent = self.runs.tangent
        free_share = 1 if tangent is None else tangent.diagonal(dim1=1, dim2=2)
        open_share = free_share - (axes.square() * is_pinned).sum(-1)
        # This is 0 for a parameter that is wholly open or wholly pinned.
        mixing = open_share * (free_share - open_share)
        return pinned, mixing.amax(-1, keepdim=True) > _MIXED

    @property
    def is_ridge(self) -> Tensor:
        """Whether [b, 1] the data leave a ridge, at the noise as stated or fitted."""
        return self._determined[1]

    def spread(self, count: int, noise: Tensor, stream: Stream) -> Tensor:
        """Return points [b, count, d] from Laplace's approximation, bent to follow the residuals.

        Each moves to where the model has the residuals that its linearisation has at that point.
        """
        values, axes = self.precision(noise)
        _, variance = self.predict(self.x)
        widening = 1 + variance.amax(-1) / noise
        stds = (values / widening[..., None]).clamp_min(_LEAST_PRECISION).rsqrt()
        offsets = stream.normal(count, axes.shape[-1]) * stds @ axes.mT
        if self.runs.tangent is not None:
            offsets = offsets @ self.runs.tangent

        target = self._components + offsets @ self.jacobian
        descent = Descent(self.model, self.runs.tangent, target)
        start = _mirrored(self.x + offsets)
        pinned, is_ridge = self._determined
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
        """Return whether [b, 1] the `other`'s fit is not just this one again."""
        return nearest_distance(other.x, self.x) > BASIN_GAP / 2 * math.sqrt(self.x.shape[-1])

    @cached_property
    def _components(self) -> Tensor:
        """The residuals' components [b, 1, r] at the best fit."""
        mean, _ = self.model.moments(self.x)
        return mean

    @cached_property
    def _determined(self) -> tuple[Tensor, Tensor]:
        return self.determined(torch.ones_like(self.chi2))

    def _constrained_fit(self, start: Tensor, free_fit: Tensor) -> Tensor:
        """The best allowed fit [b, 1, d], from candidates around the way to the unconstrained."""
        scene = self.runs.scene
        stream = scene.stream.fork("around")
        dim = start.shape[-1]
        reach = (free_fit - start).norm(dim=-1, keepdim=True).clamp_min(1e-3) / math.sqrt(dim)
        sizes = reach * stream.fork("size").uniform(_CANDIDATES, 1)
        on_the_way = start.lerp(free_fit, stream.uniform(_CANDIDATES, 1))
        near = on_the_way + sizes * stream.fork("step").normal(_CANDIDATES, dim)
        near = torch.cat([free_fit, near[:, 1:].clamp(0, 1)], 1)
        candidates = scene.allowed.or_else(near, scene.allowed.sample(_CANDIDATES, stream))
        maxima = self.runs.search(
            lambda x: -self.expected(x).sqrt(),
            candidates.unflatten(1, (_STARTS, -1)),
            budget=_BUDGET,
            branch=self.branch,
        )
        return take_rows(maxima.x, maxima.best())

    def _chi2_and_widening(self, x: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """χ² [b, m], and the factor [b, m, r] by which the model's variance widens the noise's."""
        mean, variance = self.predict(x)
        widening = 1 + variance / noise[..., None]
        return (mean.square() / widening).sum(-1) / noise, widening


def _mirrored(x: Tensor) -> Tensor:
    """The points `x`, reflected into the unit cube."""
    return 1 - (1 - x.abs() % 2).abs()
