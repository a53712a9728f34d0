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
from gpsample_kernels.transfers import upload

REACH = 7.0  # the largest normal score, beyond which lies a probability of 1e-12
_SCORES = np.linspace(-REACH, REACH, 281)
_FINER = 16  # times as many knots, between which a straight line will do
_ACCURACY = 0.005  # of a value between two knots, as a share of the distance between them
_HALVINGS, _MOST_KNOTS = 36, 5000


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
        object.__setattr__(self, "values", (*self.values,))
        object.__setattr__(self, "knots", (*map(tuple, self.knots),) if self.knots else None)

    @classmethod
    def of(cls, distribution: Any) -> "Quantiles":
        """Of a continuous distribution of `scipy.stats`, in its older or its newer interface."""
        from scipy import special  # slow to import

        lower = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
        upper = getattr(distribution, "isf", None) or getattr(distribution, "iccdf", None)
        family = getattr(distribution, "dist", distribution)
        unset = getattr(distribution, "numargs", 0)  # a family, whose shapes are still to be given
        if unset or not (lower and upper and hasattr(family, "pdf")):
            raise InputError(
                "Random takes a continuous distribution with its parameters, such as "
                f"scipy.stats.norm(5, 0.1), not {getattr(family, 'name', distribution)!r}."
            )

        def quantiles(scores: NDArray[Any]) -> NDArray[Any]:
            tails = special.ndtr(-abs(scores))
            with warnings.catch_warnings(action="ignore"):
                return np.where(scores < 0, lower(tails), upper(tails))

        label = _label(distribution)
        with warnings.catch_warnings(action="ignore"):
            single = np.ndim(median := lower(0.5)) == 0
            if single and hasattr(distribution, "pmf") and distribution.pmf(median) > 0:
                raise InputError(
                    f"Random takes a continuous distribution, and {label} is discrete."
                )
        values = quantiles(_SCORES) if single else _SCORES * np.nan
        if not (known := np.isfinite(values))[abs(_SCORES) <= 3].all() or not np.ptp(values[known]):
            raise InputError(f"{label} is not one distribution with a width; check its parameters.")
        values = np.maximum.accumulate(np.interp(_SCORES, _SCORES[known], values[known]))
        return cls(label, (*values.tolist(),), _further_knots(quantiles, values))

    def at(self, scores: Tensor) -> Tensor:
        """The values at these normal `scores`, differentiably."""
        knots, table = upload(self._table, scores.device).to(scores.dtype)
        scores = scores.clamp(-REACH, REACH)
        if self.knots is None:  # they are even, which saves a search
            place = (scores + REACH) * ((len(table) - 1) / (2 * REACH))
            left = place.detach().long().clamp(0, len(table) - 2)
            return table[left].lerp(table[left + 1], place - left)
        right = torch.bucketize(scores.detach().contiguous(), knots).clamp(1, len(knots) - 1)
        share = (scores - knots[right - 1]) / (knots[right] - knots[right - 1]).clamp_min(1e-30)
        return table[right - 1].lerp(table[right], share)

    def value(self, score: float) -> float:
        """The value at one normal `score`."""
        return np.interp(score, *self._all_knots).item()

    def beyond(self, low: float, high: float) -> float:
        """The probability of a value below `low` or above `high`."""
        scores, values = self._all_knots
        below, above = (float(np.interp(end, values, scores)) for end in (low, high))
        tails = [-below] * (low > self.values[0]) + [above] * (high < self.values[-1])
        return sum(math.erfc(score / math.sqrt(2)) / 2 for score in tails)

    def __eq__(self, other: object) -> bool:
        """Another version of SciPy may give other last digits."""
        if not isinstance(other, Quantiles):
            return False
        inner, size = abs(_SCORES) <= 5, self.value(1) - self.value(-1)
        ours, theirs = (np.array(own.values)[inner] for own in (self, other))
        return bool((abs(ours - theirs) <= 1e-6 * (size + abs(ours - self.value(0)))).all())

    def __hash__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return self.label

    @cached_property
    def _all_knots(self) -> NDArray[Any]:
        """The scores in order, and their values [2, k]."""
        return np.array(sorted([*zip(_SCORES, self.values, strict=True), *(self.knots or ())])).T

    @cached_property
    def _table(self) -> Tensor:
        """Finer scores and their values [2, f]."""
        from scipy.interpolate import PchipInterpolator

        scores, values = self._all_knots
        places = np.arange(_FINER * (len(scores) - 1) + 1) / _FINER
        fine = np.interp(places, np.arange(len(scores)), scores)
        with torch.inference_mode(False):
            return torch.tensor(
                np.stack([fine, PchipInterpolator(scores, values)(fine)]), device=CPU
            )


def _further_knots(
    quantiles: Callable[[NDArray[Any]], NDArray[Any]], values: NDArray[Any]
) -> tuple[tuple[float, float], ...] | None:
    """The knots that halve each interval of the even scores until a cubic is right within it."""
    from scipy.interpolate import PchipInterpolator

    scores, knots = _SCORES, list[tuple[float, float]]()
    negligible = 1e-6 * (np.interp(1, scores, values) - np.interp(-1, scores, values))
    for _ in range(_HALVINGS):
        probes = scores[:-1] + np.diff(scores) * np.array([[0.25], [0.5], [0.75]])
        true = quantiles(probes)
        error = abs(PchipInterpolator(scores, values)(probes) - true).max(0)
        wrong = error > np.maximum(_ACCURACY * np.diff(values), negligible)
        # SciPy's own quantiles are rough at the far ends.
        wrong &= (abs(probes[1]) < 6) & (values[:-1] <= true[1]) & (true[1] <= values[1:])
        if not wrong.any() or len(knots) > _MOST_KNOTS:
            break
        knots += zip(probes[1, wrong].tolist(), true[1, wrong].tolist(), strict=True)
        places = np.flatnonzero(wrong) + 1
        scores = np.insert(scores, places, probes[1, wrong])
        values = np.insert(values, places, true[1, wrong])
    return (*knots,) or None


def by_name(name: str, **parameters: Any) -> Any:
    """The distribution of `scipy.stats` with this name and these shapes, `loc` and `scale`.

    `mean` and `std` may stand in for `loc` and `scale`, and for all three of a lognormal's.
    """
    from scipy import stats

    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous)}
    if (family := families.get(name)) is None:
        raise unknown("continuous distribution", name, families)
    shapes = [shape.strip() for shape in (family.shapes or "").split(",") if shape]
    for key in {*parameters} - {*(known := [*shapes, "loc", "scale", "mean", "std"])}:
        raise unknown(f"parameter of {name}", key, known)
    given: dict[str, Any] = {key: options.real(value, key) for key, value in parameters.items()}
    mean, std = given.pop("mean", None), given.pop("std", None)
    if (mean is None) != (std is None) or (mean is not None and given.keys() - {*shapes}):
        raise InputError(f"Give {name} its mean and std together, or else its loc and scale.")
    if name == "lognorm" and not given and mean is not None and mean > 0:
        ratio = 1 + (std / mean) ** 2
        return family(s=math.sqrt(math.log(ratio)), scale=mean / math.sqrt(ratio))
    for shape in (shape for shape in shapes if shape not in given):
        raise InputError(f"{name} needs its parameter {shape}.")
    if mean is None:
        return family(**given)
    scale = std / family(**given).std()
    return family(**given, loc=mean - scale * family(**given).mean(), scale=scale)


def _label(distribution: Any) -> str:
    if not hasattr(distribution, "dist"):
        return (getattr(distribution, "name", None) or str(distribution)).replace("\n", " ")[:100]
    shown = [*map(_shown, distribution.args)]
    shown += [f"{name}={_shown(value)}" for name, value in distribution.kwds.items()]
    return f"{distribution.dist.name}({', '.join(shown)})"


def _shown(value: Any) -> str:
    return f"{value:.6g}" if np.ndim(value) == 0 else str(value)
