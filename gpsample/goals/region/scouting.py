"""Looking for parts of a region that no sample has reached.

A model fitted mostly to one part is confidently wrong about the others. So a scout steps downhill
from a good sample that is far from any better one, and goes by the samples around that alone.
"""

import torch
from torch import Tensor

from gpsample.engine.gp.data.rows import Data
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.gp.model import KrigingModel
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.local_minima import BOUND_STDS
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import nearest_distance, take_rows
from gpsample_kernels.distances import MOST_PAIRED, nearest_better, nearest_few

_STEP, _ROOM = 0.7, 0.4  # shares of the spacing: from a scout to its head, and to any sample
_NEARBY = 40  # samples in a scout's own model
_SURVEYED = 50  # samples outside, per input, from which the model is believed about the outside


def towards_another_part(search: Greedy, believer: Believer) -> Tensor:
    """A short hopeful step [b, 1, d] from the sample likeliest to lead to an unknown part."""
    scene, (head, spacing) = believer.scene, _head(believer)
    local = _model_around(scene, head, spacing)

    def score(points: Candidates) -> Tensor:
        mean, std = local.moments(points.x)
        x = points.x * scene.relevance
        stray = (x - head * scene.relevance).norm(dim=-1) / (_STEP * spacing) - 1
        crowding = 1 - nearest_distance(x, believer.known * scene.relevance) / (_ROOM * spacing)
        return BOUND_STDS * std - mean - 10 * stray.maximum(crowding).relu().square()

    starts = believer.candidates(4, search.candidates, head)
    objective = Objective(score, weighs=True, predicted=False).unless_flat(believer)
    budget = SearchBudget(rounds_for(believer, 0.5, 15), 1e-2, race=False)
    return choose(believer, search.maximise(believer, objective, starts, budget))


def is_futile(believer: Believer, x: Tensor) -> Tensor | None:
    """Whether [b, 1] a model that has seen plenty of the outside gives `x` under a 1% chance.

    It is None if that holds for no seed.
    """
    scene, enough = believer.scene, _SURVEYED * x.shape[-1]
    if scene.observed.x.shape[-2] < enough:
        return None
    futile = (scene.shortfall(scene.observed.outputs) > 0).sum(-1, keepdim=True) >= enough
    futile &= scene.limits.log_probability(believer.at(x).outputs).exp() < 0.01
    return futile if futile.any() else None


def _head(believer: Believer) -> tuple[Tensor, Tensor]:
    """The sample [b, 1, d] likeliest to head an unknown basin, and the spacing [b, 1] around it.

    That is a good one far from any better (as in multi-level single linkage), with room around it.
    Each fruitless step takes some of that room, so the turn passes to others.
    """
    scene, n = believer.scene, believer.scene.observed.x.shape[-2]
    expected = (
        believer.model.in_cube.predict_mean(believer.known[:, n:]) if believer.waiting else None
    )
    outputs = scene.observed.outputs
    loss = scene.shortfall(outputs if expected is None else torch.cat([outputs, expected], -1))
    points = believer.known
    if points.shape[-2] > MOST_PAIRED:  # those nearest to the region's border stand for them all
        rows = loss.abs().topk(MOST_PAIRED, largest=False).indices.sort().values
        points = take_rows(points, rows)
        loss = loss.gather(-1, rows)
        n = MOST_PAIRED - believer.waiting
    known = points * scene.relevance
    distance, nearby = nearest_few(known, 3)
    spacing = distance.mean(-1).clamp_min(1e-6)
    settled = (loss <= 0) & (loss.gather(-1, nearby.flatten(1)).view_as(nearby) <= 0).all(-1)
    poor = loss.where(loss.isfinite(), torch.nan).nanquantile(0.9, -1, True)
    depth = ((poor - loss.relu()).relu() + 1e-9 * loss.isfinite()).nan_to_num(0)
    merit = depth.sqrt() * nearest_better(known, loss).nan_to_num(0, 0).square() * spacing
    row = (merit * ~settled)[:, :n].argmax(-1, keepdim=True)
    return take_rows(points, row), spacing.gather(-1, row)


def _model_around(scene: Scene, head: Tensor, spacing: Tensor) -> Model:
    """A model [b] of how the samples near `head` [b, 1, d] rank, from 0 for the best towards 1.

    It assumes nothing learnt elsewhere, and by ranks it sees a faint slope beside a deep basin.
    """
    x = scene.observed.x
    y = scene.observed.outputs
    distance = ((x - head) * scene.relevance).norm(dim=-1)
    rows = distance.topk(min(x.shape[1], _NEARBY), largest=False).indices
    ranks = scene.shortfall(y).gather(-1, rows).argsort(stable=True).argsort(stable=True).to(x)
    used = torch.ones_like(rows, dtype=torch.bool)
    samples = Samples.of(Data(take_rows(x, rows), ranks / rows.shape[-1], used, None, None), 0)
    theta, nugget = (
        (1.2 * spacing / scene.relevance[:, 0]).log(),
        torch.full_like(head[:, 0, 0], 1e-6),
    )
    return KrigingModel.factorise(FAMILIES["matern52"], theta, nugget, samples, theta, rows[:, 0])
