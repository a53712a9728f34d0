"""What holds exactly: held inputs, linear equalities, and limits on how many inputs are not zero.

No random point obeys such a rule and no penalty enforces it, so points are projected onto what is
left. The j inputs that the rules name are the mixed ones. They are worked on as linear shares of
their ranges, whatever their scale in the cube.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.space.space import Space
from gpsample_kernels import Stream, polytope

_ZERO = 1e-12  # of a range
_MOST_ROUNDING = 0.02  # of the size of an equality's terms


class Equality(NamedTuple):
    """Σ coefficient·input = total, with the inputs by column."""

    coefficients: dict[int, float]
    total: float


class Sparsity(NamedTuple):
    """At `most` so many of the inputs in these `columns` are not zero."""

    columns: list[int]
    most: int


class Subspace:
    """The points of the cube of `space` that obey `rules`, and have the `held` values by column.

    Args:
        barred: Axes of options that may not be chosen.

    Attributes:
        mixed: The axes [j] that the rules name.
    """

    def __init__(
        self,
        space: Space,
        rules: Sequence[Equality | Sparsity],
        held: Mapping[int, float],
        barred: Sequence[int],
        device: torch.device,
    ) -> None:
        self.space, self.held = space, held
        entries, like = [*space.inputs.values()], torch.zeros((), device=device).double()
        self._equalities = [rule for rule in rules if isinstance(rule, Equality)]
        self._sparsities = [rule for rule in rules if isinstance(rule, Sparsity)]
        self._point = like.new_tensor([held.get(i, entry.low) for i, entry in enumerate(entries)])
        self._is_held = like.new_tensor([i in held for i in range(space.dim)]).bool()
        self._still, self._place = self._is_held[space.axes], space.to_unit_as_active(self._point)
        self._still[[*barred]], self._place[[*barred]] = True, 0

        named = {column for rule in rules for column in rule[0]}
        self._columns = [i for i in space.free if i in named and i not in held]
        self.mixed = [space.axes.index(column) for column in self._columns]
        self._range = like.new_tensor([entry.high - entry.low for entry in entries])
        self._stepped = like.new_tensor([entry.discrete for entry in entries]).bool()
        self._zero = -self._point[self._columns] / self._range[self._columns]
        table = [[e.coefficients.get(i, 0) for i in range(space.dim)] for e in self._equalities]
        self._coefficients = like.new_tensor(table).view(-1, space.dim)
        self._totals = like.new_tensor([equality.total for equality in self._equalities])
        scaled = (self._coefficients * self._range)[:, self._columns]
        self._a, self._b = _orthonormal(scaled, self._totals - self._coefficients @ self._point)

    def project(self, unit: Tensor, frozen: Tensor | None = None) -> Tensor:
        """The nearest points to `unit` [..., d] that move no `frozen` [d] axis, differentiably."""
        unit = self._place.where(self._still, unit)
        if not self.mixed:
            return unit
        shares = self._shares(unit)
        pinned = self._still[self.mixed] if frozen is None else frozen[self.mixed]
        box = self._box(shares, pinned, (shares - self._zero).abs())
        return self._with(unit, polytope.project(shares, self._a, self._b, *box))

    def snap(self, unit: Tensor) -> Tensor:
        """The projection onto the rules and the inputs' steps. Each input is rounded in turn."""
        unit, frozen = self.project(unit), torch.zeros_like(self._still)
        for axis in self.mixed:
            if self.space.inputs[self.space.names[self.space.axes[axis]]].discrete:
                frozen[axis] = True
                unit = self.project(self.space.snap(unit).where(frozen, unit), frozen)
        return unit

    def sample(self, count: int, stream: Stream) -> Tensor:
        """Uniform points [..., count, d], with every choice of non-zero inputs equally likely."""
        unit = self._place.where(self._still, stream.uniform(count, len(self._still)))
        if not self.mixed:
            return unit
        luck, *corners = stream.fork("mixed").uniform(5, count, len(self.mixed)).unbind(-3)
        low, high = self._box(luck, self._still[self.mixed], luck)
        if not len(self._a):
            return self._with(unit, corners[0].clamp(low, high))
        starts = torch.stack([torch.full_like(luck, 0.5), *corners])
        inner = polytope.project(starts, self._a, self._b, low, high).mean(0)
        steps = 20 + 8 * len(self.mixed) * len(self._a)
        return self._stirred(unit, inner, low < high, stream.fork("stir"), steps)

    def redraw(self, unit: Tensor, others: Tensor, stream: Stream) -> Tensor:
        """Uniform `others` [..., n, d], with mixed inputs a few random steps from `unit`'s."""
        if not self.mixed:
            return self.project(others)
        return self._stirred(others, shares := self._shares(unit), self._free(shares), stream, 4)

    def shifted(self, unit: Tensor, step: Tensor) -> Tensor:
        """`unit` [..., d] plus what the rules leave of `step`; no step if it leaves the bounds."""
        moved = self._place.where(self._still, unit + step)
        if not self.mixed:
            return moved
        shares = self._shares(unit)
        shares = shares + polytope.tangent(step[..., self.mixed], self._a, self._free(shares))
        within = ((shares >= -_ZERO) & (shares <= 1 + _ZERO)).all(-1, keepdim=True)
        return self._with(moved, shares.clamp(0, 1)).where(within, unit)

    def tidy(self, x: Tensor) -> Tensor:
        """`x` [..., d] in its own units, without the rounding errors of held inputs and zeros."""
        mixed = torch.zeros_like(self._is_held).index_fill(0, self._index(self._columns), True)
        x = x.masked_fill(mixed.to(x.device) & (x.abs() <= _ZERO * self._range.to(x)), 0)
        return self._point.to(x).where(self._is_held.to(x.device), x)

    def holds(self, x: Tensor) -> Tensor:
        """[...], true where `x` [..., d] has the held values."""
        close = (x - self._point.to(x)).abs() <= 1e-7 * x.abs() + _ZERO * self._range.to(x)
        return (close | ~self._is_held.to(x.device)).all(-1)

    def obeyed(self, x: Tensor, rounded: bool) -> Tensor:
        """[...], true where `x` [..., d] obeys the rules, if `rounded` up to its last digits."""
        coefficients, ranges = self._coefficients.to(x).T, self._range.to(x)
        slack = _ZERO * (x.abs() + ranges) @ coefficients.abs()
        if rounded:
            error = (_last_digit(x) * ~self._stepped.to(x.device) / 2 + 1e-7 * x.abs()).double()
            most = _MOST_ROUNDING * x.abs() @ coefficients.abs()
            slack = slack + (error @ coefficients.abs()).minimum(most)
        obeys = ((x @ coefficients - self._totals.to(x)).abs() <= slack).all(-1)
        for columns, most_used in self._sparsities:
            obeys &= (x.abs() > _ZERO * ranges)[..., columns].sum(-1) <= most_used
        return obeys

    def _box(self, shares: Tensor, pinned: Tensor, priority: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds [..., j] that hold the `pinned`, and zero the inputs of the least `priority`."""
        low, high = shares.where(pinned, 0), shares.where(pinned, 1)
        needed = (self._zero < low - _ZERO) | (self._zero > high + _ZERO)
        for columns, most in self._sparsities:
            inside = torch.isin(self._index(self._columns), self._index(columns))
            most -= int((self._point[sorted({*columns} - {*self._columns})] != 0).sum())
            order = priority.where(low < high, -1).masked_fill(needed, torch.inf).where(inside, -2)
            rank = order.argsort(descending=True, stable=True).argsort(stable=True)
            dropped = inside & ~needed & (rank >= most)
            low, high = self._zero.where(dropped, low), self._zero.where(dropped, high)
        return low, high

    def _free(self, shares: Tensor) -> Tensor:
        """[..., j], false for the inputs that must stay zero."""
        counted = self._index([column for rule in self._sparsities for column in rule.columns])
        limited = torch.isin(self._index(self._columns), counted)
        return ~limited | ((shares - self._zero).abs() > _ZERO)

    def _stirred(
        self, unit: Tensor, shares: Tensor, free: Tensor, stream: Stream, steps: int
    ) -> Tensor:
        walked = polytope.hit_and_run(shares, self._a, free, stream, steps)
        return self.project(self._with(unit, walked))

    def _shares(self, unit: Tensor) -> Tensor:
        own = self.space.unrounded(unit[..., self.mixed], self._columns)
        return (own - self._point[self._columns]) / self._range[self._columns]

    def _with(self, unit: Tensor, shares: Tensor) -> Tensor:
        own = self._point[self._columns] + shares * self._range[self._columns]
        return unit.index_copy(-1, self._index(self.mixed), self.space.scaled(own, self._columns))

    def _index(self, places: list[int]) -> Tensor:
        return torch.tensor(places, dtype=torch.long, device=self._point.device)


def _orthonormal(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """The equalities `a`·x = `b` with orthonormal rows, less those that follow from the others."""
    if a.numel() == 0:
        return a[:0], b[:0]
    size = a.norm(dim=-1).clamp_min(1e-300)
    left, values, right = torch.linalg.svd(a / size[:, None], full_matrices=False)
    kept = values > 1e-10
    return right[kept], ((b / size).where(size > 1e-300, 0) @ left / values)[kept]


def _last_digit(x: Tensor) -> Tensor:
    """The place value of the last decimal of each of `x`: at most 1, and 0 beyond nine."""
    place = torch.zeros_like(x)
    for decimals in range(9, -1, -1):
        whole = x * 10**decimals
        exact = (whole - whole.round()).abs() <= 1e-13 * whole.abs()
        place = place.masked_fill(exact, 10**-decimals)
    return place
