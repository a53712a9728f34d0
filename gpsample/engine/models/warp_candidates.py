"""The warps among which a fit chooses, and how much likelihood each must gain to be chosen.

They are the identity, a few plain powers, and logarithms about three places: the bottom and the top
of the outputs, and the middle of what the goal asks about. The letters are n samples and w warps.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.engine.models.warps import Focus, Warp
from gpsample_kernels import repeatable
from gpsample_kernels.transfers import constant

_LOG = 1e-9  # a power that is a logarithm, to rounding
_POWERS = (_LOG, 0.25, 0.5, 1.5, 2.0)
_NARROW = 1e-4  # a width, as a share of the distance to the samples, that leaves a plain power

# The scale of a logarithm, as a share of the samples' median distance from the place it is about.
_LOG_SCALES = (10, 3, 1, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001)
# About the bottom and the top, the centre lies that far outside, and the width is narrow. About the
# middle, the centre is the middle itself, and that scale is the width.
_CENTRE_IN_SCALES = ((-1,), (1,), (0,))
_WIDTH_IN_SCALES = ((_NARROW,), (_NARROW,), (1,))

_ALL_POWERS = (1, *_POWERS, *[_LOG] * len(_CENTRE_IN_SCALES) * len(_LOG_SCALES))

# What a warp must gain in log-likelihood. One that stretches a place which the goal does not ask
# about gives up accuracy elsewhere, and must gain more.
_PENALTY = 4.0
_HIGH_PENALTY = 10.0


class WarpCandidates(NamedTuple):
    """w `warps` [..., w, 1], the identity first, and what each must gain [..., w] to be chosen.

    One that does not suit the data has an infinite `penalty`.
    """

    warps: Warp
    penalty: Tensor

    def chosen(self, index: Tensor) -> Warp | None:
        """Return the warps `index` [...], or None if all of those are the identity."""
        if not index.any():
            return None
        fields = torch.stack(self.warps).take_along_dim(index[None, ..., None, None], -2)
        return Warp(*fields[..., 0, :])


class _Landmarks(NamedTuple):
    """The values [..., 1] that the candidates are placed by.

    Attributes:
        least, median, most: Those of the outputs.
        first, last: The lowest and the highest value that matters. They are the same, unless the
            focus has two limits.
        has_limit: Whether the focus has a finite limit.
        everywhere: Whether no place matters more than another.
        is_focused: Whether one does, and the output may be warped.
    """

    least: Tensor
    median: Tensor
    most: Tensor
    first: Tensor
    last: Tensor
    has_limit: Tensor
    everywhere: Tensor
    is_focused: Tensor

    @classmethod
    def of(cls, y: Tensor, focus: Focus | None) -> "_Landmarks":
        """Return those of `y` [..., n], leaving out NaN."""
        least = y.nan_to_num(math.inf).amin(-1, keepdim=True)
        most = y.nan_to_num(-math.inf).amax(-1, keepdim=True)
        median = y.nanquantile(0.5, -1, keepdim=True)
        if focus is None:
            focus = Focus(constant(-math.inf, y), constant(math.inf, y))
        low = focus.low.expand_as(least)
        high = focus.high.expand_as(least)
        has_low, has_high = torch.stack([low, high]).isfinite()
        everywhere = Focus(low, high).everywhere

        without_limit = median.where(everywhere, least.where(high < 0, most))
        first = low.where(has_low, high.where(has_high, without_limit))
        return cls(
            least=least,
            median=median,
            most=most,
            first=first,
            last=high.where(has_high, first),
            has_limit=has_low | has_high,
            everywhere=everywhere,
            is_focused=~(everywhere | low.isnan()),
        )


class _Shapes(NamedTuple):
    """The centres, widths and penalties of k warps, each of which broadcasts to [..., k]."""

    centre: Tensor
    width: Tensor
    penalty: Tensor


def candidate_warps(y: Tensor, focus: Focus | None) -> WarpCandidates:
    """Return the warps that suit `y` [..., n], in which NaN marks a sample that does not count.

    Each leaves the finite limits of `focus` where they are, so those hold for latent values too.
    """
    marks = _Landmarks.of(y, focus)
    powers = _plain_powers(marks)
    logarithms = _logarithms(y, marks)

    def joined(of_identity: float, of_powers: Tensor, of_logarithms: Tensor) -> Tensor:
        """One field [..., w, 1] of all the candidates."""
        parts = [
            constant(of_identity, y).expand_as(marks.least),
            of_powers.expand(*y.shape[:-1], len(_POWERS)),
            of_logarithms,
        ]
        return torch.cat(parts, -1)[..., None]

    centre = joined(0, powers.centre, logarithms.centre)
    width = joined(1, powers.width, logarithms.width)
    penalty = joined(0, powers.penalty, logarithms.penalty)
    power = constant(_ALL_POWERS, y)[:, None]

    is_resolved = (width > 1e-16 * centre.abs()) & (marks.most > marks.least)[..., None]
    is_usable = (is_resolved | (power == 1)) & (penalty < math.inf)
    one = constant(1, y)  # any other becomes the identity, so that its values stay finite
    warps = _with_fixed_points(
        centre,
        width=width.where(is_usable, one),
        power=power.where(is_usable, one),
        first=marks.first[..., None],
        last=marks.last[..., None],
    )
    return WarpCandidates(warps, penalty.where(is_usable, constant(math.inf, y))[..., 0])


def _plain_powers(marks: _Landmarks) -> _Shapes:
    """Powers of the output itself. They need it to have one sign, and to matter everywhere."""
    least = marks.least
    has_one_sign = (least > 0) | (marks.most < 0)
    barred = constant(math.inf, least).expand_as(least)
    return _Shapes(
        centre=constant(0, least),
        width=_NARROW * least.abs().minimum(marks.most.abs()),
        penalty=barred.masked_fill(marks.everywhere & has_one_sign, _PENALTY),
    )


def _logarithms(y: Tensor, marks: _Landmarks) -> _Shapes:
    """Logarithms about the bottom, the top and the middle, each at every one of `_LOG_SCALES`."""
    bottom = marks.least.minimum(marks.first)
    top = marks.most.maximum(marks.last)
    middle = (marks.first + marks.last) / 2
    places = torch.stack([bottom, top, middle], -2)
    distance = repeatable.median((y[..., None, :] - places).abs(), keepdim=True)
    scales = distance * constant(_LOG_SCALES, y)

    wants_bottom = marks.is_focused & (middle <= marks.median)
    wants_top = marks.is_focused & (middle >= marks.median)
    is_wanted = torch.stack([wants_bottom, wants_top, marks.has_limit], -2)
    barred = constant(math.inf, y).expand_as(middle)
    if_unwanted = barred.masked_fill(marks.everywhere, _HIGH_PENALTY)[..., None]
    penalty = constant(_PENALTY, y).where(is_wanted, if_unwanted).expand_as(scales)
    return _Shapes(
        centre=places.addcmul(constant(_CENTRE_IN_SCALES, y), scales).flatten(-2),
        width=(scales * constant(_WIDTH_IN_SCALES, y)).flatten(-2),
        penalty=penalty.flatten(-2),
    )


def _with_fixed_points(
    centre: Tensor, width: Tensor, power: Tensor, first: Tensor, last: Tensor
) -> Warp:
    """The warp of this shape that maps `first` and `last` to themselves.

    If those are one value, it has a slope of 1 there.
    """
    one = constant(1, first)
    is_identity = power == 1
    ends = torch.stack([first, last])
    angle = ((ends - centre) / width).asinh()
    bent_first, bent_last = ends.where(is_identity, (power * angle).sinh() / power)

    are_apart = last > first
    secant = (bent_last - bent_first) / (last - first).where(are_apart, one)
    tangent = one.where(is_identity, (power * angle[0]).cosh() / angle[0].cosh() / width)
    slope = secant.where(are_apart, tangent)
    return Warp(centre, width, power, offset=first - bent_first / slope, gain=slope.reciprocal())
