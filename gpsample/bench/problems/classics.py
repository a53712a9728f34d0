"""The standard test problems, with their domains and optima."""

import math

import torch

from gpsample.bench.problems import functions
from gpsample.bench.problems.off_centre import off_centre
from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, InputError, options
from gpsample.space.space import Space

WITHOUT_OPTIONS = [
    Problem(
        "branin",
        functions.branin,
        space=[(-5, 10), (0, 15)],
        optimum=5 / (4 * math.pi),
        optimizers=((-math.pi, 12.275), (math.pi, 2.275), (3 * math.pi, 2.475)),
    ),
    Problem(
        "hartmann3",
        functions.hartmann3,
        space=[(0, 1)] * 3,
        optimum=-3.86278,
        optimizers=((0.114589, 0.555649, 0.852547),),
    ),
    Problem(
        "goldstein-price",
        functions.goldstein_price,
        space=[(-2, 2)] * 2,
        optimum=3,
        optimizers=((0, -1),),
    ),
]

_PEAKS_OPTIMUM = -6.551133
_PEAKS_OPTIMIZER = (0.228279, -1.625535)
_SHEKEL_OPTIMIZER = (4.000747, 4.000593, 3.999663, 3.99951)


def peaks(size: float = 3, centre: float = 0) -> Problem:
    """Three hills and three hollows, on the square centre ± size. It is flat beyond ±3."""
    space = _cube([options.real(centre, "centre")] * 2, size)
    if not space.contains(torch.tensor(_PEAKS_OPTIMIZER, device=CPU)):
        return Problem("peaks", functions.peaks, space)
    return Problem(
        "peaks", functions.peaks, space, optimum=_PEAKS_OPTIMUM, optimizers=(_PEAKS_OPTIMIZER,)
    )


def shekel(dim: int = 4) -> Problem:
    """One narrow well in 2 to 4 inputs, off the centre of a cube of width 4."""
    optimizer = _SHEKEL_OPTIMIZER[: options.whole(dim, "dim", least=2, most=4)]
    optimum = functions.shekel(torch.tensor(optimizer, dtype=torch.float64, device=CPU)).item()
    space = _cube_beside(4, dim=dim, size=2)
    return Problem("shekel", functions.shekel, space, optimum=optimum, optimizers=(optimizer,))


def rosenbrock(dim: int = 2, size: float = 2.048) -> Problem:
    """A narrow curved valley, on ±size."""
    dim = options.whole(dim, "dim", least=2)
    space = _cube([0] * dim, options.real(size, "size", least=1))
    return Problem("rosenbrock", functions.rosenbrock, space, optimum=0, optimizers=((1,) * dim,))


def ackley(dim: int = 2, size: float = 32.768) -> Problem:
    """A rippled plain with one deep funnel, off the centre of a cube of width 2·size."""
    dim = options.whole(dim, "dim")
    space = _cube_beside(0, dim=dim, size=size)
    return Problem("ackley", functions.ackley, space, optimum=0, optimizers=((0,) * dim,))


def levy(dim: int = 2) -> Problem:
    """A bowl with ripples that grow outward, on ±10."""
    dim = options.whole(dim, "dim")
    space = _cube([0] * dim, size=10)
    return Problem("levy", functions.levy, space, optimum=0, optimizers=((1,) * dim,))


def _cube(centres: list[float], size: float) -> Space:
    """Return the space in which each input lies within `size` of its centre."""
    if options.real(size, "size") <= 0:
        raise InputError(f"size is half the domain's width and must be positive, not {size}.")
    return Space([(centre - size, centre + size) for centre in centres])


def _cube_beside(optimizer: float, dim: int, size: float) -> Space:
    """Return a cube that holds the point with all inputs at `optimizer`, well off its centre."""
    width = 2 * options.real(size, "size")
    return _cube([optimizer + share * width for share in off_centre(dim)], size)
