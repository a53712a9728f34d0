"""Hartmann's six-input function, made high-dimensional in three ways."""

import itertools
from functools import partial

import torch
from torch import Tensor

from gpsample.bench.problems import functions
from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError, options
from gpsample_kernels import Stream

_OPTIMUM = -3.322368
_OPTIMIZER = (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.657301)


def hartmann6(dim: int = 6, seed: int = 0, rotate: bool = False) -> Problem:
    """Four Gaussian wells in six of `dim` inputs, which `seed` places or rotates."""
    cube = [(0, 1)] * options.whole(dim, "dim", least=6)
    seed = options.whole(seed, "seed", least=0, most=2**63 - 1)
    rotate = options.flag(rotate, "rotate")
    if dim == 6 and not rotate:
        return Problem(
            "hartmann6",
            functions.hartmann6,
            cube,
            optimum=_OPTIMUM,
            optimizers=(_OPTIMIZER,),
            extends=True,
        )
    stream = Stream.from_seeds(torch.tensor(seed, device=CPU))
    axes = _rotated_axes(dim, stream) if rotate else _chosen_axes(dim, stream)
    projection = partial(_project, axes)
    return Problem(
        "hartmann6",
        partial(_through, projection),
        cube,
        optimum=_OPTIMUM,
        optimizers=(tuple(_optimizer_along(axes).tolist()),),
        projection=projection,
    )


def additive_hartmann(dim: int = 12) -> Problem:
    """The sum of Hartmann6 over each six inputs in turn."""
    blocks, rest = divmod(options.whole(dim, "dim", least=6), 6)
    if rest:
        raise InputError(f"dim must be a multiple of 6 for additive-hartmann, not {dim}.")
    return Problem(
        "additive-hartmann",
        _summed,
        space=[(0, 1)] * dim,
        optimum=blocks * _OPTIMUM,
        optimizers=(_OPTIMIZER * blocks,),
        extends=True,
    )


def shuffled_sum(dim: int, seed: int) -> Problem:
    """Return `additive_hartmann` of as many sixes as `dim` inputs hold, in an order by `seed`."""
    used = dim - dim % 6
    in_order = additive_hartmann(used)
    stream = Stream.from_seeds(torch.tensor(seed, device=CPU))
    columns = stream.bits(dim).argsort(stable=True)[:used]
    optimizer = torch.full([dim], 0.5, dtype=torch.float64, device=CPU)
    optimizer[columns] = optimizer.new_tensor(in_order.optimizers[0])
    projection = partial(_pick, columns.tolist())
    return Problem(
        in_order.name,
        partial(_summed_over, projection),
        space=[(0, 1)] * dim,
        optimum=in_order.optimum,
        optimizers=(tuple(optimizer.tolist()),),
        projection=projection,
    )


def _chosen_axes(dim: int, stream: Stream) -> Tensor:
    """Return six of the cube's own axes [dim, 6], at random."""
    columns = stream.bits(dim).argsort(stable=True)[:6]
    return torch.nn.functional.one_hot(columns, dim).T.double()


def _rotated_axes(dim: int, stream: Stream) -> Tensor:
    """Return six random orthonormal axes [dim, 6], which leave the optimum within the cube."""
    draws = (torch.linalg.qr(stream.fork(trial).normal(dim, 6)).Q for trial in itertools.count())
    return next(axes for axes in draws if (_optimizer_along(axes) - 0.5).abs().max() <= 0.5)


def _optimizer_along(axes: Tensor) -> Tensor:
    """Return the point [dim] nearest the cube's centre that `_project` takes to the optimizer."""
    return 0.5 + axes @ (axes.new_tensor(_OPTIMIZER) - 0.5)


def _project(axes: Tensor, x: Tensor) -> Tensor:
    return 0.5 + (x - 0.5) @ axes.to(x)


def _through(projection: Function, x: Tensor) -> Tensor:
    return functions.hartmann6(projection(x))


def _pick(columns: list[int], x: Tensor) -> Tensor:
    return x[..., columns]


def _summed_over(projection: Function, x: Tensor) -> Tensor:
    return _summed(projection(x))


def _summed(x: Tensor) -> Tensor:
    return functions.hartmann6(x.unflatten(-1, (-1, 6))).sum(-1)
