"""Strategies that ignore the results: baselines, and filling the space until there is a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.data.designs import Sobol
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.memory import StoredState
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, take_rows

_TRIES = 64  # points of the sequence for each one wanted, under cheap constraints
_FEWEST_CANDIDATES = 1000  # among which to find the widest gap
_CANDIDATES_PER_POINT = 20  # that is taken or wanted


@dataclass(frozen=True)
class Random(Strategy):
    """Uniform random points."""

    needs_model = needs_results = False

    def propose(self, scene: Scene, count: int) -> Tensor:
        return scene.candidates(count)


@dataclass(frozen=True, eq=False)
class SequencePosition(StoredState):
    """How many points [b] of each seed's Sobol sequence have been `used` or passed over."""

    used: Tensor


@dataclass(frozen=True)
class SobolSequence(Strategy):
    """The next points of a shifted Sobol sequence that the cheap constraints allow."""

    needs_model = needs_results = False

    def propose(self, scene: Scene, count: int) -> Tensor:
        if scene.rules.mixes:  # a sequence is even only in the cube
            return scene.candidates(count)
        position = SequencePosition.load(scene)
        used = torch.zeros_like(scene.lasting.key) if position is None else position.used
        tries = count * (_TRIES if scene.rules.has_cheap_limits else 1)
        sequence = Sobol(int(used.max()) + tries).sample(scene.allowed.dim, scene.lasting)
        points = take_rows(sequence, used[:, None] + torch.arange(tries, device=used.device))
        points = scene.rules.project(scene.rules.space.evened(points))
        allowed_first = (~scene.rules.allows(points)).byte().argsort(stable=True)
        rows = allowed_first[:, :count]
        SequencePosition(used=used + rows.amax(-1) + 1).save(scene)
        return scene.allowed.or_else(take_rows(points, rows), scene.candidates(count))


@dataclass(frozen=True)
class Fill(Strategy):
    """Each point goes as far as possible from all others. This serves until there is a model."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        total = scene.taken.shape[-2] + count
        candidates = scene.candidates(max(_FEWEST_CANDIDATES, _CANDIDATES_PER_POINT * total))
        gap = nearest_distance(candidates, scene.taken)
        no_merit = torch.zeros_like(gap)
        points, _ = pick_apart(candidates, merit=no_merit, gap=gap, weight=1.0, count=count)
        return points
