"""The standard test problems, with their domains and optima."""

import math

import torch

from gpsample.bench.problems import functions
from gpsample.bench.problems.off_centre import off_centre
from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError, options
from gpsample.space.space import Space

WITHOUT_OPTIONS = [
    Problem(
        "branin",
        functions.branin,
        space=[(-5, 10), (0, 15)],
        optimum=5 / (4 * math.pi),
        optimizers=((-math.pi, 12.275), (math.pi, 2.275), (3 * math.pi, 2.475)),
        extends=True,
    ),
    Problem(
        "hartmann3",
        functions.hartmann3,
        space=[(0, 1)] * 3,
        optimum=-3.86278,
        optimizers=((0.114589, 0.555649, 0.852547),),
        extends=True,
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
_STYBLINSKI_TANG_OPTIMIZER = -2.903534027771178
_STYBLINSKI_TANG_OPTIMUM = -39.16616570377142  # for each input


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
    return _on_any_domain("shekel", functions.shekel, space, optimizer, optimum)


def rosenbrock(dim: int = 2, size: float = 2.048) -> Problem:
    """A narrow curved valley, on ±size."""
    dim = options.whole(dim, "dim", least=2)
    space = _cube([0] * dim, options.real(size, "size", least=1))
    return _on_any_domain("rosenbrock", functions.rosenbrock, space, (1,) * dim)


def ackley(dim: int = 2, size: float = 32.768) -> Problem:
    """A rippled plain with one deep funnel, off the centre of a cube of width 2·size."""
    dim = options.whole(dim, "dim")
    space = _cube_beside(0, dim=dim, size=size)
    return _on_any_domain("ackley", functions.ackley, space, (0,) * dim)


def levy(dim: int = 2) -> Problem:
    """A bowl with ripples that grow outward, on ±10."""
    dim = options.whole(dim, "dim")
    space = _cube([0] * dim, size=10)
    return _on_any_domain("levy", functions.levy, space, (1,) * dim)


def rastrigin(dim: int = 2) -> Problem:
    """A bowl under a grid of deep ripples, off the centre of a cube of width 10.24."""
    dim = options.whole(dim, "dim")
    space = _cube_beside(0, dim=dim, size=5.12)
    return _on_any_domain("rastrigin", functions.rastrigin, space, (0,) * dim)


def styblinski_tang(dim: int = 2) -> Problem:
    """A sum of quartics with two minima each, on ±5."""
    optimizer = (_STYBLINSKI_TANG_OPTIMIZER,) * options.whole(dim, "dim")
    space = _cube([0] * dim, size=5)
    optimum = dim * _STYBLINSKI_TANG_OPTIMUM
    return _on_any_domain("styblinski-tang", functions.styblinski_tang, space, optimizer, optimum)


def powell(dim: int = 4) -> Problem:
    """A singular quartic in each four inputs, from −4 to 5."""
    dim = options.whole(dim, "dim", least=4)
    return _on_any_domain("powell", functions.powell, _cube([0.5] * dim, size=4.5), (0,) * dim)


def cosine8() -> Problem:
    """A bowl with shallow ripples in eight inputs, off the centre of a cube of width 2."""
    space = _cube_beside(0, dim=8, size=1)
    return _on_any_domain("cosine8", functions.cosine_mixture, space, (0,) * 8, optimum=-0.8)


def _on_any_domain(
    name: str, function: Function, space: Space, optimizer: tuple[float, ...], optimum: float = 0
) -> Problem:
    """Return the problem of a `function` that is nowhere lower, even beyond its `space`."""
    return Problem(name, function, space, optimum=optimum, optimizers=(optimizer,), extends=True)


def _cube(centres: list[float], size: float) -> Space:
    """Return the space in which each input lies within `size` of its centre."""
    if options.real(size, "size") <= 0:
        raise InputError(f"size is half the domain's width and must be positive, not {size}.")
    return Space([(centre - size, centre + size) for centre in centres])


def _cube_beside(optimizer: float, dim: int, size: float) -> Space:
    """Return a cube that holds the point with all inputs at `optimizer`, well off its centre."""
    width = 2 * options.real(size, "size")
    return _cube([optimizer + share * width for share in off_centre(dim)], size)
