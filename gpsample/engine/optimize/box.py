"""The multistart ascent for a user: any torch function, over any box, for many problems at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, as_tensor, computing, limits, options
from gpsample.engine.data.seeds import Seeds, read_seeds, seeds_for
from gpsample.engine.optimize import ascent
from gpsample.engine.optimize.ascent import Evaluation, SearchBudget
from gpsample_kernels import Stream, take_rows

Function = Callable[[Tensor], Tensor]

_COPIES = 4  # of the candidates, which are in memory at once
_ROUGH = 1e-6  # the gain, as a share of the candidates' spread, at which a first climb ends
_NEIGHBOURS = 32  # of the best point, from which its second climb takes its scale
_NEAR = 1e-3  # their distance from it, in the unit cube
_FINE = 1e-10  # the gain, as a share of their spread, at which that climb ends
# More climbs than a study's, and milder ones, as the multipliers then converge to many digits.
_PENALTIES = (1e2,) * 4
_INSET = 1e-12  # by which a climb keeps off the faces, where a root's slope is infinite


class Maximum(NamedTuple):
    """The best point that `maximise` found in each problem.

    Attributes:
        x: The point [..., d].
        value: The function [...] there; NaN if it was so at every point that was tried.
        feasible: [...], false where no point had a value and obeyed the constraints. `x` then
            breaks them least.
    """

    x: Tensor
    value: Tensor
    feasible: Tensor


def maximise(
    function: Function,
    low: Values,
    high: Values,
    *,
    constraints: Function | Sequence[Function] = (),
    starts: int = 16,
    candidates: int = 64,
    rounds: int = 100,
    seed: Seeds = 0,
) -> Maximum:
    """Return the `Maximum` of a differentiable `function` within a box, for a batch of problems.

    Random candidates are scored, and the best of them climb by bounded L-BFGS. Every start of every
    problem is in the same call of the function. The batch shape `...` is that to which the bounds,
    the seeds and the functions' own values broadcast. It works in float64 on the bounds' device.

    Args:
        function: Maps points [..., m, d] to values [..., m], each point by itself, in torch.
        low: The lower bounds [..., d]. An input whose bounds are equal is fixed.
        high: The upper bounds [..., d]. One of the two may be a single number.
        constraints: A function or several, from such points to [..., m] or [..., m, c]. A point is
            feasible where none of those values is positive.
        starts: How many points climb in each problem.
        candidates: How many random points each start is the best of.
        rounds: The most evaluations in one climb.
        seed: One for each problem, as [...]. One number s stands for s, s + 1, ….

    Example:
        >>> centres = torch.rand(100, 1, 2)  # one for each of 100 problems
        >>> best = gs.engine.maximise(
        ...     lambda x: -(x - centres).square().sum(-1),
        ...     low=[0, 0],
        ...     high=[1, 1],
        ...     constraints=lambda x: x.sum(-1) - 1,
        ... )
        >>> best.x, best.value  # [100, 2] and [100]
    """
    starts = options.whole(starts, "starts")
    candidates = options.whole(candidates, "candidates")
    rounds = options.whole(rounds, "rounds", least=0)
    problems = _Problems.read(function, constraints, low=low, high=high, seed=seed)
    device = problems.low.device
    stream = Stream.from_seeds(seeds_for(seed, problems.batch, device))
    dim = problems.low.shape[-1]
    numbers = problems.batch.numel() * starts * candidates * dim
    advice = "lower starts or candidates, or solve fewer problems at once"
    limits.require_memory(_COPIES * numbers, device, "Drawing the candidates", advice)

    with computing(numbers):
        anywhere = stream.uniform(starts, candidates, dim)
        budget = SearchBudget(rounds, _ROUGH, race=False, penalties=_PENALTIES, later_rounds=rounds)
        maxima = ascent.maximise(problems.evaluate_inside, anywhere, budget=budget)
        best = take_rows(maxima.x, maxima.best())
        if rounds > 0:
            steps = _NEAR * stream.fork("polish").normal(_NEIGHBOURS, dim)
            around = torch.cat([best, (best + steps).clamp(0, 1)], 1)
            budget = budget._replace(tolerance=_FINE)
            maxima = ascent.maximise(problems.evaluate_inside, around[:, None], budget=budget)
            best = take_rows(maxima.x, maxima.best())
        best = problems.on_face_or_inside(best)
        value, excess = problems.evaluate(best)
        return Maximum(
            x=problems.in_box(best)[..., 0, :],
            value=value.reshape(problems.batch),
            feasible=_is_usable(Evaluation(value, excess)).reshape(problems.batch),
        )


@dataclass(frozen=True, eq=False)
class _Problems:
    """A user's problems as the ascent takes them: in the unit cube, and in one flat batch of b."""

    function: Function
    constraints: tuple[Function, ...]
    low: Tensor  # [..., 1, d]
    high: Tensor

    @classmethod
    def read(
        cls, function: Function, constraints: Any, *, low: Values, high: Values, seed: Seeds
    ) -> "_Problems":
        """Check the arguments of `maximise`, and try the functions to learn the batch shape."""
        constraints = tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
        if not all(callable(given) for given in (function, *constraints)):
            raise InputError("function and constraints must be functions of points [..., m, d].")
        with torch.inference_mode(False):  # or autograd could not keep the bounds
            low, high = _read_box(low, high)
        batch = _common_batch(low.shape[:-2], read_seeds(seed).shape)

        # More points than inputs, so that a function of one point cannot pass by accident.
        count = low.shape[-1] + 2
        shares = Stream.from_seeds(torch.tensor(0, device=low.device)).uniform(count, count - 2)
        with torch.inference_mode(False), torch.enable_grad():
            trial = low.lerp(high, shares).expand(*batch, -1, -1).clone().requires_grad_()
            values = _differentiable(function, trial, "function")
            if values.shape[-1:] != (count,):
                raise _wrong_shape("function", "[..., m]", trial, values)
            batch = _common_batch(batch, values.shape[:-1])
            for constraint in constraints:
                trial = trial.expand(*batch, -1, -1)
                shape = _differentiable(constraint, trial, "A constraint").shape
                if shape[-1:] == (count,) and shape[:-1] != trial.shape[:-1]:
                    batch = _common_batch(batch, shape[:-1])
        return cls(function, constraints, low.expand(*batch, 1, -1), high.expand(*batch, 1, -1))

    @property
    def batch(self) -> torch.Size:
        return self.low.shape[:-2]

    def in_box(self, unit: Tensor) -> Tensor:
        """Return the points `unit` [b, m, d] of the cube in each problem's box, as [..., m, d]."""
        return self.low.lerp(self.high, unit.reshape(*self.batch, *unit.shape[1:]))

    def evaluate(self, unit: Tensor) -> Evaluation:
        """Return the function [b, m] and the constraints [b, m, c] at `unit` [b, m, d]."""
        x = self.in_box(unit)
        values = self.function(x)
        if values.shape != x.shape[:-1]:
            raise _wrong_shape("function", "[..., m]", x, values)
        excesses = [_excess(constraint, x) for constraint in self.constraints]
        excess = torch.cat(excesses, -1) if excesses else x.detach()[..., :0]
        points = unit.shape[:2]
        return Evaluation(
            values.reshape(points).to(unit), excess.reshape(*points, excess.shape[-1])
        )

    def evaluate_inside(self, unit: Tensor) -> Evaluation:
        """Return `evaluate` of the points `unit` [b, m, d], moved just off the cube's faces."""
        return self.evaluate(_inside(unit))

    def on_face_or_inside(self, unit: Tensor) -> Tensor:
        """Return the points `unit` [b, 1, d] as climbed, or on a face if that is as good."""
        inside = _inside(unit)
        on_face = unit.where((unit == 0) | (unit == 1), inside)
        there = self.evaluate(on_face)
        is_as_good = _is_usable(there) & (there.score >= self.evaluate(inside).score)
        return on_face.where(is_as_good[..., None], inside)


def _inside(unit: Tensor) -> Tensor:
    return _INSET + (1 - 2 * _INSET) * unit


def _is_usable(evaluation: Evaluation) -> Tensor:
    """[b, m], true where the function has a value and no constraint is broken."""
    return ~evaluation.score.isnan() & (evaluation.excess <= 0).all(-1)


def _read_box(low: Values, high: Values) -> tuple[Tensor, Tensor]:
    """The corners [..., 1, d] of the boxes, on the device of whichever is not on the CPU."""
    devices = [end.device for end in (low, high) if isinstance(end, Tensor) and end.device != CPU]
    device = devices[0] if devices else CPU
    low = as_tensor(low, "low", device).detach().clone()
    high = as_tensor(high, "high", device).detach().clone()
    try:
        shape = torch.broadcast_shapes(low.shape, high.shape)
    except RuntimeError:
        shape = torch.Size()
    if not shape or shape.numel() == 0:
        raise InputError(
            f"low and high must broadcast to [..., d], a bound for each input, not "
            f"{list(low.shape)} and {list(high.shape)}."
        )
    if not ((low <= high) & (high - low).isfinite()).all():
        raise InputError("low and high must be finite, with low at most high in every input.")
    return low.expand(shape)[..., None, :], high.expand(shape)[..., None, :]


def _common_batch(first: torch.Size, second: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(first, second)
    except RuntimeError:
        raise InputError(
            "The bounds, the seeds and the function's values must broadcast to one batch, but "
            f"{list(first)} and {list(second)} do not."
        ) from None


def _differentiable(function: Function, x: Tensor, name: str) -> Tensor:
    """`function(x)`, unless it has no gradient, in which case nothing could climb."""
    values = function(x)
    if not (isinstance(values, Tensor) and values.requires_grad):
        raise InputError(f"{name} must return a tensor that torch can differentiate in the points.")
    return values


def _excess(constraint: Function, x: Tensor) -> Tensor:
    """The values [..., m, c] of a `constraint` at `x` [..., m, d]."""
    values = constraint(x)
    if values.shape == x.shape[:-1]:
        return values[..., None].to(x)
    if values.shape[:-1] != x.shape[:-1]:
        raise _wrong_shape("A constraint", "[..., m] or [..., m, c]", x, values)
    return values.to(x)


def _wrong_shape(name: str, wanted: str, x: Tensor, values: Tensor) -> InputError:
    return InputError(
        f"{name} must map points [..., m, d] to {wanted}, taking input i as x[..., i], but it gave "
        f"{list(values.shape)} for {list(x.shape)}."
    )
