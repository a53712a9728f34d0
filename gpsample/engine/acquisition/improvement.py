"""Criteria for optimisation (Sasena 2002, ch. 4).

Each takes the predicted `mean` and `std` [..., m] and the `best` value so far, which broadcasts.
They are written for minimisation: to maximise, the outputs arrive negated. Those that can underflow
are logarithms (Ament et al. 2023), and keep a gradient wherever the prediction has one.
"""

from collections.abc import Callable
from typing import TypeVar

from torch import Tensor

from gpsample.core import options
from gpsample.engine.acquisition import normal

Criterion = Callable[..., Tensor]
C = TypeVar("C", bound=Callable[..., object])


def logarithmic(criterion: C) -> C:
    """Mark a criterion as a logarithm, so that weighting by a probability adds its logarithm.

    It returns the same function, so it serves as a decorator.
    """
    criterion.logarithmic = True  # type: ignore[attr-defined]
    return criterion


def is_logarithmic(criterion: Criterion) -> bool:
    """Return whether `criterion` is marked as a logarithm, or is a partial of one that is."""
    return getattr(getattr(criterion, "func", criterion), "logarithmic", False)


@logarithmic
def log_poi(mean: Tensor, std: Tensor, best: Tensor, epsilon: float = 1e-3) -> Tensor:
    """Kushner's probability of improving by the share `epsilon` of the best value.

    It returns log P(Y < best − epsilon·|best|), in the shape of `mean`.
    """
    target = best - options.real(epsilon, "epsilon", least=0) * best.abs()
    return normal.log_cdf(normal.standardise(target - mean, std))


@logarithmic
def log_ei(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """The expected improvement E[max(0, best − Y)].

    It returns the logarithm, in the shape of `mean`. That stays finite, and keeps its gradient, far
    beyond where the improvement itself underflows.

    Examples:
        >>> mean = torch.tensor([0.2, 1.0, 50.0])
        >>> std = torch.tensor([0.1, 0.5, 0.5])
        >>> scores = gs.criteria.log_ei(mean, std, best=torch.tensor(0.3))  # [3]
        >>> most_promising = scores.argmax()
    """
    std = std.clamp_min(normal.LEAST_STD)
    return normal.log_excess((best - mean) / std) + std.log()


@logarithmic
def log_gei(mean: Tensor, std: Tensor, best: Tensor, g: float = 2) -> Tensor:
    """The generalised expected improvement E[max(0, best − Y)ᵍ]. A larger g explores more.

    It returns the logarithm, in the shape of `mean`.
    """
    options.real(g, "g", least=0)
    if g == 0:
        return log_wb1(mean, std, best)
    if g == 1:
        return log_ei(mean, std, best)
    z = normal.standardise(best - mean, std)
    return normal.log_partial_moment(z, g) + g * std.clamp_min(normal.LEAST_STD).log()


def lcb(mean: Tensor, std: Tensor, best: Tensor, b: float = 2) -> Tensor:
    """Cox and John's lower confidence bound ŷ − bσ, negated.

    It returns b·std − mean, in the shape of `mean`.
    """
    return options.real(b, "b") * std - mean


@logarithmic
def log_wb1(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """Watson and Barnes' first criterion: the probability of any improvement at all.

    It returns log P(Y < best), in the shape of `mean`.
    """
    return normal.log_cdf(normal.standardise(best - mean, std))


def wb2(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """Watson and Barnes' second criterion, EI − ŷ, which is more local than EI.

    It returns that difference, and not its logarithm, in the shape of `mean`.
    """
    return log_ei(mean, std, best).exp() - mean


def predicted_mean(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """The prediction itself: a purely local search.

    It returns −mean, so that larger is better.
    """
    return -mean


def variance(mean: Tensor, std: Tensor, best: Tensor) -> Tensor:
    """The prediction's variance: a purely global search.

    It returns std², in the shape of `std`.
    """
    return std.square()
