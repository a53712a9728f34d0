"""A continuous distribution as a table of its quantiles, which can be stored and differentiated."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.core import CPU, InputError, options, unknown
from gpsample.space.scattered_inputs import REACH, normal_tail
from gpsample_kernels.transfers import upload

_SCORES = np.linspace(-REACH, REACH, 281)
_FINER = 16  # times as many knots, between which a straight line will do
_ACCURACY = 0.005  # of a value between two knots, as a share of the distance between them
_NEGLIGIBLE = 1e-6  # of the distance between the values at the scores ±1
_MOST_HALVINGS = 36
_MOST_KNOTS = 5000
_LONGEST_LABEL = 100  # characters
# SciPy's own quantiles are rough at the far ends. These are the scores up to which they must be
# finite, are compared between two tables, and are refined.
_REQUIRED_UP_TO = 3
_COMPARED_UP_TO = 5
_REFINED_UP_TO = 6

_QuantileFunction = Callable[[NDArray[Any]], NDArray[Any]]  # from normal scores to values


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles:
    """The `values` F⁻¹(Φ(z)) of the distribution `label`, at even normal scores z from −7 to 7.

    Where those do not show its shape, as across the gap between two modes, further `knots` are
    pairs of a score and its value.
    """

    label: str
    values: tuple[float, ...]
    knots: tuple[tuple[float, float], ...] | None = None

    def __post_init__(self) -> None:
        # A stored table comes as lists.
        knots = tuple(tuple(knot) for knot in self.knots or ())
        object.__setattr__(self, "values", tuple(self.values))
        object.__setattr__(self, "knots", knots or None)

    @classmethod
    def of(cls, distribution: Any) -> "Quantiles":
        """Return the table of a distribution of `scipy.stats`, in its older or newer interface."""
        quantile = _quantile_function(distribution)
        label = _label(distribution)
        values = quantile(_SCORES)
        is_known = np.isfinite(values)
        if not is_known[abs(_SCORES) <= _REQUIRED_UP_TO].all() or not np.ptp(values[is_known]):
            raise _no_width(label)
        filled = np.interp(_SCORES, _SCORES[is_known], values[is_known])
        rising = np.maximum.accumulate(filled)
        return cls(label, values=tuple(rising.tolist()), knots=_further_knots(quantile, rising))

    def at(self, scores: Tensor) -> Tensor:
        """Return the values [...] at these normal `scores` [...], differentiably."""
        knots, table = upload(self._fine_table, scores.device).to(scores.dtype)
        scores = scores.clamp(-REACH, REACH)
        if self.knots is None:  # the scores of the table are even, which saves a search
            place = (scores + REACH) * ((len(table) - 1) / (2 * REACH))
            left = place.detach().long().clamp(0, len(table) - 2)
            return table[left].lerp(table[left + 1], place - left)
        right = torch.bucketize(scores.detach().contiguous(), knots).clamp(1, len(knots) - 1)
        left = right - 1
        share = (scores - knots[left]) / (knots[right] - knots[left]).clamp_min(1e-30)
        return table[left].lerp(table[right], share)

    def value(self, score: float) -> float:
        """Return the value at one normal `score`."""
        scores, values = self._all_knots
        return np.interp(score, scores, values).item()

    def beyond(self, low: float, high: float) -> float:
        """Return the probability of a value below `low` or above `high`."""
        scores, values = self._all_knots
        probability = 0.0
        if low > self.values[0]:
            probability += normal_tail(-float(np.interp(low, values, scores)))
        if high < self.values[-1]:
            probability += normal_tail(float(np.interp(high, values, scores)))
        return probability

    def __eq__(self, other: object) -> bool:
        """Compare loosely, as another version of SciPy may give other last digits."""
        if not isinstance(other, Quantiles):
            return False
        is_compared = abs(_SCORES) <= _COMPARED_UP_TO
        ours = np.array(self.values)[is_compared]
        theirs = np.array(other.values)[is_compared]
        size = self.value(1) - self.value(-1) + abs(ours - self.value(0))
        return bool((abs(ours - theirs) <= _NEGLIGIBLE * size).all())

    def __hash__(self) -> int:
        return len(self.values)  # tables that are only nearly the same are equal too

    def __repr__(self) -> str:
        return self.label

    @cached_property
    def _all_knots(self) -> NDArray[Any]:
        """The even scores and the further ones in order, and their values, as [2, k]."""
        even = zip(_SCORES, self.values, strict=True)
        return np.array(sorted([*even, *(self.knots or ())])).T

    @cached_property
    def _fine_table(self) -> Tensor:
        """Finer scores and their values [2, f], by monotone cubic interpolation."""
        from scipy.interpolate import PchipInterpolator  # slow to import

        scores, values = self._all_knots
        places = np.arange(_FINER * (len(scores) - 1) + 1) / _FINER
        fine_scores = np.interp(places, np.arange(len(scores)), scores)
        fine_values = PchipInterpolator(scores, values)(fine_scores)
        with torch.inference_mode(False):
            return torch.tensor(np.stack([fine_scores, fine_values]), device=CPU)


def by_name(name: str, **parameters: Any) -> Any:
    """Return the distribution of `scipy.stats` with this name and these shapes, `loc` and `scale`.

    `mean` and `std` may stand in for `loc` and `scale`, and for all three of a lognormal's.
    """
    family = _family(name)
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
    allowed = [*shapes, "loc", "scale", "mean", "std"]
    for key in parameters:
        if key not in allowed:
            raise unknown(f"parameter of {name}", key, allowed)
    given: dict[str, Any] = {key: options.real(value, key) for key, value in parameters.items()}
    mean = given.pop("mean", None)
    std = given.pop("std", None)
    has_loc_or_scale = "loc" in given or "scale" in given
    if (mean is None) != (std is None) or (mean is not None and has_loc_or_scale):
        raise InputError(f"Give {name} its mean and std together, or else its loc and scale.")
    if name == "lognorm" and not given and mean is not None and mean > 0:
        ratio = 1 + (std / mean) ** 2  # of the second moment to the squared mean
        return family(s=math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))
    for shape in shapes:
        if shape not in given:
            raise InputError(f"{name} needs its parameter {shape}.")
    if mean is None:
        return family(**given)
    standard = family(**given)
    scale = std / standard.std()
    return family(**given, loc=mean - scale * standard.mean(), scale=scale)


def _family(name: str) -> Any:
    from scipy import stats  # slow to import

    families = {
        key: member
        for key, member in vars(stats).items()
        if isinstance(member, stats.rv_continuous)
    }
    if name not in families:
        raise unknown("continuous distribution", name, families)
    return families[name]


def _quantile_function(distribution: Any) -> _QuantileFunction:
    """That of a `distribution`, which is refused unless it is a single, continuous one."""
    from scipy import special  # slow to import

    lower = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    upper = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
    family = getattr(distribution, "dist", distribution)
    lacks_shapes = getattr(distribution, "numargs", 0)  # as a family does that was never called
    if lacks_shapes or not (lower and upper and hasattr(family, "pdf")):
        raise InputError(
            "Random takes a continuous distribution with its parameters, such as "
            f"scipy.stats.norm(5, 0.1), not {getattr(family, 'name', distribution)!r}."
        )
    with warnings.catch_warnings(action="ignore"):
        median = lower(0.5)
        if np.ndim(median) > 0:
            raise _no_width(_label(distribution))
        if hasattr(distribution, "pmf") and distribution.pmf(median) > 0:
            raise InputError(
                f"Random takes a continuous distribution, and {_label(distribution)} is discrete."
            )

    def quantile(scores: NDArray[Any]) -> NDArray[Any]:
        tails = special.ndtr(-abs(scores))  # each from its own end, where it keeps its digits
        with warnings.catch_warnings(action="ignore"):
            return np.where(scores < 0, lower(tails), upper(tails))

    return quantile


def _further_knots(
    quantile: _QuantileFunction, values: NDArray[Any]
) -> tuple[tuple[float, float], ...] | None:
    """The knots that halve each interval of the even scores until a cubic is right within it."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    scores = _SCORES
    knots: list[tuple[float, float]] = []
    negligible = _NEGLIGIBLE * (np.interp(1, scores, values) - np.interp(-1, scores, values))
    for _ in range(_MOST_HALVINGS):
        probes = scores[:-1] + np.diff(scores) * np.array([[0.25], [0.5], [0.75]])
        exact = quantile(probes)
        error = abs(PchipInterpolator(scores, values)(probes) - exact).max(0)
        middles = probes[1]
        at_middles = exact[1]
        is_wrong = error > np.maximum(_ACCURACY * np.diff(values), negligible)
        is_monotone = (values[:-1] <= at_middles) & (at_middles <= values[1:])
        halved = is_wrong & is_monotone & (abs(middles) < _REFINED_UP_TO)
        if not halved.any() or len(knots) > _MOST_KNOTS:
            break
        knots += zip(middles[halved].tolist(), at_middles[halved].tolist(), strict=True)
        places = np.flatnonzero(halved) + 1
        scores = np.insert(scores, places, middles[halved])
        values = np.insert(values, places, at_middles[halved])
    return tuple(knots) or None


def _no_width(label: str) -> InputError:
    return InputError(f"{label} is not one distribution with a width; check its parameters.")


def _label(distribution: Any) -> str:
    """The `distribution` as it was written, such as "norm(5, scale=0.1)"."""
    if not hasattr(distribution, "dist"):
        name = getattr(distribution, "name", None) or str(distribution)
        return name.replace("\n", " ")[:_LONGEST_LABEL]
    arguments = [_shown(value) for value in distribution.args]
    arguments += [f"{key}={_shown(value)}" for key, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(arguments)})"


def _shown(value: Any) -> str:
    return f"{value:.6g}" if np.ndim(value) == 0 else str(value)
