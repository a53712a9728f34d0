"""Bounded limited-memory BFGS on many independent problems at once.

Each round evaluates one trial point for every entry still running. An entry whose trial is good
takes a new direction, and one whose trial is bad shortens its step, so none waits for another's
line search. Bounds are kept by projection: variables pressed against one are held, and the
quasi-Newton model (Byrd, Nocedal and Schnabel 1994) is built on the rest.
`loops/lbfgsb_round.py` has the round.
"""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor
from torch.autograd.graph import _engine_run_backward

from gpsample_kernels.loops import lbfgsb_round
from gpsample_kernels.native.host import Target
from gpsample_kernels.native.targets import target_for
from gpsample_kernels.quartic import Quartic
from gpsample_kernels.rounds import Method, Minimum, bounded_starts, repeat

Objective = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Maps points [e, p], and the flat index [e] of the entry that each belongs to, to the values [e]
and gradients [e, p]. A value or gradient that is not finite makes that entry step back. The points
may be overwritten afterwards."""

_HEAD_START = 3  # rounds before any entry is dropped from a race


def differentiate(function: Callable[[Tensor, Tensor], Tensor]) -> Objective:
    """Return the objective whose values are `function(points, entries)`, by autograd."""

    def objective(x: Tensor, entry: Tensor) -> tuple[Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            value = function(x, entry.clone())
            return value.detach(), gradient_of(value, x)

    return objective


def gradient_of(value: Tensor, x: Tensor) -> Tensor:
    """Return the gradient in `x` of the sum of `value`, or zeros if no graph joins the two."""
    return pull_back([(value, torch.ones_like(value))], x)


def pull_back(terms: Iterable[tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
    """Return the gradient in `x` of Σ value·weight, for pairs of a value and its weight."""
    tracked = [(value, weight) for value, weight in terms if value.requires_grad]
    if not tracked:
        return torch.zeros_like(x)
    values, weights = zip(*tracked, strict=True)
    # `torch.autograd.grad` would take as long again to check these, and import SymPy to do so.
    with torch._C._InferenceMode(False):  # as a backward pass may itself use autograd
        weights = tuple(weight.clone() for weight in weights)
        (gradient,) = _engine_run_backward(
            values, weights, False, False, (x,), allow_unreachable=True, accumulate_grad=False
        )
    return torch.zeros_like(x) if gradient is None else gradient


def minimize(
    objective: Objective,
    start: Tensor,
    low: Tensor,
    high: Tensor,
    *,
    tolerance: float = 1e-9,
    rounds: int = 200,
    reach: float = 1.0,
    first_gain: float = math.inf,
    lengths: Tensor | None = None,
    memory: int = 12,
    race: float | None = None,
    sparse: bool = True,
    target: Target | None = None,
) -> Minimum:
    """Return the minimum from each of `start` [..., p], within `low` and `high`, which broadcast.

    Args:
        tolerance: An entry ends once its last and its predicted decrease are both under this.
        rounds: The most evaluations after the first.
        reach: The most by which any variable moves in a round.
        first_gain: The most decrease that the first step may predict, which shortens it where the
            slope is steep.
        lengths: How far each variable must move to matter, in any one unit; it broadcasts to
            `start`. The quasi-Newton model is built on their squares, and not on the identity.
        memory: How many steps the quasi-Newton model is built from.
        race: If given, the entries along the last batch dimension are starts of one problem. One is
            dropped when, at its pace, it will not beat their leader by this margin.
        sparse: Whether the objective is given only the entries that are still going. Otherwise it
            gets them all, in order.
        target: Where the rounds run; by default on the device of `start`, if they can.
    """
    target = target or target_for(start.device, exercise)
    method = Method(
        advance=lbfgsb_round.advance,
        race=None if race is None else lbfgsb_round.race,
        head_start=_HEAD_START,
        sparse=sparse,
        look_every=3 if sparse else 6,
    )
    with torch.inference_mode():  # which cuts torch's cost for each call by a third
        low, high, trial = bounded_starts(start, low, high, target.device)
        count, size = trial.shape
        metric = torch.ones_like(trial)
        if lengths is not None:
            metric.view(start.shape).copy_(lengths.square())
        x, gradient, free, direction = trial.new_empty(4, count, size)
        value, step, promise, pace, scale = trial.new_empty(5, count)
        moves, changes = trial.new_empty(2, count, memory + 1, size)
        curvatures, shares = trial.new_empty(2, count, memory + 1)
        state = lbfgsb_round.Descents(
            tolerance=float(tolerance),
            reach=float(reach),
            first_gain=float(first_gain),
            race=float(race or 0),
            rivals=start.shape[-2] if start.ndim > 1 else 1,
            low=low,
            high=high,
            metric=metric,
            trial=trial,
            going=trial.new_empty(count, dtype=torch.bool),
            x=x,
            value=value,
            gradient=gradient,
            free=free,
            direction=direction,
            step=step,
            promise=promise,
            pace=pace,
            scale=scale,
            stored=trial.new_empty(count, dtype=torch.long),
            moves=moves,
            changes=changes,
            curvatures=curvatures,
            shares=shares,
        )
        return repeat(method, objective, state, target, start, rounds)


def exercise(target: Target, starts: int, size: int) -> Tensor:
    """Return where a short search ends, by which a `target` is checked."""
    bowl = Quartic(size, target.device)
    return minimize(bowl, memory=3, target=target, **bowl.search(starts)).x
