"""Random points that obey the cheap constraints, however little room those leave."""

import torch
from torch import Tensor

from gpsample.core import limits
from gpsample.core.errors import InputError
from gpsample.question.constraints import Rules
from gpsample_kernels import lbfgsb
from gpsample_kernels.distances import take_rows
from gpsample_kernels.streams import Stream

_DRAWS, _KEPT, _STEPS = 8192, 1024, 24


class Domain:
    """Keeps a pool [b, 1024, d] of allowed points per seed, from which it draws any number more."""

    def __init__(self, rules: Rules, dim: int, stream: Stream) -> None:
        self.rules, self.dim = rules, dim
        self._pool = self._find(stream.fork("allowed")) if rules.cheap else None

    def sample(self, count: int, stream: Stream) -> Tensor:
        """`count` allowed points [b, count, d]: uniform ones if they obey, or else the pool's."""
        advice = "lower the strategy's candidates, or the seeds run at once"
        limits.at_most(count, limits.MOST_CANDIDATES, "candidates", advice)
        size = 4 * stream.key.numel() * count * self.dim
        limits.require_memory(size, stream.key.device, f"Drawing {count:,} candidates", advice)
        points = stream.uniform(count, self.dim)
        if self._pool is None:
            return self.rules.space.snap(points)
        drawn = take_rows(self._pool, stream.fork("rows").bits(count) % _KEPT)
        walked = self._walk(drawn, self._pool, stream.fork("walk"))
        return self.rules.space.snap(self.or_else(points, walked))

    def or_else(self, points: Tensor, substitutes: Tensor) -> Tensor:
        """`points` [b, m, d], with each that breaks a cheap constraint replaced."""
        if not self.rules.cheap:
            return points
        return points.where(self.rules.allows(points)[..., None], substitutes)

    def _find(self, stream: Stream) -> Tensor:
        points = stream.uniform(_DRAWS, self.dim)
        excess = self.rules.cheap_excess(points)
        scale = excess.abs().nanmedian(-2, keepdim=True).values.nan_to_num(1).clamp_min(1e-150)
        breach = (excess / scale).relu().sum(-1).nan_to_num(torch.inf)
        pool = take_rows(points, breach.argsort(stable=True)[:, :_KEPT])
        # Aiming a little inside gets there in finitely many steps; a thin set needs a closer aim.
        for margin in (1e-4, 1e-10):
            pool = self._repair(pool, scale, margin)
        obeys = self.rules.allows(pool)
        if not obeys.any(-1).all():
            raise InputError(
                "No point within the bounds obeys the cheap constraints "
                f"{', '.join(self.rules.cheap.intervals)}; loosen them or widen the bounds."
            )
        turn = obeys.new_ones(obeys.shape).cumsum(-1) % obeys.sum(-1, keepdim=True)
        pool = take_rows(pool, (~obeys).byte().argsort(stable=True).gather(-1, turn))
        for step in range(_STEPS):  # those that were moved sit at the edge, and walk in from there
            pool = self._walk(pool, pool, stream.fork(step))
        return pool

    def _repair(self, points: Tensor, scale: Tensor, margin: float) -> Tensor:
        """`points` with each that breaks a cheap constraint moved downhill until it does not."""

        def breach(x: Tensor, entry: Tensor) -> Tensor:
            relative = self.rules.cheap_excess(x) / scale[entry // _KEPT, 0]
            return (relative + margin).relu().square().sum(-1)

        zero, one = points.new_zeros(()), points.new_ones(())
        objective = lbfgsb.differentiate(breach)
        moved = lbfgsb.minimize(objective, points, zero, one, tolerance=1e-26, rounds=60, reach=0.2)
        return points.where(self.rules.allows(points)[..., None], moved.x)

    def _walk(self, points: Tensor, pool: Tensor, stream: Stream) -> Tensor:
        """One random step, along the difference of two pool points so that it suits any shape."""
        count = points.shape[-2]
        first, second = (take_rows(pool, rows % _KEPT) for rows in stream.bits(2, count).unbind(-2))
        direction = (
            first - second + 1e-4 * stream.fork("jolt").normal(count, self.dim) * (first == second)
        )
        moved = points + direction * 10 ** (-2 * stream.fork("size").uniform(count, 1))
        inside = ((moved >= 0) & (moved <= 1)).all(-1, keepdim=True)
        return self.or_else(moved.where(inside, points), points)
