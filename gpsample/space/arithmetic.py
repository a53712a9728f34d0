"""A constraint that is a formula of the inputs, as a function and, if it can be, an exact rule."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.core import CPU, InputError
from gpsample.space.conditions import Conditions
from gpsample.space.formulas import Formula
from gpsample.space.subspace import Equality, Sparsity

_ROUNDING = 1e-14  # of a limit's size, within which a value is on that limit


@dataclass(frozen=True)
class Arithmetic:
    """A `formula` that must lie from `low` to `high`, as a function of [..., d].

    It holds wherever an input that it names is inactive.
    """

    formula: Formula
    inputs: list[str]
    low: float
    high: float
    conditions: Conditions

    def __call__(self, x: Tensor) -> Tensor:
        """Return its values [...] at the points `x` [..., d], in the inputs' own units."""
        named = zip(self.formula.names, self._columns, strict=True)
        value = self.formula({name: x[..., column] for name, column in named})
        rounded = self._onto_limits(value.detach(), x.detach())
        value = (rounded + (value - value.detach())).where(rounded.isfinite(), rounded)
        if not self.conditions:
            return value
        applies = self.conditions.active(x)[..., self._columns].all(-1)
        return value.where(applies, self._well_inside)

    def exact(self, text: str) -> Equality | Sparsity | None:
        """Return the rule `text` as a linear equality or a sparsity to project onto, if it is."""
        names = self.formula.names
        if self.formula.counted:
            return Sparsity(self._columns, math.floor(self.high))
        if self.low < self.high:
            return None

        def value(x: Tensor) -> Tensor:
            return self.formula(dict(zip(names, x, strict=True)))

        origin = torch.zeros(len(names), dtype=torch.float64, device=CPU)
        slopes = torch.autograd.functional.jacobian(value, origin)
        if not (slopes.any() and (slopes + value(origin)).isfinite().all()):
            raise InputError(f"The rule on {text!r} must depend on an input, and be finite.")
        coefficients = dict(zip(self._columns, slopes.tolist(), strict=True))
        return Equality(coefficients, self.low - value(origin).item())

    @property
    def _columns(self) -> list[int]:
        return [self.inputs.index(name) for name in self.formula.names]

    @property
    def _well_inside(self) -> float:
        """A value that obeys the limits by a margin of about their own size."""
        if math.isinf(self.low):
            return self.high - (abs(self.high) or 1)
        return min(self.low + (abs(self.low) or 1), (self.low + self.high) / 2)

    def _onto_limits(self, value: Tensor, x: Tensor) -> Tensor:
        """`value`, put on a limit that it misses only by rounding: 0.1 + 0.2 is at most 0.3."""
        for limit in filter(math.isfinite, (self.low, self.high)):
            size = abs(limit) or x[..., self._columns].abs().amin(-1)
            value = value.masked_fill((value - limit).abs() <= _ROUNDING * size, limit)
        return value
