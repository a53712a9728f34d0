"""The standard problems with a cheap and a true level. All are minimised, so some are negated."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.bench.problems import functions
from gpsample.bench.problems.problem import Problem
from gpsample.core import CPU, options, unknown
from gpsample.space.inputs import Fidelity
from gpsample.space.space import Space
from gpsample_kernels import Stream

# Maps [..., d] to the values [...] of the cheap level, and those of the true one.
BothLevels = Callable[[Tensor], tuple[Tensor, Tensor]]


def _forrester(x: Tensor) -> tuple[Tensor, Tensor]:
    """Forrester, Sóbester and Keane (2007)."""
    true = (6 * x[..., 0] - 2) ** 2 * (12 * x[..., 0] - 4).sin()
    return 0.5 * true + 10 * (x[..., 0] - 0.5) - 5, true


def _currin(x: Tensor) -> tuple[Tensor, Tensor]:
    """This, Park's two and the borehole have the cheap levels of Xiong, Qian and Wu (2013)."""

    def true(a: Tensor, b: Tensor) -> Tensor:
        ratio = (2300 * a**3 + 1900 * a**2 + 2092 * a + 60) / (100 * a**3 + 500 * a**2 + 4 * a + 20)
        return (-0.5 / b.clamp_min(1e-8)).expm1() * ratio

    a, b = x.unbind(-1)
    first, *others = (true(a + u, b + v) for u in (-0.05, 0.05) for v in (-0.05, 0.05))
    return sum(others, first) / 4, true(a, b)


def _park_a(x: Tensor) -> tuple[Tensor, Tensor]:
    a, b, c, d = x.unbind(-1)
    true = ((a**2 + (b + c**2) * d).sqrt() - a) / 2 + (a + 3 * d) * (1 + c.sin()).exp()
    cheap = (1 + a.sin() / 10) * true - 2 * a + b**2 + c**2 + 0.5
    return -cheap, -true


def _park_b(x: Tensor) -> tuple[Tensor, Tensor]:
    a, b, c, d = x.unbind(-1)
    true = 2 / 3 * (a + b).exp() - d * c.sin() + c
    return 1.2 * true - 1, true


def _borehole(x: Tensor) -> tuple[Tensor, Tensor]:
    """The flow through a well between two aquifers, each with a transmissivity and a head."""
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = x.unbind(-1)
    log_ratio = (reach / radius).log()
    resistance = 2 * length * upper / (log_ratio * radius**2 * conductivity) + upper / lower
    drive = upper * (upper_head - lower_head) / log_ratio
    return 5 * drive / (1.5 + resistance), 2 * math.pi * drive / (1 + resistance)


def _branin(x: Tensor) -> tuple[Tensor, Tensor]:
    """This and the next two are from Dong, Song, Wang and Huang (2015)."""
    a, b = x.unbind(-1)
    cheap = functions.branin(0.7 * x) - 15.75 * b + 20 * (0.9 + a) ** 2 - 50
    return cheap, functions.branin(x) - 22.5 * b


def _himmelblau(x: Tensor) -> tuple[Tensor, Tensor]:
    def true(a: Tensor, b: Tensor) -> Tensor:
        return (a**2 + b - 11) ** 2 + (b**2 + a - 7) ** 2

    a, b = x.unbind(-1)
    return true(0.5 * a, 0.8 * b) + b**3 - (a + 1) ** 2, true(a, b)


def _camel(x: Tensor) -> tuple[Tensor, Tensor]:
    def true(a: Tensor, b: Tensor) -> Tensor:
        return 4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4

    a, b = x.unbind(-1)
    return true(0.7 * a, 0.7 * b) + a * b - 15, true(a, b)


def _hartmann(x: Tensor) -> tuple[Tensor, Tensor]:
    """The wells' depths are those of the lowest of three levels in Kandasamy et al. (2016)."""
    wells = functions.hartmann3 if x.shape[-1] == 3 else functions.hartmann6
    return wells(x, (1.02, 1.18, 2.8, 3.4)), wells(x)


class _TwoLevels(NamedTuple):
    levels: BothLevels
    bounds: list[tuple[float, float]]
    optimum: float  # of the true level


_BOREHOLE_BOUNDS = [
    (0.05, 0.15),
    (100, 5e4),
    (63070, 115600),
    (990, 1110),
    (63.1, 116),
    (700, 820),
    (1120, 1680),
    (9855, 12045),
]
_FUNCTIONS = {
    "forrester": _TwoLevels(_forrester, [(0, 1)], -6.020740056),
    "currin": _TwoLevels(_currin, [(0, 1)] * 2, -13.798722045),
    "branin": _TwoLevels(_branin, [(-5, 10), (0, 15)], -333.916034352),
    "himmelblau": _TwoLevels(_himmelblau, [(-4, 4)] * 2, 0),
    "camel": _TwoLevels(_camel, [(-2, 2)] * 2, -1.031628453),
    "hartmann3": _TwoLevels(_hartmann, [(0, 1)] * 3, -3.862779787),
    "park-a": _TwoLevels(_park_a, [(1e-8, 1), (0, 1), (0, 1), (0, 1)], -25.589254159),
    "park-b": _TwoLevels(_park_b, [(0, 1)] * 4, 2 / 3),
    "hartmann6": _TwoLevels(_hartmann, [(0, 1)] * 6, -3.322368011),
    "borehole": _TwoLevels(_borehole, _BOREHOLE_BOUNDS, 7.819676329),
}
_ALL_FUNCTIONS = "+".join(_FUNCTIONS)
_CHEAP_LEVELS = ("published", "useless", "none")
_WAVES = 8  # in a useless level; their sum has a std of 2


def two_level(
    functions: str = _ALL_FUNCTIONS, cost: float = 0.1, cheap: str | None = "published"
) -> dict[str, Problem]:
    """Ten functions with a cheap level. The last input, "level", is "cheap" or "true".

    Args:
        functions: Which of them, as in "currin+borehole".
        cost: That of a cheap run, where a true one costs 1.
        cheap: "useless" makes that level an unrelated function, and "none" leaves it out.
    """
    cheap = cheap or "none"  # the short form "cheap=none" gives None
    if cheap not in _CHEAP_LEVELS:
        raise unknown("cheap level", cheap, _CHEAP_LEVELS)
    fidelity = Fidelity({"cheap": options.real(cost, "cost"), "true": 1})
    problems = [_problem(name, cheap, fidelity) for name in str(functions).split("+")]
    return {problem.name: problem for problem in problems}


def _problem(name: str, cheap: str, fidelity: Fidelity) -> Problem:
    if name not in _FUNCTIONS:
        raise unknown("two-level function", name, _FUNCTIONS)
    levels, bounds, optimum = _FUNCTIONS[name]
    space = Space(bounds)
    return Problem(
        name=name if cheap == "published" else f"{name} ({cheap})",
        function=_AtLevel(levels, space, useless=cheap == "useless"),
        space=space.inputs if cheap == "none" else space.inputs | {"level": fidelity},
        optimum=optimum,
    )


@dataclass(frozen=True)
class _AtLevel:
    """The function of the inputs of `space` and then the level. With no level, it is the true one.

    A `useless` cheap level is a sum of random waves, with the true level's mean and std.
    """

    levels: BothLevels
    space: Space
    useless: bool

    def __call__(self, x: Tensor) -> Tensor:
        design = x[..., : self.space.dim]
        cheap, true = self.levels(design)
        if x.shape[-1] == self.space.dim:
            return true
        if self.useless:
            frequencies, phases, mean, std = (tensor.to(x) for tensor in self._waves)
            waves = (self.space.to_unit(design) @ frequencies + phases).cos()
            cheap = mean + std * waves.sum(-1) / 2
        return true.where(x[..., -1] > 0.5, cheap)

    @cached_property
    def _waves(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The waves' frequencies [d, 8] and phases [8], and the true level's mean and std."""
        stream = Stream.from_seeds(torch.tensor(0, device=CPU)).fork("waves")
        dim = self.space.dim
        _, true = self.levels(self.space.from_unit(stream.uniform(1024, dim)))
        frequencies = 10 / dim**0.5 * stream.fork("frequencies").normal(dim, _WAVES)
        phases = 2 * math.pi * stream.fork("phases").uniform(_WAVES)
        return frequencies, phases, true.mean(), true.std()
