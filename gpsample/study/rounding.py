"""Rounding proposals to digits that a person can set, without making them break anything."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from gpsample.core import options, unknown
from gpsample.space.rules import SpaceRules
from gpsample_kernels import Stream, exact_distances

_TRIALS = 256  # ways of rounding one point
_MOST_EXTRA_DIGITS = 8  # at which a point is left as it is
_MOST_DIGITS = 300  # on either side of the decimal point, within the range of a float


def settable(
    points: Tensor,
    digits: Mapping[str, int],
    rules: SpaceRules,
    taken: Tensor,
    models: Mapping[str, Any],
    stream: Stream,
) -> Tensor:
    """Return `points` [q, d], each at the nearest rounding that is allowed and not `taken` [n, d].

    Inputs are rounded up or down at random, which soon finds a way that keeps a sum. No constrained
    output may come out further beyond its limit, as its model in `models` has it.
    """
    rounder = _Rounder(digits, rules, models, stream, template=points)
    for point in points:
        taken = torch.cat([taken, rounder.rounded(point, taken)[None]])
    return taken[-len(points) :]


class _Rounder:
    """Tries the same random roundings on each point. The first trial is ordinary rounding.

    Attributes:
        digits: [d], the decimals wanted, or on a log scale the significant digits.
        is_rounded, is_log: [d], which inputs are rounded, and which are on a log scale.
        offsets: [trials, d], from 0 to 1, which are added to the last digit before rounding down.
        dropped_digits: [trials, d], 1 where a trial does with a digit fewer, and otherwise 0.
    """

    def __init__(
        self,
        digits: Mapping[str, int],
        rules: SpaceRules,
        models: Mapping[str, Any],
        stream: Stream,
        template: Tensor,
    ) -> None:
        space = rules.given
        for name in digits:
            if name not in space.inputs:
                raise unknown("input to round", name, space.names)
        self.rules = rules
        self.models = models

        wanted = [
            options.whole(digits.get(name, 0), "digits", -_MOST_DIGITS, _MOST_DIGITS)
            for name in space.names
        ]
        is_rounded = [
            name in digits and not entry.discrete and entry.width > 0 and column not in rules.held
            for column, (name, entry) in enumerate(space.inputs.items())
        ]
        self.digits = template.new_tensor(wanted)
        self.is_rounded = template.new_tensor(is_rounded).bool()
        self.is_log = template.new_tensor([entry.log for entry in space.inputs.values()]).bool()

        self.offsets = stream.fork("rounding").uniform(_TRIALS, space.dim).to(template)
        self.offsets[0] = 0.5
        # A part of a sum that has a digit more than the others may have to do without it.
        is_finer = self.digits > self.digits.where(self.is_rounded, torch.inf).min()
        is_chosen = stream.fork("digits").uniform(_TRIALS, space.dim).to(template) < 0.5
        self.dropped_digits = (is_finer & is_chosen & bool(rules.exact)).to(template)
        self.dropped_digits[0] = 0

    def rounded(self, point: Tensor, taken: Tensor) -> Tensor:
        """Return the best trial [d] for `point` [d], with more digits only if none is good."""
        digits_before_point = point.where(self.is_log, 1).log10().floor() + 1
        decimals = self.digits - digits_before_point * self.is_log
        tolerated = self._violation(point[None]).relu()
        for extra_digits in range(_MOST_EXTRA_DIGITS):
            places = decimals + extra_digits - self.dropped_digits
            # Both are whole numbers, as a negative power of ten has no exact float.
            up = 10 ** places.relu()
            down = 10 ** (-places).relu()
            trials = (point * up / down + self.offsets).floor() * down / up
            trials = (trials + 0.0).where(self.is_rounded, point)  # adding 0 turns −0 into 0

            good = (self.rules.given.nearest(trials) == trials).all(-1)
            good &= self.rules.obeyed(trials, rounded=False)
            good &= (self._violation(trials) <= tolerated).all(-1)
            good &= (exact_distances(trials, taken, 0) > 0).all(-1)
            if good.any():
                distance = ((trials - point) * up[0] / down[0]).norm(dim=-1)
                return trials[distance.where(good, torch.inf).argmin()]
        return point

    def _violation(self, x: Tensor) -> Tensor:
        """How far [m, c] each constrained output is predicted to be beyond its limit at `x`."""
        if not (self.models and self.rules.modelled):
            return x[:, :0]
        medians = [self.models[name].predict_median(x).to(x) for name in self.rules.outputs.names]
        return self.rules.modelled.excess(torch.stack(medians))
