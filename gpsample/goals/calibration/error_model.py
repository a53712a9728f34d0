"""What a fit's residuals say of one output's errors: independent, correlated, or a discrepancy.

The errors are σ(n + τδ). The noise n is autoregressive, with a correlation ρ between neighbours.
The discrepancy δ is a Gaussian process along the axis (Kennedy and O'Hagan 2001). A fit absorbs
the part of the errors that its parameters can imitate, and that part is what moves them. So each
hypothesis on a grid is weighed by the part that is left (the restricted likelihood), and says how
large the absorbed part is likely to be.

The letters are N values, k directions that the fit absorbs, and h hypotheses.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.goals.calibration.measurements import Measurement
from gpsample_kernels import gls, likelihood, linalg
from gpsample_kernels.cholesky import half_log_det, nugget_cholesky
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import upload

FEWEST = 5  # values beyond the parameters, from which residuals can show a pattern
_PATTERN_ODDS = 5.0  # against independent noise, from which the intervals allow for more
_AMPLE = 60  # values beyond the parameters, from which even odds are enough

# A discrepancy is a mismatch if it has these odds against each kind of noise.
_ODDS_AGAINST_INDEPENDENT = 100.0
_ODDS_AGAINST_CORRELATED = 3.0

_KNOTS = 48  # that carry the discrepancy
_LENGTHSCALES = 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6  # of the discrepancy, as shares of the axis
_LOG10_SIZES = -0.5, 4.5, 21  # of τ: from, to, and how many
_PRIOR_OF_RHO = {0.0: 0.8, 0.6: 0.1, 0.9: 0.1}  # where there is a discrepancy too
_HIDDEN = 0.25  # of the square of a discrepancy that shows: what may hide in any one direction
_LOG_RANGE = 5.0  # of ln σ, over which its prior is uniform


class Arrangement(NamedTuple):
    """Where an output's values lie, in the order in which they were given.

    Attributes:
        places: [N], from 0 to 1 by their rank on the axis. Repeats of an experiment share them.
        steps: [N], from the value before: more than 1 after a gap, and infinite for a first value.
    """

    places: Tensor
    steps: Tensor

    @classmethod
    def of(cls, measurements: list[Measurement], device: torch.device) -> "Arrangement":
        """Return that of one output's `measurements`. An array runs along its last dimension."""
        places: list[NDArray[Any]] = []
        steps: list[NDArray[Any]] = []
        for measurement in measurements:
            known = np.atleast_1d(measurement.known)
            rows, columns = np.nonzero(known.reshape(-1, known.shape[-1]))
            axis = measurement.curve.axis
            places.append(columns if axis is None else axis[columns])
            is_first = np.diff(rows, prepend=-1) > 0
            steps.append(np.where(is_first, np.inf, np.diff(columns, prepend=0)))
        _, ranks = np.unique(np.concatenate(places), return_inverse=True)
        return cls(
            places=upload(torch.from_numpy(ranks / max(ranks.max(), 1)), device),
            steps=upload(torch.from_numpy(np.concatenate(steps)), device),
        )

    @property
    def length(self) -> int:
        """How many different places there are."""
        return len(self.places.unique())


@dataclass(frozen=True, eq=False)
class OutputErrors:
    """The kind of errors that one output's residuals show.

    Attributes:
        shaped: Whether they follow a shape that no noise would, correlated or not.
        discrepancy: Whether `absorbed` allows for a simulator that is wrong.
        correlation: Between the noise of neighbours, where `absorbed` allows for that; else 0.
        absorbed: [k, k], the expected square of the errors that the fit has absorbed. It is None
            where the errors are taken as independent noise.
    """

    shaped: bool = False
    discrepancy: bool = False
    correlation: float = 0.0
    absorbed: Tensor | None = None

    @classmethod
    def fit(
        cls,
        residuals: Tensor,
        tangent: Tensor,
        layout: Arrangement,
        stated: bool,
        discrepancy: bool | None,
    ) -> "OutputErrors":
        """Return the errors that the evidence for each hypothesis points to.

        Args:
            residuals: [N], orthogonal to the `tangent`.
            tangent: [N, k], an orthonormal basis of the changes that the parameters can make.
            stated: Whether σ was given, as 1. It may well be right, but is not relied on.
            discrepancy: Whether to allow for one; None to do so where the residuals suggest it.
        """
        fit = _Fit(torch.cat([tangent, residuals[:, None]], -1), layout, stated)
        independent = fit.under(rho=0.0)
        correlated = fit.under_correlated_noise()
        discrepant = fit.under_discrepancy()
        beats_independent = discrepant.beats(independent, _ODDS_AGAINST_INDEPENDENT)
        shaped = beats_independent and discrepant.beats(correlated, _ODDS_AGAINST_CORRELATED)

        if discrepancy is None:
            allowed = _mixture([correlated, discrepant])
        else:
            allowed = discrepant if discrepancy else correlated
        # Short noise looks like a pattern more often. About 97% of noise stays under these odds.
        dof = len(residuals) - tangent.shape[1]
        needed_odds = min(max(_AMPLE / dof, 1), _PATTERN_ODDS)
        if not discrepancy and allowed.evidence - independent.evidence < math.log(needed_odds):
            return cls(shaped)
        if discrepancy is None:
            discrepancy = discrepant.beats(correlated, odds=1)
        return cls(
            shaped=shaped,
            discrepancy=discrepancy,
            correlation=allowed.correlation.item(),
            absorbed=allowed.absorbed,
        )


class _Hypothesis(NamedTuple):
    """A hypothesis's log-`evidence`, and given it the expected ρ and `absorbed` square [k, k].

    With a leading dimension, it is h hypotheses.
    """

    evidence: Tensor
    correlation: Tensor
    absorbed: Tensor

    def beats(self, other: "_Hypothesis", odds: float) -> bool:
        return bool(self.evidence - other.evidence > math.log(odds))

    def averaged(self, prior: Tensor) -> "_Hypothesis":
        """The hypothesis that one of these h is right, which have the `prior` weights [h]."""
        evidence = self.evidence.nan_to_num(-math.inf) + (prior / prior.sum()).log()
        shares = evidence.softmax(0)
        return _Hypothesis(
            evidence=evidence.logsumexp(0),
            correlation=shares @ self.correlation,
            absorbed=(shares[:, None, None] * self.absorbed.nan_to_num(0, 0, 0)).sum(0),
        )


def _mixture(hypotheses: list[_Hypothesis], prior: list[float] | None = None) -> _Hypothesis:
    """The hypothesis that one of these is right. By default they are equally likely beforehand."""
    stacked = _Hypothesis(*(torch.stack(field) for field in zip(*hypotheses, strict=True)))
    return stacked.averaged(stacked.evidence.new_tensor(prior or [1.0] * len(hypotheses)))


@dataclass(frozen=True, eq=False)
class _Fit:
    """One output's fit, whose `columns` [N, k + 1] are the tangent and then the residuals."""

    columns: Tensor
    layout: Arrangement
    stated: bool

    def under_correlated_noise(self) -> _Hypothesis:
        """Noise whose correlation fades within a step at the least, or a few stretches at most."""
        fading_lengths = np.geomspace(0.7, max(self.layout.length / 4, 20), 14)
        return _mixture([self.under(rho) for rho in np.exp(-1 / fading_lengths).tolist()])

    def under_discrepancy(self) -> _Hypothesis:
        """A discrepancy of any lengthscale that the places can resolve."""
        shortest = min(2 / self.layout.length, 0.8)
        bases = [
            _matern_basis(self.layout.places, lengthscale)
            for lengthscale in _LENGTHSCALES
            if lengthscale >= shortest
        ]
        by_rho = [_mixture([self.under(rho, basis) for basis in bases]) for rho in _PRIOR_OF_RHO]
        return _mixture(by_rho, list(_PRIOR_OF_RHO.values()))

    def under(self, rho: float, basis: Tensor | None = None) -> _Hypothesis:
        """Noise of the correlation `rho`, with a discrepancy of any size in a `basis` [N, m].

        No matrix [N, N] is made. Autoregressive noise is whitened by one difference, and the
        discrepancy is of low rank.
        """
        decay = (rho**self.layout.steps)[:, None]
        innovation_std = (1 - decay.square()).sqrt()

        def whitened(values: Tensor) -> Tensor:
            return (values - decay * values.roll(1, 0)) / innovation_std

        white = whitened(self.columns)
        log_det = 2 * innovation_std.log().sum()[None]
        if basis is None:
            gram = (white.T @ white)[None]
        else:
            axes, singular, _ = torch.linalg.svd(whitened(basis), full_matrices=False)
            along = axes.T @ white
            across = white - axes @ along
            sizes = torch.logspace(*_LOG10_SIZES, dtype=white.dtype, device=white.device)
            variances = 1 + (sizes[:, None] * singular).square()
            log_det = log_det + variances.log().sum(-1)
            gram = across.T @ across + along.T / variances[:, None] @ along
        hypotheses = self._restricted(gram, log_det, rho, has_discrepancy=basis is not None)
        return hypotheses.averaged(torch.ones_like(hypotheses.evidence))

    def _restricted(
        self, gram: Tensor, log_det: Tensor, rho: float, has_discrepancy: bool
    ) -> _Hypothesis:
        """The h hypotheses with σ integrated out, and if it is `stated` h more with σ = 1.

        Args:
            gram: [h, k + 1, k + 1], of the `columns` under the inverse correlation.
            log_det: [h], of the correlation.
        """
        factor, shift = gls.solve_normal_equations(gram[:, :-1, :-1], gram[:, :-1, -1:])
        covariance = linalg.cholesky_inverse(factor)
        misfit = (gram[:, -1:, -1:] - gram[:, -1:, :-1] @ shift)[:, 0, 0].clamp_min(1e-300)
        restricted_half_log_det = log_det / 2 + half_log_det(factor)

        bias = shift @ shift.mT
        if has_discrepancy:
            # A real discrepancy may resemble the simulator's own slopes more than a stationary one
            # does, and no residual can show that part.
            shown = (self.columns[:, -1].square().sum() - misfit).relu()
            bias.diagonal(dim1=1, dim2=2).add_(_HIDDEN * shown[:, None])

        dof = len(self.columns) - covariance.shape[-1]
        normaliser = math.lgamma(dof / 2) - math.log(2 * _LOG_RANGE)
        evidence = normaliser + likelihood.profiled(
            (misfit / 2).log(), dof, restricted_half_log_det
        )
        absorbed = covariance * misfit[:, None, None] / (dof - 2) + bias
        if self.stated:
            evidence = torch.cat([evidence, -restricted_half_log_det - misfit / 2])
            absorbed = torch.cat([absorbed, covariance + bias])
        return _Hypothesis(evidence, torch.full_like(evidence, rho), absorbed)


def _matern_basis(places: Tensor, lengthscale: float) -> Tensor:
    """Φ [N, m], for which ΦΦᵀ is nearly the Matérn 5/2 correlation among the `places` (Nyström)."""
    knots = torch.linspace(0, 1, _KNOTS, dtype=places.dtype, device=places.device)

    def correlation(points: Tensor) -> Tensor:
        squared = ((knots[:, None] - points) / lengthscale).square()
        return matern52(squared, with_decay=False)[0]

    factor = nugget_cholesky(correlation(knots), 1e-11)
    return gls.whiten(factor, correlation(places)).T
