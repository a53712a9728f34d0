"""The default for regions: find every part, and fill them evenly.

A score that mixes probability and distance, as qor's does, is always largest near the parts that
are known. And a model fitted mostly to one part is confidently wrong about the others. So here some
points are set aside to scout, and they go by the samples around them, not by that model.
"""

from dataclasses import dataclass
from functools import cache, partial
from math import floor

import torch
from torch import Tensor

from gpsample.core import options
from gpsample.core.errors import InputError
from gpsample.models.kriging.settings import Kriging
from gpsample.models.surrogate import Model
from gpsample.question.goals import RegionGoal
from gpsample.search.ascent import SearchBudget
from gpsample.search.believer import Believer, Candidates
from gpsample.search.greedy import Greedy, choose
from gpsample.search.objective import Objective, apart
from gpsample.search.output_limits import rows_of
from gpsample.search.scene import Scene
from gpsample_kernels.distances import nearest_better, nearest_distance, nearest_few, take_rows

_FILLING_POWER = 0.2  # of the distance: twice the gap makes up for 13% less probability
_POOL = 192  # the best points of a batch's first search, among which its later ones are chosen
_DEEPEN_EVERY = 10  # points
_AFAR_EVERY = 4  # scouts; the others descend
_STEP, _ROOM = 0.7, 0.4  # shares of the spacing: from a scout to its head, and to any sample
_OPTIMISM = 0.5  # standard deviations
_INSET = 0.1  # of the depth: a point on the very border would cover only half as much
_NEARBY = 40  # samples in a scout's own model
_SURVEYED = 50  # samples outside, per input, from which the model is believed about the outside
_NEARER, _HOPELESS = 0.05, -5.0  # a share of the range, and a log-probability
_CLIMB, _LOOK = SearchBudget(15, 1e-2, race=False), SearchBudget(0)


@dataclass(frozen=True)
class Cover(Greedy):
    """Fill the widest gaps that are probably inside, and scout for parts not yet found.

    Args:
        explore: The share of points that scout.
    """

    explore: float = 0.2
    serves = RegionGoal
    flexible = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if options.real(self.explore, "explore", least=0) > 1:
            raise InputError(f"explore is a share and must be at most 1, not {self.explore}.")

    def objective(self, believer: Believer) -> Objective:
        """What a point that fills should maximise."""
        return _inside_and_apart(believer, _FILLING_POWER, outsiders=3)

    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
        believer, picks = Believer.of(scene, count), list[Tensor]()
        gaps = cache(partial(self._gaps, believer))
        for index in range(count):
            believer = believer.expecting(picks[-1]) if index else believer
            scouts = floor((believer.iteration + 1) * self.explore)
            if scouts > floor(believer.iteration * self.explore):
                x = self._descend(believer) if scouts % _AFAR_EVERY else self._afar(believer)
                if (futile := _ruled_out(believer, x)).any():
                    x = self._fill(believer, gaps()).where(futile[..., None], x)
            else:
                x = self._fill(believer, gaps())
                x = x if believer.iteration % _DEEPEN_EVERY else self._deepen(believer, x)
            picks.append(x)
        return torch.cat(picks, -2)

    def _fill(self, believer: Believer, gaps: Tensor) -> Tensor:
        """The best [b, 1, d] of the `gaps` [b, 1, m, d], given the points picked so far."""
        return choose(believer, self.maximise(believer, self.objective(believer), gaps, _LOOK))

    def _gaps(self, believer: Believer) -> Tensor:
        """The best places [b, 1, m, d] to fill, from one search with starts for the whole batch."""
        outside = _shortfall(believer.scene, believer.scene.observed.outputs).relu()
        order = outside + 1e-9 * believer.stream.fork("centres").uniform(outside.shape[-1])
        groups = self.starts + 4 * (believer.batch - 1)
        rows = order.topk(min(order.shape[-1], -(-groups // 2)), largest=False).indices
        centres = take_rows(believer.known, rows)  # some of those inside, or else the nearest to it
        if (lost := (outside > 0).all(-1)).any():
            centres = self._likeliest(believer, centres).where(lost[:, None, None], centres)
        starts = believer.candidates(groups, max(self.candidates // 4, 1), centres)
        x, score, breach = self.maximise(believer, self.objective(believer), starts, _CLIMB)
        count = min(max(_POOL, 4 * groups), score.shape[-1])
        return take_rows(x, score.where(breach == 0, -torch.inf).topk(count).indices)[:, None]

    def _likeliest(self, believer: Believer, centres: Tensor) -> Tensor:
        """`centres` [b, m, d], with every other one moved to the point likeliest to be inside.

        The usual objective has a floor, so no slope towards a small region that a model is sure of.
        """
        objective = Objective(
            lambda f: believer.scene.limits.log_probability(f.outputs), True, weighs=True
        )
        maxima = self.maximise(
            believer, objective, believer.candidates(4, self.candidates, centres)
        )
        best, places = maxima.best(), torch.arange(centres.shape[1], device=centres.device)
        moved = (places % 2 == 0) & (maxima.score.gather(-1, best) > _HOPELESS)
        return take_rows(maxima.x, best).where(moved[..., None], centres)

    def _deepen(self, believer: Believer, otherwise: Tensor) -> Tensor:
        """The predicted best point [b, 1, d], where that would move a threshold noticeably."""
        scene = believer.scene
        if not (moving := [pair for pair in rows_of(scene.goal, scene.rules) if pair[1].moves]):
            return otherwise
        row, part = moving[believer.iteration // _DEEPEN_EVERY % len(moving)]
        best, home = part.loss(scene.observed.counted[row]).nan_to_num(torch.inf).min(-1, True)
        objective = Objective(lambda points: -part.loss(points.outputs.mean[row]))
        starts = believer.candidates(4, self.candidates, take_rows(believer.known, home))
        x = choose(believer, self.maximise(believer, objective, starts, _CLIMB))
        margin = -scene.limits.excess(part.loss(best))[row]
        pays = best + objective.score(believer.at(x)) > 0.01 * margin
        return x.where(pays[..., None], otherwise)

    def _descend(self, believer: Believer) -> Tensor:
        """A short hopeful step [b, 1, d] from the sample likeliest to lead to an unknown part."""
        scene, (head, spacing) = believer.scene, _head(believer)
        local = _model_around(scene, head, spacing)

        def score(points: Candidates) -> Tensor:
            mean, std = local.moments(points.x)
            x = points.x * scene.relevance
            stray = (x - head * scene.relevance).norm(dim=-1) / (_STEP * spacing) - 1
            crowding = 1 - nearest_distance(x, believer.known * scene.relevance) / (_ROOM * spacing)
            return _OPTIMISM * std - mean - 10 * stray.maximum(crowding).relu().square()

        starts = believer.candidates(4, max(self.candidates // 4, 1), head)
        objective = Objective(score, weighs=True).unless(scene.flat, apart(believer))
        return choose(believer, self.maximise(believer, objective, starts, _CLIMB))

    def _afar(self, believer: Believer) -> Tensor:
        """A point [b, 1, d] that may be inside though it is far from every sample that is."""
        scene, objective = believer.scene, _inside_and_apart(believer, 10, outsiders=1e3)
        # Not climbed, since that would end in the corners, where the least volume lies.
        x = scene.allowed.sample(4 * self.candidates, believer.stream.fork("afar"))
        return choose(believer, self.maximise(believer, objective, x[:, None], _LOOK))


def _shortfall(scene: Scene, outputs: Tensor) -> Tensor:
    """How far [b, m] the worst of `outputs` [k, b, m] is outside, as a share of its range."""
    shares = scene.limits.excess(outputs) / scene.ranges.clamp_min(1e-150)
    return shares.amax(0).nan_to_num(torch.inf, torch.inf)


def _ruled_out(believer: Believer, x: Tensor) -> Tensor:
    """Whether [b, 1] a model that has seen plenty of the outside gives `x` [b, 1, d] no hope."""
    scene = believer.scene
    outside = (_shortfall(scene, scene.observed.outputs) > 0).sum(-1, keepdim=True)
    if not (surveyed := outside >= _SURVEYED * x.shape[-1]).any():
        return surveyed
    return surveyed & (scene.limits.log_probability(believer.at(x).outputs) < _HOPELESS)


def _head(believer: Believer) -> tuple[Tensor, Tensor]:
    """The sample [b, 1, d] likeliest to head an unknown basin, and the spacing [b, 1] around it.

    That is a good one far from any better (as in multi-level single linkage), with room around it.
    Each fruitless step takes some of that room, so the turn passes to others.
    """
    scene, n = believer.scene, believer.scene.observed.x.shape[-2]
    expected = believer.model.predict_mean(believer.known[:, n:]) if believer.waiting else None
    outputs = scene.observed.outputs
    loss = _shortfall(scene, outputs if expected is None else torch.cat([outputs, expected], -1))
    known = believer.known * scene.relevance
    distance, nearby = nearest_few(known, 3)
    spacing = distance.mean(-1).clamp_min(1e-6)
    settled = (loss <= 0) & (loss.gather(-1, nearby.flatten(1)).view_as(nearby) <= 0).all(-1)
    poor = loss.where(loss.isfinite(), torch.nan).nanquantile(0.9, -1, True)
    depth = ((poor - loss.relu()).relu() + 1e-9 * loss.isfinite()).nan_to_num(0)
    merit = depth.sqrt() * nearest_better(known, loss).nan_to_num(0, 0).square() * spacing
    row = (merit * ~settled)[:, :n].argmax(-1, keepdim=True)
    return take_rows(believer.known, row), spacing.gather(-1, row)


def _model_around(scene: Scene, head: Tensor, spacing: Tensor) -> Model:
    """A model [b] of how the samples near `head` [b, 1, d] rank, from 0 for the best towards 1.

    It assumes nothing learnt elsewhere, and by ranks it sees a faint slope beside a deep basin.
    """
    x, y, _ = scene.observed
    distance = ((x - head) * scene.relevance).norm(dim=-1)
    rows = distance.topk(min(x.shape[1], _NEARBY), largest=False).indices
    ranks = _shortfall(scene, y).gather(-1, rows).argsort(stable=True).argsort().to(x)
    settings = Kriging("matern52", nugget=1e-6, lengthscale=1.2 * spacing / scene.relevance[:, 0])
    return settings.fit(take_rows(x, rows), ranks / rows.shape[-1], warn=False)


def _inside_and_apart(believer: Believer, power: float, outsiders: float) -> Objective:
    """P(inside) times a `power` of the distance to the samples inside and the pending points.

    The distance to any other sample counts `outsiders` times, so that those repel less.
    """
    scene = believer.scene
    known, varied = believer.known * scene.relevance, ~scene.flat[:, None]
    shortfall = _shortfall(scene, scene.observed.outputs)
    nearest = shortfall.amin(-1, keepdim=True).nan_to_num(0, 0)
    inside = (shortfall <= 0) | (nearest > 0) | ~varied
    inside = torch.nn.functional.pad(inside, (0, believer.waiting), value=True)
    # Until a sample is inside, the aim is to come nearer than any so far. Where there is no hope of
    # that, the floor leaves only the distance, so a region out of reach gets the space filled.
    slack = (nearest - _NEARER).relu() + _INSET * nearest.clamp_max(0)
    limits = scene.limits.widened(slack * scene.ranges)
    least = torch.full_like(nearest, _HOPELESS).where(nearest > 0, -torch.inf)

    def score(points: Candidates) -> Tensor:
        x = points.x * scene.relevance
        gap = nearest_distance(x, known, inside).minimum(outsiders * nearest_distance(x, known))
        chance = limits.log_probability(points.outputs).logaddexp(least)
        return chance * varied + power * gap.clamp_min(1e-150).log()

    return Objective(score, True, weighs=True)
