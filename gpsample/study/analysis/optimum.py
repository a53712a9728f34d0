"""The design that the model holds best, and the room that is left to improve."""

import math

import torch
from torch import Tensor

from gpsample.core import computing
from gpsample.engine.acquisition.improvement import Criterion, predicted_mean
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.objective import LOCAL, Objective
from gpsample.engine.search.output_limits import OutputLimits
from gpsample.engine.search.scene import Scene
from gpsample.engine.strategies.infill import Infill
from gpsample.study.analysis.borders import constraint_excess, crash_excess, log_within
from gpsample_kernels import take_rows


def prospect(scene: Scene, criterion: Criterion) -> Tensor:
    """Return the maximum [b] of `criterion` where predicted feasible, over the outputs' range."""
    with computing():
        strategy = Infill(criterion)
        believer = Believer.of(scene)
        maxima = strategy.maximise(believer, strategy.objective(believer))
    share = (maxima.score.gather(-1, maxima.best()) / scene.y_range)[:, 0]
    return share.where(believer.found & (scene.y_range[:, 0] > 0), torch.inf)


def best_predicted(scene: Scene, objective: Objective = LOCAL) -> tuple[Tensor, Tensor]:
    """Search for the best design that is 90% likely to be feasible, and is clear of crashes.

    The `objective` says what is best; by default that is the least predicted loss.

    Returns:
        The point [b, 1, d], and whether [b] it is at least predicted to be feasible.
    """
    strategy = Infill(predicted_mean, handling="probability", threshold=0.9)
    with computing():
        believer = Believer.of(scene)
        starts = believer.candidates(8, 128)
        best_sample = take_rows(believer.known, believer.ranking.argmin(-1, keepdim=True))
        starts[:, 0, 0] = best_sample[:, 0].clamp(0, 1)
        maxima = strategy.maximise(believer, _within_borders(scene, objective), starts)
        x = take_rows(maxima.x, maxima.best(scene.rules.allows(maxima.x)))
        if scene.model.branched is None:
            return x, scene.constraints.holds(believer.at(x).outputs.mean)[:, 0]
        latent = scene.latent()
        log_chance = log_within(latent.model, x)(OutputLimits(*latent.constraints.ends))
        return x, log_chance[:, 0] >= math.log(0.5)


def _within_borders(scene: Scene, objective: Objective) -> Objective:
    """`objective`, kept to the safe side of crashes and of the jumps of constrained outputs."""
    branched = scene.model.branched if scene.rules.modelled else None
    if branched is None and scene.crashes is None:
        return objective
    latent = scene.latent()

    def limit(points: Candidates) -> Tensor:
        if branched is None:
            return crash_excess(scene, points.x)
        return crash_excess(scene, points.x).maximum(constraint_excess(latent, branched, points.x))

    return objective._replace(limit=limit, weighs=branched is not None)
