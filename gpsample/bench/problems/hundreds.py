"""The protocol for batches of 100 of Teufel et al. (2024): its problems, and its initial design."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.bench.problems import classics, hartmann
from gpsample.bench.problems.problem import Problem
from gpsample.core import Count, InputError, NonNegative, options, unknown
from gpsample.engine.data.designs import Design
from gpsample_kernels import Stream, nearest_distance, take_rows

_SIZES = (2, 10, 20, 50, 100)
_DIMS = {
    "ackley": _SIZES,
    "levy": _SIZES,
    "powell": _SIZES[1:],
    "rastrigin": _SIZES,
    "rosenbrock": _SIZES,
    "styblinski-tang": _SIZES,
    "shekel": (4,),
    "hartmann6": (6, 100),
    "cosine8": (8,),
}
_DRAWS_PER_POINT = 64  # among which a design finds those that are far enough


def hundreds(
    functions: str | None = None, dim: int | None = None, centred: bool = False
) -> dict[str, Problem]:
    """The 33 problems in 2 to 100 inputs on which Teufel et al. (2024) run batches of 100.

    Args:
        functions: Which kinds, as in "ackley+shekel".
        dim: Only those with so many inputs.
        centred: Whether to keep the published bounds where their centre is the optimum.
    """
    centred = options.flag(centred, "centred")
    kinds = list(_DIMS) if functions is None else str(functions).split("+")
    for kind in kinds:
        if kind not in _DIMS:
            raise unknown("function of hundreds", kind, _DIMS)
    chosen = [(kind, size) for kind in kinds for size in _DIMS[kind] if dim in (None, size)]
    if not chosen:
        raise InputError(f"None of these functions has {dim!r} inputs in the protocol.")
    problems = [_problem(kind, size, centred) for kind, size in chosen]
    return {problem.name: problem for problem in problems}


def _problem(kind: str, dim: int, centred: bool) -> Problem:
    makers: dict[str, Callable[[int], Problem]] = {
        "ackley": classics.ackley,
        "levy": classics.levy,
        "powell": classics.powell,
        "rastrigin": classics.rastrigin,
        "rosenbrock": lambda dim: replace(classics.rosenbrock(dim), space=[(-5, 10)] * dim),
        "styblinski-tang": classics.styblinski_tang,
        "shekel": lambda dim: replace(classics.shekel(dim), space=[(0, 10)] * dim),
        "hartmann6": hartmann.hartmann6,
        "cosine8": lambda dim: classics.cosine8(),
    }
    problem = makers[kind](dim)
    if centred and kind in ("ackley", "rastrigin", "cosine8"):
        halves = [(entry.high - entry.low) / 2 for entry in problem.space.inputs.values()]
        problem = replace(problem, space=[(-half, half) for half in halves])
    return replace(problem, name=f"{kind} ({dim}D)")


@dataclass(frozen=True)
class Away(Design):
    """`n` uniform random points that keep a `distance` in the unit cube from some `optimizers`."""

    n: Count
    distance: NonNegative
    optimizers: tuple[tuple[float, ...], ...]

    def sample(self, dim: int, stream: Stream) -> Tensor:
        points = stream.uniform(_DRAWS_PER_POINT * self.n, dim)
        optimizers = points.new_tensor(self.optimizers).expand(*stream.shape, -1, -1)
        is_near = nearest_distance(points, optimizers) < self.distance
        if ((~is_near).sum(-1) < self.n).any():
            raise InputError(
                f"Too little of the cube lies {self.distance:g} from the optimum; give away a "
                "smaller distance."
            )
        return take_rows(points, is_near.byte().argsort(stable=True)[..., : self.n])


def away_from_optimum(problem: Problem, n: int, distance: float = 0.5) -> Away:
    """Return the design "away" for this `problem`."""
    space = problem.space
    if not problem.optimizers or len(space.axes) != len(space.free):
        raise InputError(
            f"The design away needs to know where the optimum lies in numeric inputs, and "
            f"{problem.name} has no such `optimizers`."
        )
    unit = space.to_unit(torch.tensor(problem.optimizers, dtype=torch.float64, device="cpu"))
    return Away(n, distance, tuple(map(tuple, unit.tolist())))
