"""The standard test problems, with their domains and optima."""

import math

import torch

from gpsample.bench.problems import functions as f
from gpsample.bench.problems.off_centre import off_centre
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, options
from gpsample.space.space import Space

_BRANIN_MINIMA = (-math.pi, 12.275), (math.pi, 2.275), (3 * math.pi, 2.475)
FIXED = [
    Problem("branin", f.branin, [(-5, 10), (0, 15)], 5 / (4 * math.pi), _BRANIN_MINIMA),
    Problem("hartmann3", f.hartmann3, [(0, 1)] * 3, -3.86278, ((0.114589, 0.555649, 0.852547),)),
    Problem("goldstein-price", f.goldstein_price, [(-2, 2)] * 2, 3, ((0, -1),)),
]

_PEAKS_BOTTOM = (0.228279, -1.625535)
_SHEKEL_BOTTOM = (4.000747, 4.000593, 3.999663, 3.99951)


def peaks(size: float = 3, centre: float = 0) -> Problem:
    """Three hills and three hollows, on the square centre ± size. It is flat beyond ±3."""
    space = _cube(2, size, options.real(centre, "centre"))
    if not space.contains(torch.tensor(_PEAKS_BOTTOM, device="cpu")):
        return Problem("peaks", f.peaks, space, math.nan, ())
    return Problem("peaks", f.peaks, space, -6.551133, (_PEAKS_BOTTOM,))


def shekel(dim: int = 4) -> Problem:
    """One narrow well in 2 to 4 inputs, off the centre of a cube of width 4."""
    bottom = _SHEKEL_BOTTOM[: options.whole(dim, "dim", 2, 4)]
    optimum = f.shekel(torch.tensor(bottom, dtype=torch.float64, device="cpu")).item()
    return Problem("shekel", f.shekel, _cube_beside(dim, 2, 4), optimum, (bottom,))


def rosenbrock(dim: int = 2, size: float = 2.048) -> Problem:
    """A narrow curved valley, on ±size."""
    space = _cube(options.whole(dim, "dim", 2), options.real(size, "size", least=1))
    return Problem("rosenbrock", f.rosenbrock, space, 0, ((1,) * dim,))


def ackley(dim: int = 2, size: float = 32.768) -> Problem:
    """A rippled plain with one deep funnel, off the centre of a cube of width 2·size."""
    space = _cube_beside(options.whole(dim, "dim"), size, 0)
    return Problem("ackley", f.ackley, space, 0, ((0,) * dim,))


def levy(dim: int = 2) -> Problem:
    """A bowl with ripples that grow outward, on ±10."""
    return Problem("levy", f.levy, _cube(options.whole(dim, "dim"), 10), 0, ((1,) * dim,))


def _cube(dim: int, size: float, centre: float = 0) -> Space:
    return _cube_around([centre] * dim, size)


def _cube_beside(dim: int, size: float, optimizer: float) -> Space:
    """A cube that holds the point with all inputs at `optimizer`, but well away from its centre."""
    width = 2 * options.real(size, "size")
    return _cube_around([optimizer + share * width for share in off_centre(dim)], size)


def _cube_around(centres: list[float], size: float) -> Space:
    if options.real(size, "size") <= 0:
        raise InputError(f"size is half the domain's width and must be positive, not {size}.")
    return Space([(centre - size, centre + size) for centre in centres])
