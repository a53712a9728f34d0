"""Bounded Newton steps on many small problems at once, for objectives that know their curvature.

A trust radius sets the damping. This takes half the rounds that L-BFGS-B does, even with a rough
curvature such as Fisher scoring's. `loops/newton_round.py` has the round.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels.loops import newton_round
from gpsample_kernels.native.host import Target
from gpsample_kernels.native.targets import target_for
from gpsample_kernels.quartic import Quartic
from gpsample_kernels.rounds import Method, Minimum, bounded_starts, repeat

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
"""As for L-BFGS-B, with a positive semi-definite curvature [e, p, p] as a third result."""


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    tolerance: float,
    reach: float,
    race: float,
    rounds: int = 60,
    target: Target | None = None,
) -> Minimum:
    """Return the minimum from each of `start` [..., s, p], as `lbfgsb.minimize` does."""
    target = target or target_for(start.device, exercise)
    rivals = start.shape[-2]
    method = Method(
        advance=newton_round.advance,
        race=newton_round.race if rivals > 1 else None,
        head_start=1,
        sparse=True,
        look_every=2,
    )
    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        low, high, trial = bounded_starts(start, low, high, target.device)
        count, size = trial.shape
        x, gradient, step, missing = trial.new_empty(4, count, size)
        value, radius, promise = trial.new_empty(3, count)
        curvature, factor = trial.new_empty(2, count, size, size)
        state = newton_round.NewtonSearches(
            tolerance=float(tolerance),
            reach=float(reach),
            race=float(race),
            rivals=rivals,
            low=low,
            high=high,
            trial=trial,
            going=trial.new_empty(count, dtype=torch.bool),
            x=x,
            value=value,
            gradient=gradient,
            curvature=curvature,
            radius=radius,
            promise=promise,
            moving=trial.new_empty(count, size, dtype=torch.long),
            step=step,
            missing=missing,
            factor=factor,
        )
        return repeat(method, objective, state, target, start, rounds)


def exercise(target: Target, starts: int, size: int) -> Tensor:
    """Return where a short search ends, by which a `target` is checked."""
    bowl = Quartic(size, target.device)
    return minimize(bowl.with_curvature, target=target, **bowl.search(starts)).x
