"""TuRBO-1: Thompson sampling in a trust region that restarts (Eriksson et al. 2019).

The letters are b seeds, n samples, q points of a batch, m candidates and d inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.designs import LatinHypercube, Sobol
from gpsample.engine.data.rules import Rules
from gpsample.engine.gp.textbook import Hyperparameter, TextbookProcess
from gpsample.engine.models.model import Model
from gpsample.engine.models.surrogate import Hints
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.scene import Scene
from gpsample.goals.optimum.published.method import Published
from gpsample_kernels import Stream, chunk_rows, map_rows, take_rows

FIRST_SIDE = 0.8
SHORTEST_SIDE = 2**-7
FEWEST_FAILURES = 4  # points in a row, which halve the side
_LONGEST_SIDE = 1.6
_SUCCESSES = 3  # batches in a row, which double it
_LEAST_IMPROVEMENT = 1e-3  # of the best value's size, for a success

_CANDIDATES_PER_INPUT = 100
_MOST_CANDIDATES = 5000
_MOVED_INPUTS = 20  # in a candidate, on average
_FEWEST_AT_ONCE = 64  # candidates

PROCESS = TextbookProcess(
    kernel="matern52",
    lengthscale=Hyperparameter(start=0.5, low=0.005, high=2),
    variance=Hyperparameter(start=1, low=0.05, high=20),
    noise=Hyperparameter(start=0.005, low=5e-4, high=0.2),
)


@dataclass(frozen=True, eq=False)
class TrustBox(StoredState):
    """Each seed's trust region. Every field is [b].

    Attributes:
        first: The row at which its own samples begin.
        design: How many points it starts from.
        designed: How many of those have been proposed.
        side: The geometric mean of its sides.
        successes: The batches in a row that have improved on the `best`.
        failures: The points in a row that have not.
        best: The least loss of its samples at the last step; infinite if that was of the design.
        seen: The number of samples at the last step.
    """

    first: Tensor
    design: Tensor
    designed: Tensor
    side: Tensor
    successes: Tensor
    failures: Tensor
    best: Tensor
    seen: Tensor

    @classmethod
    def new(cls, scene: Scene, first: int, design: int, designed: int = 0) -> Self:
        """Return regions of the first size, with these values for every seed."""
        zero = torch.zeros_like(scene.lasting.key)
        return cls(
            first=zero + first,
            design=zero + design,
            designed=zero + designed,
            side=zero.double() + FIRST_SIDE,
            successes=zero,
            failures=zero,
            best=zero.double() + math.inf,
            seen=zero,
        )

    def unless(self, condition: Tensor, other: Self) -> Self:
        """Return these regions, but the `other` ones where `condition` [b] holds."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(theirs.where(condition, ours) for ours, theirs in pairs))

    def restarted(self, condition: Tensor, scene: Scene) -> Self:
        """Return these regions, but a new one with no samples where `condition` [b] holds."""
        new = self.new(scene, first=scene.taken.shape[-2], design=0)
        return self.unless(condition, replace(new, design=self.design))

    def own_losses(self, scene: Scene) -> Tensor:
        """Return the losses [b, n], with NaN for the samples of earlier regions."""
        loss = scene.goal.loss(scene.y)
        rows = torch.arange(loss.shape[-1], device=loss.device)
        return loss.where(rows >= self.first[:, None], math.nan)

    def is_designing(self, scene: Scene) -> Tensor:
        """Return [b], true where its next points are still those of a design."""
        return (self.designed < self.design) | (self.own_losses(scene).isfinite().sum(-1) < 2)

    def resized(self, scene: Scene, tolerance: Tensor | int, most: Tensor | int = 1) -> Self:
        """Return it after the latest results.

        Each `tolerance` fruitless ones in a row halve it, but at `most` so many times in one step.
        """
        new_samples = (scene.observed.x.shape[-2] - self.seen) * self.best.isfinite()
        improved = self._least_loss(scene) < self.best - _LEAST_IMPROVEMENT * self.best.abs()
        successes = ((self.successes + 1) * improved).where(new_samples > 0, self.successes)
        failures = (self.failures + new_samples) * ~improved
        grows = successes >= _SUCCESSES
        halvings = (failures // tolerance).clamp_max(most)
        return replace(
            self,
            side=(self.side * (1 + grows) / 2**halvings).clamp_max(_LONGEST_SIDE),
            successes=successes * ~grows,
            failures=failures * (halvings == 0),
        )

    def after_proposing(self, scene: Scene, count: int) -> Self:
        """Return it as the next step should find it, once `count` points have been proposed."""
        is_designing = self.is_designing(scene)
        return replace(
            self,
            designed=self.designed + count * is_designing,
            best=self._least_loss(scene).where(~is_designing, math.inf),
            seen=torch.full_like(self.seen, scene.observed.x.shape[-2]),
        )

    def _least_loss(self, scene: Scene) -> Tensor:
        losses = self.own_losses(scene).nan_to_num(math.inf)
        return torch.nn.functional.pad(losses, (0, 1), value=math.inf).amin(-1)


@dataclass(frozen=True)
class Turbo(Published):
    """TuRBO-1: Thompson sampling in a box that grows, shrinks and restarts (Eriksson et al. 2019).

    Args:
        design: How many points a restart begins with; by default as many as the first region had.
    """

    design: int | None = None
    takes_limits = False

    def __post_init__(self) -> None:
        if self.design is not None:
            options.whole(self.design, "design", least=2)

    def propose(self, scene: Scene, count: int) -> Tensor:
        design = self.design or scene.taken.shape[-2]
        region = TrustBox.load(scene) or TrustBox.new(
            scene, first=0, design=design, designed=design
        )
        region = region.resized(scene, tolerance=max(FEWEST_FAILURES, scene.allowed.dim))
        region = region.restarted(region.side < SHORTEST_SIDE, scene)
        region.after_proposing(scene, count).save(scene)
        search = RegionSearch(scene, region, PROCESS)
        every_seed = torch.arange(len(region.side), device=region.side.device)
        return allowed_points(scene, search.points(every_seed, scene.observed.x, count))


@dataclass(frozen=True, eq=False)
class RegionSearch:
    """One step in the `region` of each seed, with a model of the region's own samples."""

    scene: Scene
    region: TrustBox
    process: TextbookProcess

    def points(
        self,
        seeds: Tensor,
        x: Tensor,
        count: int,
        to_cube: Callable[[Tensor, Tensor], Tensor] = lambda points, seeds: points,
    ) -> Tensor:
        """Return `count` points [s, q, d] of the cube for some `seeds` [s], given by their rows.

        Args:
            x: Every seed's samples [b, n, t], in the t coordinates that are searched.
            to_cube: Maps such points [s, m, t] of some seeds [s] into the cube.
        """
        is_designing = self.region.is_designing(self.scene)[seeds]
        points = x.new_empty(len(seeds), count, x.shape[-1])
        if is_designing.any():
            points[is_designing] = self._of_design(seeds[is_designing], count, dim=x.shape[-1])
        if not is_designing.all():
            searching = seeds[~is_designing]
            points[~is_designing] = self._by_thompson(
                searching, x[searching], count, lambda candidates: to_cube(candidates, searching)
            )
        return to_cube(points, seeds)

    def _of_design(self, seeds: Tensor, count: int, dim: int) -> Tensor:
        """The next points [s, q, t] of the region's Latin hypercube, and beyond it random ones."""
        size = int(self.region.design.max())
        lasting = Stream.from_seeds((self.scene.lasting.key + self.region.first)[seeds])
        design = LatinHypercube(size).sample(dim, lasting)
        spares = self.scene.stream[seeds].fork("spares").uniform(count, dim)
        turns = torch.arange(count, device=seeds.device)
        rows = self.region.designed[seeds, None] + turns
        return take_rows(torch.cat([design, spares], 1), rows.where(rows < size, size + turns))

    def _by_thompson(
        self, seeds: Tensor, x: Tensor, count: int, to_cube: Callable[[Tensor], Tensor]
    ) -> Tensor:
        """The candidates [s, q, t] at which each of q draws of the noisy loss is least."""
        x, loss = _finite_first(x, self.region.own_losses(self.scene)[seeds])
        model = self.process.learn(Dataset(x, loss[None]), Hints())[0]
        centre = take_rows(x, loss.nan_to_num(math.inf).argmin(-1, keepdim=True))
        stream = self.scene.stream[seeds]
        candidates = _candidates(model, centre, self.region.side[seeds], stream, at_least=count)

        paths = model.paths(candidates, stream.fork("paths"), count)
        at_once = chunk_rows(loss.numel(), loss.device, at_least=_FEWEST_AT_ONCE)
        (draws,) = map_rows(lambda rows: (paths(rows),), candidates, at_once)
        noise = stream.fork("noise").normal(count, candidates.shape[1]).movedim(1, 0)
        draws = draws.addcmul(model.noise_std[:, None], noise)
        rules = self.scene.rules
        if rules.has_cheap_constraints:
            draws = _forbidden_last(draws, to_cube(candidates), rules)
        return take_rows(candidates, _distinct_minima(draws))


def allowed_points(scene: Scene, points: Tensor) -> Tensor:
    """Return the `points` [b, q, d], with random ones for any that the cheap constraints forbid."""
    if not scene.rules.has_cheap_constraints:
        return points
    return scene.allowed.or_else(scene.rules.snap(points), scene.candidates(points.shape[1]))


def _finite_first(x: Tensor, loss: Tensor) -> tuple[Tensor, Tensor]:
    """The samples `x` [b, n, d] that have a `loss` [b, n], and those, padded with NaN."""
    is_missing = loss.isnan()
    most = int((~is_missing).sum(-1).max())
    rows = is_missing.byte().argsort(stable=True)[:, :most]
    return take_rows(x, rows), loss.gather(-1, rows)


def _candidates(
    model: Model, centre: Tensor, side: Tensor, stream: Stream, at_least: int
) -> Tensor:
    """Sobol points [b, m, d] in a box that the lengthscales shape, about its `centre` [b, 1, d].

    In many inputs, each leaves most of them at the centre.
    """
    assert model.lengthscale is not None
    log_lengths = model.lengthscale.log()[:, None]
    half_sides = side[:, None, None] / 2 * (log_lengths - log_lengths.mean(-1, keepdim=True)).exp()
    low = (centre - half_sides).clamp(0, 1)
    high = (centre + half_sides).clamp(0, 1)

    dim = centre.shape[-1]
    count = max(min(_CANDIDATES_PER_INPUT * dim, _MOST_CANDIDATES), at_least)
    candidates = low.lerp(high, Sobol(count).sample(dim, stream.fork("sobol")))
    if dim <= _MOVED_INPUTS:
        return candidates
    levels = stream.fork("moves").uniform(count, dim)
    threshold = levels.amin(-1, keepdim=True).clamp_min(_MOVED_INPUTS / dim)  # so that one moves
    return candidates.where(levels <= threshold, centre.clamp(0, 1))


def _forbidden_last(draws: Tensor, candidates: Tensor, rules: Rules) -> Tensor:
    """The `draws` [q, b, m], raised above all others at the `candidates` that are not allowed."""
    spread = draws.amax(-1, keepdim=True) - draws.amin(-1, keepdim=True)
    return draws + 2 * spread * ~rules.allows(rules.snap(candidates))


def _distinct_minima(draws: Tensor) -> Tensor:
    """The candidate [b, q] where each of the `draws` [q, b, m] is least, of those still free."""
    rows = draws.new_empty(draws.shape[1], 0, dtype=torch.long)
    for draw in draws:
        rows = torch.cat([rows, draw.scatter(-1, rows, math.inf).argmin(-1, keepdim=True)], -1)
    return rows
