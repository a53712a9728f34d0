"""Looking for parts of a region that no sample has reached.

A model fitted mostly to one part is confidently wrong about the others. So a scouting run steps
downhill from a good sample that is far from any better one, and goes by the samples around that
alone.
"""

import torch
from torch import Tensor

from gpsample.engine.gp.data.observations import Observations
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.gp.record import FitRecord
from gpsample.engine.models.model import Model
from gpsample.engine.optimize.ascent import SearchBudget
from gpsample.engine.search.believer import Believer, Candidates
from gpsample.engine.search.greedy import Greedy, choose, rounds_for
from gpsample.engine.search.local_minima import BOUND_STDS
from gpsample.engine.search.objective import Objective
from gpsample.engine.search.scene import Scene
from gpsample_kernels import nearest_distance, take_rows
from gpsample_kernels.distances import MOST_PAIRED, nearest_better, nearest_few

# These three lengths are shares of the samples' spacing around the origin of the step.
_LONGEST_STEP = 0.7
_LEAST_GAP = 0.4  # to any known point
_LENGTHSCALE = 1.2  # of the local model

_PENALTY = 10  # on the square by which a step is too long or a gap too small
_NEARBY = 40  # samples in the local model
_SURVEYED = 50  # samples outside, per input, from which the model is believed about the outside
_FUTILE = 0.01  # a probability of being inside


def towards_another_part(search: Greedy, believer: Believer) -> Tensor:
    """Return a point [b, 1, d] one short step from the sample likeliest to lead to a new part."""
    scene = believer.scene
    origin, spacing = _origin(believer)
    local_model = _model_around(scene, origin, spacing)

    def score(points: Candidates) -> Tensor:
        mean, std = local_model.moments(points.x)
        x = points.x * scene.relevance
        overshoot = (x - origin * scene.relevance).norm(dim=-1) / (_LONGEST_STEP * spacing) - 1
        gap = nearest_distance(x, believer.known * scene.relevance)
        crowding = 1 - gap / (_LEAST_GAP * spacing)
        return BOUND_STDS * std - mean - _PENALTY * overshoot.maximum(crowding).relu().square()

    starts = believer.candidates(4, search.candidates, origin)
    objective = Objective(score, weighs=True, predicted=False).unless_flat(believer)
    budget = SearchBudget(rounds_for(believer, 0.5, 15), tolerance=1e-2, race=False)
    return choose(believer, search.maximise(believer, objective, starts, budget))


def is_futile(believer: Believer, x: Tensor) -> Tensor | None:
    """Return whether [b, 1] a model that has seen much of the outside gives `x` under a 1% chance.

    The result is None if that holds for no seed.
    """
    scene = believer.scene
    enough = _SURVEYED * x.shape[-1]
    if scene.observed.x.shape[-2] < enough:
        return None
    count_outside = (scene.shortfall(scene.observed.outputs) > 0).sum(-1, keepdim=True)
    probability = scene.limits.log_probability(believer.at(x).outputs).exp()
    futile = (count_outside >= enough) & (probability < _FUTILE)
    return futile if futile.any() else None


def _origin(believer: Believer) -> tuple[Tensor, Tensor]:
    """The sample [b, 1, d] likeliest to lie in an unknown basin, and the spacing [b, 1] around it.

    That is a good one far from any better (as in multi-level single linkage), with room around it.
    Each fruitless step takes some of that room, so the turn passes to others.
    """
    points, shortfall = _known_shortfalls(believer)
    scaled = points * believer.scene.relevance
    distances, neighbours = nearest_few(scaled, 3)
    spacing = distances.mean(-1).clamp_min(1e-6)
    of_neighbours = shortfall.gather(-1, neighbours.flatten(1)).view_as(neighbours)
    is_interior = (shortfall <= 0) & (of_neighbours <= 0).all(-1)

    poor = shortfall.where(shortfall.isfinite(), torch.nan).nanquantile(0.9, -1, keepdim=True)
    depth = ((poor - shortfall.relu()).relu() + 1e-9 * shortfall.isfinite()).nan_to_num(0)
    isolation = nearest_better(scaled, shortfall).nan_to_num(0, 0)
    merit = depth.sqrt() * isolation.square() * spacing * ~is_interior
    finished = points.shape[-2] - believer.waiting
    row = merit[:, :finished].argmax(-1, keepdim=True)
    return take_rows(points, row), spacing.gather(-1, row)


def _known_shortfalls(believer: Believer) -> tuple[Tensor, Tensor]:
    """The known points [b, l, d], with the pending last, and how far outside [b, l] each is."""
    scene = believer.scene
    outputs = scene.observed.outputs
    if believer.waiting:
        pending = believer.known[:, -believer.waiting :]
        outputs = torch.cat([outputs, believer.model.in_cube.predict_mean(pending)], -1)
    shortfall = scene.shortfall(outputs)
    if believer.known.shape[-2] <= MOST_PAIRED:
        return believer.known, shortfall
    # Those nearest to the region's border stand for them all.
    rows = shortfall.abs().topk(MOST_PAIRED, largest=False).indices.sort().values
    return take_rows(believer.known, rows), shortfall.gather(-1, rows)


def _model_around(scene: Scene, origin: Tensor, spacing: Tensor) -> Model:
    """A model [b] of how the samples near `origin` [b, 1, d] rank, from 0 for the best towards 1.

    It assumes nothing learnt elsewhere, and by ranks it sees a faint slope beside a deep basin.
    """
    x = scene.observed.x
    distance = ((x - origin) * scene.relevance).norm(dim=-1)
    rows = distance.topk(min(x.shape[1], _NEARBY), largest=False).indices
    shortfall = scene.shortfall(scene.observed.outputs).gather(-1, rows)
    ranks = shortfall.argsort(stable=True).argsort(stable=True).to(x)
    data = Observations(
        x=take_rows(x, rows),
        y=ranks / rows.shape[-1],
        used=torch.ones_like(rows, dtype=torch.bool),
        std=None,
        designs=None,
    )
    theta = (_LENGTHSCALE * spacing / scene.relevance[:, 0]).log()
    record = FitRecord.factorise(
        FAMILIES["matern52"],
        theta=theta,
        nugget=torch.full_like(origin[:, 0, 0], 1e-6),
        samples=Samples.of(data, degree=0),
        optima=theta,
        choice=rows[:, 0],
    )
    return record.process
