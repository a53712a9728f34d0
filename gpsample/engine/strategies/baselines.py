"""Strategies that ignore the results: baselines, and filling the space until there is a model."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.data.designs import Sobol
from gpsample.engine.optimize.spacing import pick_apart
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample_kernels import nearest_distance, take_rows

_TRIES = 64  # points of the sequence for each one wanted, under cheap constraints


@dataclass(frozen=True)
class Random(Strategy):
    """Uniform random points."""

    needs_model = needs_results = False

    def propose(self, scene: Scene, count: int) -> Tensor:
        return scene.candidates(count)


@dataclass(frozen=True)
class SobolSequence(Strategy):
    """The next points of a shifted Sobol sequence that the cheap constraints allow."""

    needs_model = needs_results = False

    def propose(self, scene: Scene, count: int) -> Tensor:
        if scene.rules.mixes:  # a sequence is even only in the cube
            return scene.candidates(count)
        key = scene.lasting.key
        used = scene.memory.get("used", torch.zeros_like(key))[:, None]
        window = count * (_TRIES if scene.rules.has_cheap_limits else 1)
        sequence = Sobol(int(used.max()) + window).sample(scene.allowed.dim, scene.lasting)
        points = take_rows(sequence, used + torch.arange(window, device=key.device))
        points = scene.rules.project(scene.rules.space.evened(points))
        rows = (~scene.rules.allows(points)).byte().argsort(stable=True)[:, :count]
        scene.memory["used"] = used[:, 0] + rows.amax(-1) + 1
        return scene.allowed.or_else(take_rows(points, rows), scene.candidates(count))


@dataclass(frozen=True)
class Fill(Strategy):
    """Each point goes as far as possible from all others. This serves until there is a model."""

    def propose(self, scene: Scene, count: int) -> Tensor:
        candidates = scene.candidates(max(1000, 20 * (scene.taken.shape[-2] + count)))
        gap = nearest_distance(candidates, scene.taken)
        return pick_apart(candidates, torch.zeros_like(gap), gap, 1.0, count)[0]
