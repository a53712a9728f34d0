"""BAxUS: TuRBO in nested random embeddings (Papenmeier, Nardi and Poloczek 2022).

The d inputs are dealt into t bins, and those of a bin move together, each in its own direction.
When the trust region collapses, every bin splits into four and the samples are kept.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import torch
from torch import Tensor

from gpsample.core import Several, options
from gpsample.engine.gp.textbook import Hyperparameter
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.published import turbo
from gpsample.goals.optimum.published.method import Published
from gpsample.goals.optimum.published.turbo import RegionSearch, TrustBox, allowed_points
from gpsample_kernels import Stream
from gpsample_kernels.transfers import constant

_PARTS = 4  # into which a bin splits
_USUAL_BUDGET = 1000
_MOST_HALVINGS = 8  # which collapse a region of any size

# The authors bound the lengthscales by 0.005 and 10, in a cube of width 2.
_PROCESS = replace(turbo.PROCESS, lengthscale=Hyperparameter(start=0.25, low=0.0025, high=5))


@dataclass(frozen=True, eq=False)
class Splits(StoredState):
    """How many `splits` [b] each seed's embedding has had."""

    splits: Tensor


@dataclass(frozen=True, eq=False)
class Embedding:
    """The `bins` [b, d] of the inputs, and their `signs` [b, 1, d], for bins of these `sizes`."""

    bins: Tensor
    signs: Tensor
    sizes: tuple[int, ...]

    @classmethod
    def draw(cls, sizes: tuple[int, ...], stream: Stream) -> "Embedding":
        """Return each seed's. The same `stream` nests the embeddings of all `bin_sizes`."""
        dim = sum(sizes)
        places = stream.fork("places").bits(dim).argsort(stable=True)
        bin_of_place = tuple(index for index, size in enumerate(sizes) for _ in range(size))
        bins = constant(bin_of_place, places, torch.long)[places]
        return cls(bins, signs=stream.fork("signs").normal(1, dim).sign(), sizes=sizes)

    def coordinates(self, x: Tensor) -> Tensor:
        """Return the nearest points [b, n, t] of the embedding to `x` [b, n, d]."""
        members = torch.nn.functional.one_hot(self.bins, len(self.sizes)).to(x)
        return 0.5 + ((x - 0.5) * self.signs) @ members / constant(self.sizes, x)

    def to_cube(self, points: Tensor, seeds: Tensor) -> Tensor:
        """Return the `points` [s, m, t] of some `seeds` [s] in the cube, as [s, m, d]."""
        shared = points.take_along_dim(self.bins[seeds, None], -1)
        return 0.5 + (shared - 0.5) * self.signs[seeds]


@dataclass(frozen=True)
class Baxus(Published):
    """BAxUS: TuRBO in a random embedding that grows to all inputs (Papenmeier et al. 2022).

    It starts from points of its own, and does not use those of any other design.

    Args:
        design: How many points it starts from.
        budget: The runs after which it would search all inputs, if none improved. By default that
            is the whole budget, or 1,000 where that is not known.
    """

    design: Several = 10
    budget: int | None = None
    needs_results = False
    takes_limits = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.budget is not None:
            options.whole(self.budget, "budget")

    @property
    def takes_design(self) -> bool:
        return False

    def propose(self, scene: Scene, count: int) -> Tensor:
        stages = bin_sizes(scene.allowed.dim)
        region, splits = self._updated(scene, stages)
        region.after_proposing(scene, count).save(scene)
        Splits(splits).save(scene)

        search = RegionSearch(scene, region, _PROCESS)
        points = scene.pending.new_empty(len(splits), count, scene.allowed.dim)
        for stage in sorted(set(splits.tolist())):
            embedding = Embedding.draw(stages[stage], scene.lasting.fork("embedding"))
            seeds = (splits == stage).nonzero()[:, 0]
            x = embedding.coordinates(scene.observed.x)
            points[seeds] = search.points(seeds, x, count, embedding.to_cube)
        return allowed_points(scene, points)

    def _updated(
        self, scene: Scene, stages: tuple[tuple[int, ...], ...]
    ) -> tuple[TrustBox, Tensor]:
        """The regions and the numbers of splits [b], after the latest results."""
        region = TrustBox.load(scene) or TrustBox.new(scene, scene.taken.shape[-2], self.design)
        stored = Splits.load(scene)
        splits = torch.zeros_like(region.first) if stored is None else stored.splits

        runs = (self.budget or scene.budget or _USUAL_BUDGET) - self.design
        tolerances = failure_tolerances([len(sizes) for sizes in stages], runs)
        can_split = splits < len(stages) - 1
        # To keep to the budget, a fruitless batch may halve a lower embedding's region repeatedly.
        region = region.resized(
            scene,
            tolerance=constant(tolerances, splits, torch.long)[splits],
            most=1 + _MOST_HALVINGS * can_split,
        )
        has_collapsed = region.side < turbo.SHORTEST_SIDE
        region = replace(region, side=region.side.masked_fill(has_collapsed, turbo.FIRST_SIDE))
        region = region.restarted(has_collapsed & ~can_split, scene)
        return region, splits + (has_collapsed & can_split)


@lru_cache(maxsize=16)
def bin_sizes(dim: int) -> tuple[tuple[int, ...], ...]:
    """Return the sizes of the bins at each stage, down to one input in each of `dim`."""

    def miss(bins: int) -> int:
        return abs(bins * _PARTS ** _planned_splits(bins, dim) - dim)

    stages = [_even_parts(dim, min(range(1, min(_PARTS, dim + 1)), key=miss))]
    while len(stages[-1]) < dim:
        stages.append(tuple(part for size in stages[-1] for part in _even_parts(size, _PARTS)))
    return tuple(stages)


def failure_tolerances(dims: list[int], runs: int) -> tuple[int, ...]:
    """Return how many fruitless points halve the region, in embeddings of these `dims`.

    The `runs` are shared among the embeddings in proportion to their sizes.
    """
    total = dims[0] * (_PARTS ** (_planned_splits(dims[0], dims[-1]) + 1) - 1) / (_PARTS - 1)
    halvings = 2 * math.log2(turbo.FIRST_SIDE / turbo.SHORTEST_SIDE)  # as the authors' code has it

    def tolerance(dim: int) -> int:
        most = max(turbo.FEWEST_FAILURES, dim)
        affordable = max(math.ceil(runs * dim / total / halvings), 1)
        return most if dim == dims[-1] else min(affordable, most)

    return tuple(map(tolerance, dims))


def _planned_splits(bins: int, dim: int) -> int:
    return round(math.log(dim / bins, _PARTS))


def _even_parts(size: int, count: int) -> tuple[int, ...]:
    """Up to `count` positive parts of `size`, which differ by at most 1."""
    parts = ((size + index) // count for index in range(count))
    return tuple(part for part in parts if part)
