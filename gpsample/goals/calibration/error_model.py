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

from gpsample.goals.calibration.goal import Measurement
from gpsample_kernels import linalg
from gpsample_kernels import radial_kernels as radial_kernels
from gpsample_kernels.transfers import upload

FEWEST = 5  # values beyond the parameters, from which residuals can show a pattern
_PATTERN = 5.0  # the odds against independent noise, from which the intervals allow for more
_AMPLE = 60  # values beyond the parameters, from which even odds are enough
_WRONG = 100.0, 3.0  # the odds against independent and against correlated noise, for a mismatch
_KNOTS = 48  # that carry the discrepancy
_LENGTHS = 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6  # of the discrepancy, as shares of the axis
_SIZES = -0.5, 4.5, 21  # log₁₀ τ: from, to, and how many
_BESIDE = {0.0: 0.8, 0.6: 0.1, 0.9: 0.1}  # the prior of ρ where there is a discrepancy too
_HIDDEN = 0.25  # of the square of a discrepancy that shows: what may hide in any one direction
_LOG_RANGE = 5.0  # of ln σ, over which its prior is even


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
        """Of one output's `measurements`. An array runs along its last dimension."""
        places: list[NDArray[Any]] = []
        steps: list[NDArray[Any]] = []
        for measurement in measurements:
            known = np.atleast_1d(measurement.known)
            rows, columns = np.nonzero(known.reshape(-1, known.shape[-1]))
            axis = measurement.curve.axis
            places.append(columns if axis is None else axis[columns])
            is_first = np.diff(rows, prepend=-1) > 0
            steps.append(np.where(is_first, np.inf, np.diff(columns, prepend=0)))
        ranks = np.unique(np.concatenate(places), return_inverse=True)[1]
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
    """The verdict on one output's residuals.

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
        """Weigh the hypotheses.

        Args:
            residuals: [N], orthogonal to the `tangent`.
            tangent: [N, k], an orthonormal basis of the changes that the parameters can make.
            stated: Whether σ was given, as 1. It may well be right, but is not relied on.
            discrepancy: Whether to allow for one; None to do so where the residuals suggest it.
        """
        columns = torch.cat([tangent, residuals[:, None]], -1)
        white = _weigh(columns, layout, stated, 0.0)
        correlated = _mixture([_weigh(columns, layout, stated, rho) for rho in _rhos(layout)])
        wrong = _with_discrepancy(columns, layout, stated)
        rivals = zip((white, correlated), _WRONG, strict=True)
        shaped = all(wrong.evidence - noise.evidence > math.log(odds) for noise, odds in rivals)

        if discrepancy is None:
            allowed = _mixture([correlated, wrong])
        else:
            allowed = wrong if discrepancy else correlated
        # Short noise looks like a pattern more often. About 97% of noise stays under these odds.
        needed = min(max(_AMPLE / (len(residuals) - tangent.shape[1]), 1), _PATTERN)
        if not discrepancy and allowed.evidence - white.evidence < math.log(needed):
            return cls(shaped)
        return cls(
            shaped=shaped,
            discrepancy=bool(wrong.evidence > correlated.evidence)
            if discrepancy is None
            else discrepancy,
            correlation=allowed.correlation.item(),
            absorbed=allowed.absorbed,
        )


class _Belief(NamedTuple):
    """A hypothesis's log-`evidence`, and given it the expected ρ and `absorbed` square [k, k]."""

    evidence: Tensor
    correlation: Tensor
    absorbed: Tensor


def _averaged(beliefs: _Belief, prior: Tensor) -> _Belief:
    """The belief that one of h `beliefs` is right, which have these `prior` weights [h]."""
    evidence = beliefs.evidence.nan_to_num(-math.inf) + (prior / prior.sum()).log()
    shares = evidence.softmax(0)
    absorbed = (shares[:, None, None] * beliefs.absorbed.nan_to_num(0, 0, 0)).sum(0)
    return _Belief(evidence.logsumexp(0), shares @ beliefs.correlation, absorbed)


def _mixture(beliefs: list[_Belief], prior: list[float] | None = None) -> _Belief:
    """The belief that one of these is right. By default they are equally likely beforehand."""
    stacked = _Belief(*map(torch.stack, zip(*beliefs, strict=True)))
    return _averaged(stacked, stacked.evidence.new_tensor(prior or [1.0] * len(beliefs)))


def _rhos(layout: Arrangement) -> list[float]:
    """Correlations that fade within about one step at the least, and a few stretches at most."""
    return np.exp(-1 / np.geomspace(0.7, max(layout.length / 4, 20), 14)).tolist()


def _with_discrepancy(columns: Tensor, layout: Arrangement, stated: bool) -> _Belief:
    """The belief that there is a discrepancy, of any length that the places can resolve."""
    lengths = [length for length in _LENGTHS if length >= min(2 / layout.length, 0.8)]
    bases = [_basis(layout.places, length) for length in lengths]
    beliefs = [
        _mixture([_weigh(columns, layout, stated, rho, basis) for basis in bases])
        for rho in _BESIDE
    ]
    return _mixture(beliefs, [*_BESIDE.values()])


def _basis(places: Tensor, length: float) -> Tensor:
    """Φ [N, m], for which ΦΦᵀ is nearly the Matérn 5/2 correlation among the `places`."""
    knots = torch.linspace(0, 1, _KNOTS, dtype=places.dtype, device=places.device)

    def correlation(points: Tensor) -> Tensor:
        squared = ((knots[:, None] - points) / length).square()
        return radial_kernels.matern52(squared, with_decay=False)[0]

    factor = torch.linalg.cholesky(correlation(knots) + torch.full_like(knots, 1e-11).diag())
    return linalg.solve_triangular(factor, correlation(places), upper=False).T


def _weigh(
    columns: Tensor, layout: Arrangement, stated: bool, rho: float, basis: Tensor | None = None
) -> _Belief:
    """The belief in noise of correlation `rho`, with a discrepancy of any size in any `basis`.

    The `columns` [N, k + 1] are the tangent and then the residuals.
    """
    decay = (rho**layout.steps)[:, None]
    fresh = (1 - decay.square()).sqrt()

    def whitened(values: Tensor) -> Tensor:
        return (values - decay * values.roll(1, 0)) / fresh

    total = columns[:, -1].square().sum()
    columns = whitened(columns)
    log_determinant = 2 * fresh.log().sum()[None]
    gram = (columns.T @ columns)[None]
    if basis is not None:
        axes, singular, _ = torch.linalg.svd(whitened(basis), full_matrices=False)
        along = axes.T @ columns
        across = columns - axes @ along
        sizes = torch.logspace(*_SIZES, dtype=columns.dtype, device=columns.device)
        variances = 1 + (sizes[:, None] * singular).square()
        log_determinant = log_determinant + variances.log().sum(-1)
        gram = across.T @ across + along.T / variances[:, None] @ along
    beliefs = _restricted(
        gram, log_determinant, len(columns), stated, rho, total if basis is not None else None
    )
    return _averaged(beliefs, torch.ones_like(beliefs.evidence))


def _restricted(
    gram: Tensor,
    log_determinant: Tensor,
    count: int,
    stated: bool,
    rho: float,
    total: Tensor | None,
) -> _Belief:
    """The beliefs [h] or [2h] with σ integrated out, and if it is `stated` with σ = 1 too.

    Args:
        gram: [h, k + 1, k + 1], of the tangent and the residuals, under the inverse correlation.
        log_determinant: [h], of the correlation of the `count` values.
        total: The residuals' plain sum of squares, where a discrepancy explains some of it.
    """
    factor = torch.linalg.cholesky_ex(gram[:, :-1, :-1]).L
    covariance = linalg.cholesky_inverse(factor)
    shift = covariance @ gram[:, :-1, -1:]
    squares = (gram[:, -1:, -1:] - gram[:, -1:, :-1] @ shift).clamp_min(1e-300)
    volume = -log_determinant / 2 - factor.diagonal(0, 1, 2).log().sum(-1)

    bias = shift @ shift.mT
    if total is not None:
        # A real discrepancy may resemble the simulator's own slopes more than a stationary one
        # does, and no residual can show that part.
        bias.diagonal(0, 1, 2).add_(_HIDDEN * (total - squares[:, 0]).relu())

    half = (count - covariance.shape[-1]) / 2
    constant = math.lgamma(half) - math.log(2 * _LOG_RANGE)
    evidence = volume + constant - half * (squares[:, 0, 0] / 2).log()
    absorbed = covariance * squares / (2 * half - 2) + bias
    if stated:
        evidence = torch.cat([evidence, volume - squares[:, 0, 0] / 2])
        absorbed = torch.cat([absorbed, covariance + bias])
    return _Belief(evidence, torch.full_like(evidence, rho), absorbed)
