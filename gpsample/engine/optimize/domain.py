"""The points that may be proposed, however little room the cheap constraints leave."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Self

from torch import Tensor

from gpsample.core import InputError, limits
from gpsample.engine.optimize.ascent import total_violation, usual_size
from gpsample.space.logic import Logic
from gpsample.space.rules import Arithmetic, Rules
from gpsample_kernels import Stream, lbfgsb, nearest_distance, take_rows

SAME = 1e-9  # the distance in the cube within which two points are one
MOST_LISTED = 100_000  # points of a finite space, up to which all are looked at
_DRAWS, _KEPT, _STEPS = 8192, 1024, 24


class Domain:
    """Keeps allowed points [b, 1024, d] for each seed, from which it draws any number more."""

    def __init__(self, rules: Rules, stream: Stream) -> None:
        self.rules, self.dim = rules, len(rules.space.axes)
        self._kept = self._find(stream.fork("allowed")) if rules.cheap or rules.exact else None

    @property
    def size(self) -> float:
        """How many points there are before the cheap constraints; most often infinitely many."""
        entries = enumerate(self.rules.given.inputs.values())
        return math.prod(e.count for i, e in entries if e.width and i not in self.rules.held)

    def naming(self, named: Sequence[str]) -> Self:
        """This domain, once the goal's outputs are known to be those `named`."""
        domain = copy.copy(self)
        domain.rules = self.rules.naming(named)
        return domain

    def holding(self, values: Mapping[int, float], stream: Stream) -> "Domain":
        """The points that have these `values` in some columns."""
        return Domain(self.rules.holding(values), stream)

    def from_unit(self, unit: Tensor) -> Tensor:
        """Proposals [..., m, d] in their own units."""
        return self.rules.from_unit(unit)

    def sample(self, count: int, stream: Stream) -> Tensor:
        """`count` allowed points [b, count, d]: uniform if they obey, or else near the kept."""
        advice = "lower the strategy's candidates, or the seeds run at once"
        limits.at_most(count, limits.MOST_CANDIDATES, "candidates", advice)
        size = 4 * stream.shape.numel() * count * self.dim
        limits.require_memory(size, stream.device, f"Drawing {count:,} candidates", advice)
        points = self.rules.space.evened(stream.uniform(count, self.dim))
        if self._kept is None:
            return self.rules.snap(points)
        drawn = take_rows(self._kept, stream.fork("rows").bits(count) % _KEPT)
        if self.rules.subspace is not None:
            points = self.rules.subspace.redraw(drawn, points, stream.fork("redraw"))
        walked = self._walk(drawn, self._kept, stream.fork("walk")) if self.rules.cheap else drawn
        return self.rules.snap(points.where(self._obeys(points), walked))

    def fresh(self, count: int, taken: Tensor, stream: Stream) -> Tensor:
        """`count` allowed points [b, count, d] that should differ from the `taken` [b, n, d]."""
        return self.sample(count, stream)

    def untried(self, taken: Tensor, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Points [b, m, d], all of them in a small space, and which [b, m] are allowed and new."""
        if self.size > MOST_LISTED:
            x = self.sample(max(2000, 20 * count), stream.fork("untried"))
        else:
            listed = self.rules.given.listing(taken, self.rules.held)
            x = self.rules.space.to_unit(listed).expand(len(taken), -1, -1)
        return x, (nearest_distance(x, taken) > SAME) & self.rules.allows(x)

    def or_else(self, points: Tensor, substitutes: Tensor) -> Tensor:
        """`points` [b, m, d] on the exact rules, and replaced if they break a cheap constraint."""
        points = self.rules.project(points)
        if not (self.rules.cheap or self.rules.exact):
            return points
        return points.where(self.rules.allows(points)[..., None], substitutes)

    def _obeys(self, points: Tensor) -> Tensor:
        """[b, m, 1], true for the `points` that are allowed once they are on their steps."""
        return self.rules.allows(self.rules.project(points))[..., None]

    def _find(self, stream: Stream) -> Tensor:
        rules, count = self.rules, _DRAWS if self.rules.cheap else _KEPT
        if rules.subspace is None:
            points = stream.uniform(count, self.dim)
        else:
            points = rules.subspace.sample(count, stream)
        if rules.cheap:
            points = self._nearest_to_obeying(points)
        obeys = self._obeys(points)[..., 0]
        if not obeys.any(-1).all():
            raise self._nothing_found()
        turn = obeys.new_ones(obeys.shape).cumsum(-1) % obeys.sum(-1, keepdim=True)
        kept = take_rows(points, (~obeys).byte().argsort(stable=True).gather(-1, turn))
        # Those that were moved sit at the edge, and walk in from there.
        for step in range(_STEPS if rules.cheap else 0):
            kept = self._walk(kept, kept, stream.fork(step))
        return kept

    def _nothing_found(self) -> InputError:
        rules = self.rules
        held = " with the fixed values" * bool(rules.held)
        hint = " A limit on how many inputs are not zero is written 'nonzero(a, b, c) <= 2'."
        own = any(not isinstance(cheap.function, Arithmetic | Logic) for cheap in rules.functions)
        hint = hint if own else ""
        return InputError(
            f"No point was found within the bounds{held} that obeys the cheap constraints "
            f"{', '.join([*rules.exact, *rules.cheap.intervals])}; loosen them or widen the bounds."
            + hint
        )

    def _nearest_to_obeying(self, points: Tensor) -> Tensor:
        excess = self.rules.cheap_excess(points)
        violation = total_violation(excess / (scale := usual_size(excess)))
        points = take_rows(points, violation.argsort(stable=True)[:, :_KEPT])
        # Aiming a little inside gets there in finitely many steps; a thin set needs a closer aim.
        for margin in (1e-4, 1e-10):
            points = self._repair(points, scale, margin)
        return points

    def _repair(self, points: Tensor, scale: Tensor, margin: float) -> Tensor:
        """`points` with each that breaks a cheap constraint moved downhill until it does not."""

        onto = getattr(self.rules.subspace, "project", lambda x: x)

        def violation(x: Tensor, entry: Tensor) -> Tensor:
            relative = self.rules.cheap_excess(onto(x)) / scale[entry // _KEPT, 0]
            return (relative + margin).relu().square().sum(-1)

        zero, one = points.new_zeros(()), points.new_ones(())
        objective = lbfgsb.differentiate(violation)
        moved = lbfgsb.minimize(objective, points, zero, one, tolerance=1e-26, rounds=60, reach=0.2)
        return points.where(self._obeys(points), onto(moved.x))

    def _walk(self, points: Tensor, kept: Tensor, stream: Stream) -> Tensor:
        """One random step, along the difference of two kept points so that it suits any shape."""
        count, subspace = points.shape[-2], self.rules.subspace
        first, second = (take_rows(kept, rows % _KEPT) for rows in stream.bits(2, count).unbind(-2))
        jolt = 1e-4 * stream.fork("jolt").normal(count, self.dim)
        direction = first - second + jolt * (first == second)
        step = direction * 10 ** (-2 * stream.fork("size").uniform(count, 1))
        moved = points + step if subspace is None else subspace.shifted(points, step)
        inside = ((moved >= 0) & (moved <= 1)).all(-1, keepdim=True)
        return (moved := moved.where(inside, points)).where(self._obeys(moved), points)
