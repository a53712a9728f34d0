"""What holds exactly: held inputs, linear equalities, and limits on how many inputs are not zero.

No random point obeys such a rule and no penalty enforces it, so points are projected onto what is
left. The j inputs that the rules name are the mixed ones. They are worked on as linear shares of
their ranges, whatever their scale in the cube.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.space.codes import FLOAT32_ROUNDING
from gpsample.space.space import Space
from gpsample_kernels import Stream, polytope

_ZERO = 1e-12  # of a range
_MOST_ROUNDING = 0.02  # of the size of an equality's terms
_MOST_DECIMALS = 9  # a number with more is taken not to have been rounded
_DEPENDENT = 1e-10  # a singular value below which an equality follows from the others
_CORNERS = 4  # random points whose projections are averaged, with the centre's, to start a walk
_REDRAW_STEPS = 4  # of the random walk from a point that is already well mixed


class Equality(NamedTuple):
    """Σ coefficient·input = total, with the inputs by column."""

    coefficients: dict[int, float]
    total: float

    @property
    def columns(self) -> list[int]:
        """The columns of the inputs that it names."""
        return list(self.coefficients)


class Sparsity(NamedTuple):
    """At `most` so many of the inputs in these `columns` are not zero."""

    columns: list[int]
    most: int


class Subspace:
    """The points of the cube of `space` that obey `rules`, and have the `held` values by column.

    Args:
        barred: The axes of options that may not be chosen.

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
        self.space = space
        self.held = held
        self._equalities = [rule for rule in rules if isinstance(rule, Equality)]
        self._sparsities = [rule for rule in rules if isinstance(rule, Sparsity)]

        # Of each input [d]. The origin has the held values, and the others' lower bounds.
        entries = list(space.inputs.values())
        origin = [held.get(column, entry.low) for column, entry in enumerate(entries)]
        self._origin = torch.tensor(origin, dtype=torch.float64, device=device)
        as_tensor = self._origin.new_tensor
        self._range = as_tensor([entry.high - entry.low for entry in entries])
        self._is_held = as_tensor([column in held for column in range(space.dim)]).bool()
        self._is_stepped = as_tensor([entry.discrete for entry in entries]).bool()

        # Of each axis [a]: whether it never moves, and where it then is.
        self._is_still = self._is_held[space.axes]
        self._still_place = space.to_unit_as_active(self._origin)
        self._is_still[list(barred)] = True
        self._still_place[list(barred)] = 0

        # Of the mixed inputs [j].
        named = {column for rule in rules for column in rule.columns}
        self._columns = [column for column in space.free if column in named and column not in held]
        self.mixed = [space.axes.index(column) for column in self._columns]
        self._share_of_zero = -self._origin[self._columns] / self._range[self._columns]

        # The equalities in the inputs' own units, and as matrix·shares = target.
        coefficients = [
            [equality.coefficients.get(column, 0) for column in range(space.dim)]
            for equality in self._equalities
        ]
        self._coefficients = as_tensor(coefficients).view(-1, space.dim)
        self._totals = as_tensor([equality.total for equality in self._equalities])
        self._matrix, self._target = _orthonormal(
            (self._coefficients * self._range)[:, self._columns],
            self._totals - self._coefficients @ self._origin,
        )

    def project(self, unit: Tensor, frozen: Tensor | None = None) -> Tensor:
        """Return the points of the subspace nearest to `unit` [..., a], differentiably.

        No mixed axis moves that is `frozen` [a].
        """
        unit = self._with_held(unit)
        if not self.mixed:
            return unit
        shares = self._shares(unit)
        pinned = self._is_still[self.mixed] if frozen is None else frozen[self.mixed]
        low, high = self._box(shares, pinned, priority=(shares - self._share_of_zero).abs())
        projected = polytope.project(shares, self._matrix, self._target, low, high)
        return self._with_shares(unit, projected)

    def snap(self, unit: Tensor) -> Tensor:
        """Return `unit` [..., a] projected onto the rules and the mixed inputs' steps.

        Each input is rounded in turn, and those that are still free make up for it.
        """
        unit = self.project(unit)
        frozen = torch.zeros_like(self._is_still)
        entries = list(self.space.inputs.values())
        for axis, column in zip(self.mixed, self._columns, strict=True):
            if entries[column].discrete:
                frozen[axis] = True
                unit = self.project(self.space.snap(unit).where(frozen, unit), frozen)
        return unit

    def sample(self, count: int, stream: Stream) -> Tensor:
        """Return uniform points [..., count, a]. Every set of non-zero inputs is as likely."""
        unit = self._with_held(stream.uniform(count, len(self._is_still)))
        if not self.mixed:
            return unit
        draws = stream.fork("mixed").uniform(1 + _CORNERS, count, len(self.mixed))
        priority, *corners = draws.unbind(-3)
        low, high = self._box(priority, self._is_still[self.mixed], priority=priority)
        if not len(self._matrix):
            return self._with_shares(unit, corners[0].clamp(low, high))
        # A projection may lie on a face, where a walk would stick. The mean of several does not.
        starts = torch.stack([torch.full_like(priority, 0.5), *corners])
        inside = polytope.project(starts, self._matrix, self._target, low, high).mean(0)
        steps = 20 + 8 * len(self.mixed) * len(self._matrix)  # enough to forget the start
        return self._walked(unit, inside, free=low < high, stream=stream.fork("stir"), steps=steps)

    def redraw(self, unit: Tensor, others: Tensor, stream: Stream) -> Tensor:
        """Return uniform `others` [..., n, a], with mixed inputs a short walk from `unit`'s."""
        if not self.mixed:
            return self.project(others)
        shares = self._shares(unit)
        free = self._may_move(shares)
        return self._walked(others, shares, free=free, stream=stream, steps=_REDRAW_STEPS)

    def shifted(self, unit: Tensor, step: Tensor) -> Tensor:
        """Return `unit` [..., a] plus what the rules leave of `step`.

        A point stays where it is if that would take a mixed input out of its bounds.
        """
        moved = self._with_held(unit + step)
        if not self.mixed:
            return moved
        shares = self._shares(unit)
        along = polytope.tangent(step[..., self.mixed], self._matrix, self._may_move(shares))
        shares = shares + along
        is_within = ((shares >= -_ZERO) & (shares <= 1 + _ZERO)).all(-1, keepdim=True)
        return self._with_shares(moved, shares.clamp(0, 1)).where(is_within, unit)

    def tidy(self, x: Tensor) -> Tensor:
        """Return `x` [..., d] without the rounding errors of held inputs and of zeros."""
        is_mixed = torch.zeros_like(self._is_held).index_fill(0, self._index(self._columns), True)
        is_nearly_zero = x.abs() <= _ZERO * self._range.to(x)
        x = x.masked_fill(is_mixed.to(x.device) & is_nearly_zero, 0)
        return self._origin.to(x).where(self._is_held.to(x.device), x)

    def holds(self, x: Tensor) -> Tensor:
        """Return [...], true where `x` [..., d] has the held values."""
        tolerance = FLOAT32_ROUNDING * x.abs() + _ZERO * self._range.to(x)
        is_close = (x - self._origin.to(x)).abs() <= tolerance
        return (is_close | ~self._is_held.to(x.device)).all(-1)

    def obeyed(self, x: Tensor, rounded: bool) -> Tensor:
        """Return [...], true where `x` [..., d] obeys the rules.

        If it may have been `rounded`, an equality need only hold up to its last digits.
        """
        coefficients = self._coefficients.to(x).T
        ranges = self._range.to(x)
        slack = _ZERO * (x.abs() + ranges) @ coefficients.abs()
        if rounded:
            half_digit = _last_digit(x) * ~self._is_stepped.to(x.device) / 2
            error = (half_digit + FLOAT32_ROUNDING * x.abs()).double()
            most = _MOST_ROUNDING * x.abs() @ coefficients.abs()
            slack = slack + (error @ coefficients.abs()).minimum(most)
        obeys = ((x @ coefficients - self._totals.to(x)).abs() <= slack).all(-1)
        for sparsity in self._sparsities:
            is_nonzero = x.abs() > _ZERO * ranges
            obeys &= is_nonzero[..., sparsity.columns].sum(-1) <= sparsity.most
        return obeys

    def _box(self, shares: Tensor, pinned: Tensor, priority: Tensor) -> tuple[Tensor, Tensor]:
        """Bounds [..., j] that hold the `pinned`, and zero the inputs of the least `priority`."""
        zero = self._share_of_zero
        low = shares.where(pinned, 0)
        high = shares.where(pinned, 1)
        cannot_be_zero = (zero < low - _ZERO) | (zero > high + _ZERO)
        for sparsity in self._sparsities:
            is_counted = torch.isin(self._index(self._columns), self._index(sparsity.columns))
            unmixed = sorted(set(sparsity.columns) - set(self._columns))
            room = sparsity.most - int((self._origin[unmixed] != 0).sum())
            # Those that cannot be zero come first, then the free, the pinned and the uncounted.
            order = priority.where(low < high, -1).masked_fill(cannot_be_zero, torch.inf)
            order = order.where(is_counted, -2)
            rank = order.argsort(descending=True, stable=True).argsort(stable=True)
            is_zeroed = is_counted & ~cannot_be_zero & (rank >= room)
            low = zero.where(is_zeroed, low)
            high = zero.where(is_zeroed, high)
        return low, high

    def _may_move(self, shares: Tensor) -> Tensor:
        """[..., j], false for the inputs that a sparsity counts and that must so stay zero."""
        counted = self._index([column for rule in self._sparsities for column in rule.columns])
        is_counted = torch.isin(self._index(self._columns), counted)
        return ~is_counted | ((shares - self._share_of_zero).abs() > _ZERO)

    def _walked(
        self, unit: Tensor, shares: Tensor, *, free: Tensor, stream: Stream, steps: int
    ) -> Tensor:
        """`unit`, with its mixed inputs where a hit-and-run walk from `shares` ends."""
        walked = polytope.hit_and_run(shares, self._matrix, free, stream, steps)
        return self.project(self._with_shares(unit, walked))

    def _with_held(self, unit: Tensor) -> Tensor:
        return self._still_place.where(self._is_still, unit)

    def _shares(self, unit: Tensor) -> Tensor:
        """The linear shares [..., j] of the mixed inputs at `unit` [..., a]."""
        values = self.space.unrounded(unit[..., self.mixed], self._columns)
        return (values - self._origin[self._columns]) / self._range[self._columns]

    def _with_shares(self, unit: Tensor, shares: Tensor) -> Tensor:
        """`unit` [..., a] with the mixed inputs at these linear `shares` [..., j]."""
        values = self._origin[self._columns] + shares * self._range[self._columns]
        places = self.space.scaled(values, self._columns)
        return unit.index_copy(-1, self._index(self.mixed), places)

    def _index(self, indices: list[int]) -> Tensor:
        return torch.tensor(indices, dtype=torch.long, device=self._origin.device)


def _orthonormal(matrix: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The equalities matrix·x = target with orthonormal rows, less those that others imply."""
    if matrix.numel() == 0:
        return matrix[:0], target[:0]
    norms = matrix.norm(dim=-1).clamp_min(1e-300)
    left, singular, right = torch.linalg.svd(matrix / norms[:, None], full_matrices=False)
    is_independent = singular > _DEPENDENT
    rotated_target = (target / norms).where(norms > 1e-300, 0) @ left / singular
    return right[is_independent], rotated_target[is_independent]


def _last_digit(x: Tensor) -> Tensor:
    """The place value of the last decimal of each of `x`: at most 1, and 0 beyond nine."""
    place_value = torch.zeros_like(x)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        scaled = x * 10**decimals
        is_whole = (scaled - scaled.round()).abs() <= 1e-13 * scaled.abs()
        place_value = place_value.masked_fill(is_whole, 10**-decimals)
    return place_value
