"""Hartmann's six-input function, made high-dimensional in three ways."""

import itertools
from functools import partial

import torch
from torch import Tensor

from gpsample.bench.problems import functions
from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError, options
from gpsample_kernels import Stream

_LOWEST, _BOTTOM = -3.322368, (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301)


def hartmann6(dim: int = 6, seed: int = 0, rotate: bool = False) -> Problem:
    """Four Gaussian wells in six of `dim` inputs, which `seed` places or rotates."""
    cube = [(0, 1)] * options.whole(dim, "dim", 6)
    stream = Stream.from_seeds(torch.tensor(options.whole(seed, "seed", 0, 2**63 - 1), device=CPU))
    if not options.flag(rotate, "rotate") and dim == 6:
        return Problem("hartmann6", functions.hartmann6, cube, _LOWEST, (_BOTTOM,))
    for attempt in itertools.count():  # until the rotation leaves the optimum in the cube
        if rotate:
            axes = torch.linalg.qr(stream.fork(attempt).normal(dim, 6)).Q
        else:
            places = stream.bits(dim).argsort(stable=True)[:6]
            axes = torch.nn.functional.one_hot(places, dim).T.double()
        bottom = 0.5 + axes @ (axes.new_tensor(_BOTTOM) - 0.5)
        if (bottom - 0.5).abs().max() <= 0.5:
            break
    project = partial(_project, axes)
    function = partial(_through, project)
    return Problem("hartmann6", function, cube, _LOWEST, ((*bottom.tolist(),),), projection=project)


def additive_hartmann(dim: int = 12) -> Problem:
    """The sum of Hartmann6 over each six inputs in turn."""
    blocks, rest = divmod(options.whole(dim, "dim", 6), 6)
    if rest:
        raise InputError(f"dim must be a multiple of 6 for additive-hartmann, not {dim}.")
    optimum = blocks * _LOWEST, (_BOTTOM * blocks,)
    return Problem("additive-hartmann", _summed, [(0, 1)] * dim, *optimum)


def shuffled_sum(dim: int, seed: int) -> Problem:
    """`additive_hartmann` of as many sixes as `dim` inputs hold, which `seed` draws among them."""
    stream = Stream.from_seeds(torch.tensor(seed, device=CPU))
    places, whole = (
        stream.bits(dim).argsort(stable=True)[: dim - dim % 6],
        additive_hartmann(dim - dim % 6),
    )
    bottom = torch.full([dim], 0.5, dtype=torch.float64, device=CPU)
    bottom[places] = bottom.new_tensor(whole.optimizers[0])
    pick = partial(_pick, places.tolist())
    function, optimum = partial(_summed_over, pick), (whole.optimum, ((*bottom.tolist(),),))
    return Problem(whole.name, function, [(0, 1)] * dim, *optimum, projection=pick)


def _pick(places: list[int], x: Tensor) -> Tensor:
    return x[..., places]


def _summed_over(pick: Function, x: Tensor) -> Tensor:
    return _summed(pick(x))


def _project(axes: Tensor, x: Tensor) -> Tensor:
    return 0.5 + (x - 0.5) @ axes.to(x)


def _through(project: Function, x: Tensor) -> Tensor:
    return functions.hartmann6(project(x))


def _summed(x: Tensor) -> Tensor:
    return functions.hartmann6(x.unflatten(-1, (-1, 6))).sum(-1)
