"""Initial designs: where to sample before there is a model. All lie in the unit cube."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor

from gpsample.core import CPU, Flag, InputError, Settings, Several, computing, options
from gpsample.core.devices import resolve_device
from gpsample.engine.data.seeds import Seeds, read_seeds
from gpsample_kernels import Stream
from gpsample_kernels.loops import hypercube
from gpsample_kernels.transfers import upload

_MOST_POINTS = 1_000_000
_SOBOL_BITS = 30
_MOST_KEPT_DIGITS = 2**15
_STAR_STEP = 0.15  # of each range
_GROUP = 24  # points, among which a round of a hypercube's improvement swaps
_ROUNDS_PER_POINT = 8
_MOST_ROUNDS = 1000


class Design(Settings, ABC):
    """A recipe for initial points."""

    @abstractmethod
    def sample(self, dim: int, stream: Stream) -> Tensor:
        """Return the design in `dim` dimensions, as [..., n, dim]: one for each of the seeds."""


@dataclass(frozen=True)
class LatinHypercube(Design):
    """A Latin hypercube of `n` points, optimised to keep them far apart (maximin).

    With `corners`, the 2ᵈ corners of the box come in addition, and the points avoid them too.
    """

    n: int
    corners: Flag = False

    def __post_init__(self) -> None:
        super().__post_init__()
        options.whole(self.n, "n", most=_MOST_POINTS)

    def sample(self, dim: int, stream: Stream) -> Tensor:
        """Return the hypercube [..., n, dim], followed by the corners if they were asked for."""
        cells = stream.fork("cells").bits(dim, self.n).argsort(dim=-1, stable=True).mT.double()
        if not self.corners:
            # One offset per input keeps every distance, and makes seeds differ even where
            # there is only one best arrangement.
            offset = stream.fork("offset").uniform(1, dim)
            return (_spread_out(cells + 0.5, self.n, stream).floor() + offset) / self.n
        corners = Grid(2).sample(dim, stream) * self.n
        return _spread_out(torch.cat([cells + 0.5, corners], -2), self.n, stream) / self.n


@dataclass(frozen=True)
class Sobol(Design):
    """The first `n` points of a Sobol sequence, with a random digital shift per seed."""

    n: int

    def __post_init__(self) -> None:
        options.whole(self.n, "n", most=_MOST_POINTS)

    def sample(self, dim: int, stream: Stream) -> Tensor:
        """Return the points [..., n, dim]."""
        draw = _sobol_digits if self.n * dim > _MOST_KEPT_DIGITS else _kept_sobol_digits
        digits = upload(draw(self.n, dim), stream.device)
        shift = stream.bits(1, dim) % 2**_SOBOL_BITS
        return ((digits ^ shift).double() + 0.5) / 2**_SOBOL_BITS


def _sobol_digits(count: int, dim: int) -> Tensor:
    """The first points [count, dim] of Sobol's sequence, as whole numbers on the CPU."""
    with CPU, torch.inference_mode(False):
        points = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)
        return (points * 2**_SOBOL_BITS).long()


_kept_sobol_digits = lru_cache(maxsize=64)(_sobol_digits)  # for the draws of every step's criterion


@dataclass(frozen=True)
class Grid(Design):
    """Every combination of `levels` evenly spaced values of each input, the bounds included."""

    levels: Several

    def sample(self, dim: int, stream: Stream) -> Tensor:
        """Return the points [..., levelsᵈ, dim], the same for every seed."""
        if self.levels**dim > _MOST_POINTS:
            raise InputError(
                f"A grid of {self.levels} levels in {dim} inputs has over {_MOST_POINTS:,} points; "
                "use a Latin hypercube without corners, or a Sobol design."
            )
        axis = torch.linspace(0, 1, self.levels, dtype=torch.float64, device=stream.device)
        points = torch.cartesian_prod(*[axis] * dim).reshape(-1, dim)
        return points.expand(*stream.shape, -1, -1)


@dataclass(frozen=True)
class Star(Design):
    """The centre and a short step along each input; then Sobol points, up to `n` in all."""

    n: int

    def sample(self, dim: int, stream: Stream) -> Tensor:
        """Return the points [..., n, dim]. Each seed steps to sides of its own."""
        steps = torch.diag_embed(_STAR_STEP * stream.fork("sides").normal(dim).sign())
        star = 0.5 + torch.nn.functional.pad(steps, (0, 0, 1, 0))
        return torch.cat([star, Sobol(self.n).sample(dim, stream)], -2)[..., : self.n, :]


DESIGNS: dict[str, Callable[..., Design]] = {"lhs": LatinHypercube, "sobol": Sobol, "grid": Grid}


def latin_hypercube(
    n: int, dim: int, seed: Seeds = 0, device: str | torch.device | None = None
) -> Tensor:
    """Return a maximin Latin hypercube [..., n, dim] in the unit cube, as a study starts from.

    Args:
        seed: A number, or an array [...] of them for a batch of designs.
        device: By default that of `seed` if it is a tensor, and otherwise the CPU.
    """
    seeds = read_seeds(seed)
    seeds = seeds if device is None else seeds.to(resolve_device(device))
    with computing():
        return LatinHypercube(n).sample(options.whole(dim, "dim"), Stream.from_seeds(seeds))


def _spread_out(points: Tensor, n: int, stream: Stream) -> Tensor:
    """`points` [..., total, d] of half-integers, after swaps among the first `n` to part them.

    The host does this for any device, as each swap must wait for the last.
    """
    total, dim = points.shape[-2:]
    if n < 2 or dim < 2:
        return points
    members = min(n, _GROUP)
    rounds = min(_ROUNDS_PER_POINT * n, _MOST_ROUNDS)
    draws = stream.fork("swaps").bits(rounds, members + 1).to(CPU)
    columns = points.mT.to(CPU, copy=True, memory_format=torch.contiguous_format)
    entries = points.shape[:-2].numel()
    work = entries * rounds * members * total * dim
    hypercube.spread_out(entries, columns, n, draws, work=work)
    return upload(columns.mT.contiguous(), points.device)
