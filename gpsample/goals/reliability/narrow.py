"""The default where inputs scatter: runs that most reduce the probability that is in doubt.

It is stepwise uncertainty reduction (Bect et al. 2012), on importance samples of the scatter around
the design in question. The letters are those of `limit_states`, with r for states or outputs.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import InputError, Prediction
from gpsample.engine.data.rules import Rules
from gpsample.engine.search.believer import LEAST_GAP
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.reliability.scouts import Scouts
from gpsample.goals.reliability.search.designs import QUICK, Nominals
from gpsample.goals.reliability.search.forecast import Forecast
from gpsample.goals.reliability.search.limit_states import LimitStates, Population, log_doubt
from gpsample.goals.reliability.search.robust_objective import BOX, loss_of, tail_of, weighted_std
from gpsample.goals.reliability.search.sides import correlation_of
from gpsample.space.rules import space_rules
from gpsample.space.scatter.quantities import over_scatter
from gpsample_kernels import Stream, nearest_distance, rare, take_rows

_ADAPTED, _SAMPLES, _POINTS = 1024, 4096, 256
_CAUTION = 1.5  # times the model's std
_OPTIMISM = 2.0  # stds of the model, for every other design
_FAN = 0.5  # the std of the depths at which a batch aims at a border, in those widened stds
_NOTABLE = 0.1  # of the objective's range: an error as bad as a probability that is all in doubt


class _Doubts(NamedTuple):
    """Points `x` [b, m, d], with the ln [r, b, m] of what is in doubt at each."""

    x: Tensor
    of_states: Tensor
    of_outputs: Tensor


@dataclass(frozen=True)
class Narrow(Ablatable):
    """Run where a result would most narrow a probability, or a statistic of the scatter.

    A design that is to be chosen is by turns the best by the model and the best that it may be.
    """

    flexible, optional = True, ("scouts",)

    def check(self, rules: Rules) -> None:
        super().check(rules)
        if space_rules(rules).scatter is None:
            raise InputError("narrow needs an input that scatters: gs.Random, or one with a std.")

    def propose(self, scene: Scene, count: int) -> Tensor:
        if not scene.y.isfinite().any():
            return scene.candidates(count)
        states, pending = LimitStates.of(scene), scene.pending
        if scene.goal.parts or scene.goal.learns_outputs:
            return _picks(states, _everywhere(states, scene.stream), pending, count, scene.stream)
        halves = (count,) if states.scatter.designs is None else ((count + 1) // 2, count // 2)
        for turn, size in enumerate(filter(None, halves)):
            stream, number = scene.stream.fork(turn), scene.iteration + turn
            design = Nominals(states).best(-_OPTIMISM * (number % 2), QUICK)[0]
            proposal = states.proposal(design, _ADAPTED, stream.fork("proposal"))
            normal = stream.normal(_SAMPLES, states.scatter.dim)
            around = states.population(design, proposal, normal[None])
            doubts = (_of_optimum if scene.goal.senses else _of_probability)(states, around)
            picks = _picks(states, doubts, pending, size, stream)
            if self.without != "scouts" and (states.rules.chances or not scene.goal.senses):
                scouts = _scouts(states, design, around, doubts, stream.fork("scouts"))
                picks = scouts.among(picks, pending)
            pending = torch.cat([pending, picks], 1)
        return pending[:, -count:]


def _of_probability(states: LimitStates, around: Population) -> _Doubts:
    """The probability of the samples that may be on the wrong side of the specification."""
    mean, std = around.excess
    doubts = around.log_weights + log_doubt(Prediction(mean, _CAUTION * std), True)
    return _Doubts(around.x, doubts, _none(states, around.x))


def _of_optimum(states: LimitStates, around: Population) -> _Doubts:
    """Each doubt as a share of the probability that it bears on; and the objective's error."""
    (_, log_weights, x, (mean, std)), scene = around, states.scene
    doubts = log_weights + log_doubt(Prediction(mean, _CAUTION * std), False)
    failing = (log_weights + torch.special.log_ndtr(mean / (_CAUTION * std))).logsumexp(-1, True)
    of_outputs, target = _none(states, x), scene.rules.target
    if scene.rules.objective is None:
        error = target.of(scene.model.predict(x).std) / scene.y_range.clamp_min(1e-300)
        forecast = Forecast.of(scene.model, x, with_std=False)
        weights = _influence(scene, around, loss_of(scene, x, forecast, 0))
        of_outputs[target.row] = weights + (error / _NOTABLE).log()
    return _Doubts(x, doubts - failing.maximum(states.tails.log()[:, None, None]), of_outputs)


def _influence(scene: Scene, around: Population, loss: Tensor) -> Tensor:
    """ln of the share [b, m] that each sample's `loss` has in the goal's statistic."""
    statistic = over_scatter(scene.rules.target).statistic
    log_weights = around.log_weights
    if statistic.kind == "mean":
        return log_weights
    loss = loss / weighted_std(loss, log_weights)[..., None]
    if statistic.kind == "worst":
        within = (around.normal.abs() < 1.1 * BOX).all(-1)
        return (3 * loss).where(within, -math.inf).log_softmax(-1)
    level = rare.smooth_quantile(loss, log_weights, *loss.new_tensor([tail_of(scene), 0.1]))
    return (log_weights - (2 * (loss - level[..., None])).square()).log_softmax(-1)


def _scouts(
    states: LimitStates, design: Tensor, around: Population, doubts: _Doubts, stream: Stream
) -> Scouts:
    """Those for the probability of failure; for an optimum, for the least that is allowed."""
    doubt = torch.cat([doubts.of_states, doubts.of_outputs]).logsumexp((0, 2))[:, None]
    if states.scene.goal.senses:
        return Scouts(states, design, states.tails.min().expand_as(doubt), doubt, stream)
    fails = (around.excess.mean > 0).any(0)
    log_chance = around.log_weights.where(fails, -math.inf).logsumexp(-1, True)
    return Scouts(states, design, log_chance.exp(), doubt - log_chance.clamp_min(-25), stream)


def _none(states: LimitStates, x: Tensor) -> Tensor:
    return x.new_full((len(states.scene.ranges), *x.shape[:2]), -math.inf)


def _everywhere(states: LimitStates, stream: Stream) -> _Doubts:
    """Around all designs alike: the doubt of a region's border, or of the outputs themselves."""
    scene, scatter = states.scene, states.scatter
    normal = (1 + 1 / math.sqrt(scatter.dim)) * stream.normal(_SAMPLES, scatter.dim)
    x = states.place(Nominals(states).drawn(_SAMPLES, stream.fork("designs")), normal)
    mean, std = states.excess(x)
    of_outputs = _none(states, x)
    if scene.goal.learns_outputs:
        rows = scene.rules.outputs.goal_rows
        of_outputs[rows] = (scene.model.predict(x).std / scene.ranges.clamp_min(1e-300))[rows].log()
    return _Doubts(x, log_doubt(Prediction(mean, _CAUTION * std), True), of_outputs)


def _aims(count: int, like: Tensor) -> Tensor:
    """In stds from a border, where the pending runs are taken to aim, and then each of `count`.

    A batch fans out across it. Runs at one depth would tend to fall on the same side, and all say
    the same.
    """
    quantiles = torch.special.ndtri((torch.arange(count).to(like) + 0.5) / count)
    nearest_first = quantiles[quantiles.abs().argsort(stable=True)]
    return torch.nn.functional.pad(_FAN * nearest_first, (1, 0))


def _picks(
    states: LimitStates, doubts: _Doubts, pending: Tensor, count: int, stream: Stream
) -> Tensor:
    """`count` of the doubtful points [b, count, d], each given the `pending` and those before it.

    A run whose result has the correlation ρ with a point leaves √(1 − ρ²) of that one's std, and
    about that share of its doubt.
    """
    scene, size = states.scene, max(_POINTS, 4 * count)
    masses = torch.cat([doubts.of_states, doubts.of_outputs]).nan_to_num(-math.inf, 0, -math.inf)
    total = masses.logsumexp(0).clamp_min(-1e6)
    rows = rare.resampled(total / 2, size, stream.fork("points"))  # which also keeps lesser parts
    shares = (masses - total / 2).take_along_dim(rows[None], -1)
    shares = (shares - shares.amax((0, 2), True).clamp_min(-1e6)).exp()
    spare = scene.candidates(count)
    x = torch.cat([pending, take_rows(doubts.x, rows), spare], 1)
    shares = torch.nn.functional.pad(shares, (waiting := pending.shape[1], count))
    outputs = correlation_of(scene.model.covariance(x), scene.model.noise_std)
    rho = torch.cat([states.correlation(x, outputs), outputs])
    usable = scene.rules.allows(x) & (nearest_distance(x, scene.taken) > LEAST_GAP)
    picks, left = [], rho.diagonal(0, -2, -1).clamp_min(1e-12)
    unexplained = 1 - left + 1e-9
    at_borders = states.noise(x, _CAUTION, _aims(count, x))
    at_borders = torch.nn.functional.pad(at_borders, (0, 0, 0, 0, 0, len(outputs)))
    shares = shares / left.sqrt()
    for turn in range(waiting + count):
        noise = unexplained + at_borders[max(turn - waiting + 1, 0)]
        if turn < waiting:
            row = torch.full_like(rows[:, :1], turn)
        else:
            after = (left[:, :, None] - rho.square() / (left + noise)[..., None]).relu().sqrt()
            gain = ((left.sqrt()[:, :, None] - after) * shares[:, :, None]).sum((0, -1))
            row = gain.where(usable, -1).argmax(-1, keepdim=True)
            picks.append(take_rows(x, row))
        usable &= nearest_distance(x, take_rows(x, row)) > LEAST_GAP
        told = (left + noise).take_along_dim(row[None], -1).sqrt()
        along = rho.take_along_dim(row[None, ..., None], -2) / told[..., None]
        rho, left = rho - along.mT * along, (left - along[:, :, 0].square()).relu()
    return torch.cat(picks, 1)
