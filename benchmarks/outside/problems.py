"""Problems on which a search can be trapped: many basins, borders, fronts in parts, many inputs."""

import math
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective, synthetic
from scipy import optimize
from torch import Tensor

import gpsample as gs
from benchmarks.centred import centred
from gpsample.bench.problems.problem import Problem

_SECOND_PEAK = 0.68  # how far Gallagher's second peak lags behind the first, at least
_PLANES = {
    "Diagonal": ((1, 1, 1), 1.5),
    "Tilted": ((1, 2, 0.5), 1.4),
    "Face": ((0, 0, 1, 0, 0), 0.62),
}
_BORDERS = {"Diagonal": (3, 0.27), "Tilted": (3, 1.4**2 / 5.25), "Face": (5, 0.18**2)}
_BORDERS["Ball"] = 2, (0.55 * math.sqrt(2) - 0.45) ** 2  # the inputs, and the optimum


def many_basins(first: int) -> list[Problem]:
    """Each `precision` is the lag of the second best basin, so a larger regret is a miss."""
    found = [wells(dim, seed) for dim in (2, 3, 4) for seed in range(first, first + 2)]
    for number, dim in (21, 2), (22, 2), (21, 3), (22, 3):
        peaks = gs.problems.get("bbob", dim=dim, functions=number, instance=first + 1)
        found.append(replace(peaks, precision=_SECOND_PEAK))
    shekel, hartmann = gs.problems.get(synthetic.Shekel(5)), gs.problems.get("hartmann6")
    return [
        *found,
        replace(shekel, name="Shekel5", precision=5.0),
        *map(michalewicz, (2, 3)),
        replace(hartmann, name="Hartmann6", precision=0.119),
    ]


def wells(dim: int, seed: int) -> Problem:
    """Six Gaussian wells in the unit cube, of which the deepest is the narrowest."""
    random = np.random.default_rng([dim, seed])
    widths = np.r_[0.05, random.uniform(0.07, 0.14, 5)] * math.sqrt(dim)
    while True:
        centres, depths = random.uniform(0.1, 0.9, (6, dim)), np.r_[1, random.uniform(0.4, 0.8, 5)]
        function = _Wells(*((*own.flatten().tolist(),) for own in (centres, widths, depths)))
        ends = [optimize.minimize(function.at, start, bounds=[(0, 1)] * dim) for start in centres]
        others = [end.fun for end in ends[1:] if np.linalg.norm(end.x - ends[0].x) > 0.01]
        if len(others) == 5 and (lag := min(others) - ends[0].fun) > 0.1:
            name, space = f"Wells {seed % 2 + 1} ({dim}D)", [(0, 1)] * dim
            return Problem(name, function, space, ends[0].fun, precision=0.999 * lag)


@dataclass(frozen=True)
class _Wells:
    centres: tuple[float, ...]
    widths: tuple[float, ...]
    depths: tuple[float, ...]

    def __call__(self, x: Tensor) -> Tensor:
        centres, widths, depths = map(x.new_tensor, (self.centres, self.widths, self.depths))
        squares = (x[..., None, :] - centres.view(len(widths), -1)).square().sum(-1)
        return -(depths * (-squares / (2 * widths**2)).exp()).sum(-1)

    def at(self, point: Any) -> float:
        return self(torch.tensor(point)).item()


def michalewicz(dim: int) -> Problem:
    """It is a sum over the inputs, so a fine grid of each finds the two best minima."""
    grid, least, lags = torch.linspace(0, math.pi, 200_001, dtype=torch.float64), 0.0, [math.inf]
    for place in range(1, dim + 1):
        y = -grid.sin() * (place * grid**2 / math.pi).sin() ** 20
        minima = y[1:-1][(y[1:-1] < y[:-2]) & (y[1:-1] < y[2:])].sort().values.tolist()
        least, lags = least + minima[0], [*lags, *(own - minima[0] for own in minima[1:2])]
    problem, known = gs.problems.get(synthetic.Michalewicz(dim)), {"precision": 0.999 * min(lags)}
    return replace(problem, name=f"Michalewicz ({dim}D)", optimum=least, optimizers=(), **known)


def bordered() -> list[Problem]:
    """Σ(x − 0.8)² in the unit cube, where runs fail beyond a border: each by flag, and by crash."""
    found = []
    for name, (dim, optimum) in _BORDERS.items():
        space, fails = [(0, 1)] * dim, partial(_fails, name)
        found.append(Problem(f"{name}, flag", _bowl, space, optimum, limits={"fails": fails}))
        found.append(Problem(f"{name}, crash", partial(_crashing, name), space, optimum))
    return found


def share_failed(x: Tensor, problem: Problem) -> float:
    """Of the runs `x` [n, d] of a `bordered` problem, after the first eight."""
    return _fails(problem.name.partition(",")[0], x[8:]).sum().item() / max(len(x) - 8, 1)


def _bowl(x: Tensor) -> Tensor:
    return (x - 0.8).square().sum(-1)


def _fails(border: str, x: Tensor) -> Tensor:
    if border == "Ball":
        return ((x - 0.25).norm(dim=-1) > 0.45).to(x)
    normal, level = _PLANES[border]
    return (x @ x.new_tensor(normal) > level).to(x)


def _crashing(border: str, x: Tensor) -> Tensor:
    return _bowl(x).where(_fails(border, x) == 0, math.nan)


def fronts() -> list[Problem]:
    """Eight of BoTorch's trade-offs, with two to four objectives."""
    sizes = {"BraninCurrin": [], "VehicleSafety": [], "CarSideImpact": [], "ZDT1": [6], "ZDT3": [4]}
    sizes |= {"DTLZ2": [6, 3], "ConstrainedBraninCurrin": [], "C2DTLZ2": [4]}
    return [trade_off(name, *size) for name, size in sizes.items()]


def fronts_in_parts() -> list[Problem]:
    """Three whose best designs lie in several separate places."""
    return [trade_off("GMM"), trade_off("DTLZ7", 4), trade_off("ZDT3", 3)]


def trade_off(kind: str, *sizes: int) -> Problem:
    """One of BoTorch's problems with several objectives."""
    return replace(gs.problems.get(getattr(multi_objective, kind)(*sizes)), name=kind)


def all_active(first: int) -> list[Problem]:
    """Three of `bocode`'s, and two functions whose optimum is moved far from the centre."""
    found = []
    for name in "Rover_100D", "AntennaArray200", "PortfolioPort2":
        found.append(Problem(name, partial(_negated, name), _bocode(name).bounds))
    for name, dim in ("ackley", 50), ("levy", 100):
        problem = centred(f"{name}:dim={dim}")
        half = problem.space.inputs["x1"].high / 2
        shift = (*np.random.default_rng(first).uniform(-half, half, dim).tolist(),)
        function = partial(_shifted, problem.function, shift)
        found.append(Problem(f"{name.title()}{dim}", function, problem.space, 0))
    return found


def aside(problem: Problem) -> Problem:
    """`problem`, with its ranges cut short at the low end if the optimum is at their centre."""
    low, high = (
        problem.space.from_unit(torch.full((problem.space.dim,), end).double())
        for end in (0.0, 1.0)
    )
    if problem((low + high) / 2) > problem.optimum + 1e-9:
        return problem
    return replace(problem, space=torch.stack([low.lerp(high, 0.3), high], -1).tolist())


@cache
def _bocode(name: str) -> Any:
    import bocode

    return bocode.get_problem(name)()


def _negated(name: str, x: Tensor) -> Tensor:
    values = _bocode(name).evaluate(x.detach().reshape(-1, x.shape[-1]).cpu())[0]
    return -values.view(x.shape[:-1]).to(x)


def _shifted(function: Any, shift: tuple[float, ...], x: Tensor) -> Tensor:
    return function(x - x.new_tensor(shift))
