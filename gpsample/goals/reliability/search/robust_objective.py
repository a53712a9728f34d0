"""How good nominal designs are, by fixed samples of their scatter.

Every probability enters as a quantile of a limit state, which has a slope even where next to none
or all of the samples fail. The letters are those of `limit_states`, with n for designs.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.data.designs import Sobol
from gpsample.engine.optimize.ascent import Evaluation
from gpsample.engine.search.scene import Scene
from gpsample.goals.reliability.search.forecast import Forecast
from gpsample.goals.reliability.search.limit_states import LimitStates
from gpsample.space.scatter.quantities import over_scatter
from gpsample.study.analysis.borders import CRASH
from gpsample_kernels import Stream, rare
from gpsample_kernels.repeatable import median

BOX = 3.0  # stds of each input, within which the worst case lies


class Scenarios(NamedTuple):
    """Normal scores: the nominal point, `plain` ones for an objective, and then weighted ones."""

    normal: Tensor  # [b, 1 + plain + m, s]
    plain: int
    log_weights: Tensor  # [b, m]

    @classmethod
    def of(
        cls, scene: Scene, proposal: rare.Proposal, count: int, plain: int, stream: Stream
    ) -> "Scenarios":
        """Return `count` from the `proposal`, and so many `plain` if there is an objective."""
        dim = proposal.centres.shape[-1]
        weighted = proposal.place(torch.special.ndtri(Sobol(count).sample(dim, stream)))
        unweighted = _plain_scores(scene, plain, dim, stream.fork("plain"))
        return cls(
            normal=torch.cat([torch.zeros_like(weighted[:, :1]), unweighted, weighted], 1),
            plain=unweighted.shape[1],
            log_weights=proposal.log_weights(weighted) - math.log(count),
        )

    def weighted(self, values: Tensor) -> Tensor:
        """Return those of the scenarios' `values` [..., 1 + plain + m] that have weights."""
        return values[..., 1 + self.plain :]

    def quantile(self, values: Tensor, tail: Tensor, width: Tensor | float) -> Tensor:
        """Return the level [..., b, n] that `values` [..., b, n, m] pass with the chance `tail`."""
        widths = width + torch.zeros_like(tail)
        return rare.smooth_quantile(self.weighted(values), self.log_weights[:, None], tail, widths)

    def statistic(self, scene: Scene, loss: Tensor, smoothing: float) -> Tensor:
        """Return the goal's statistic [..., b, n] of the `loss` [..., b, n, m]."""
        statistic = over_scatter(scene.rules.target).statistic
        plain = loss[..., 1 : 1 + self.plain]
        if statistic.kind != "quantile":
            return plain.mean(-1) if statistic.kind == "mean" else plain.amax(-1)
        width = smoothing * plain.detach().std(-1).clamp_min(1e-150)
        return self.quantile(loss, loss.new_tensor(tail_of(scene)), width)


def _plain_scores(scene: Scene, count: int, dim: int, stream: Stream) -> Tensor:
    """Antithetic normal scores [b, count, s] for the goal's objective; none if it has none."""
    shares = Sobol(count // 2).sample(dim, stream)
    shares = torch.cat([shares, 1 - shares], 1)
    if not scene.goal.senses:
        return shares[:, :0]
    if over_scatter(scene.rules.target).statistic.kind == "worst":
        return BOX * (6 * shares - 3).clamp(-1, 1)  # most lie on faces and corners
    scores = torch.special.ndtri(shares)
    return scores / scores.square().mean(1, keepdim=True).sqrt()


@dataclass(frozen=True, eq=False)
class RobustObjective:
    """Scores designs as if every output were `caution` stds of the model worse than predicted.

    Attributes:
        smoothing: The width of a quantile's sigmoid, as a share of the `scales`.
        scales: [c, b, 1, 1], each limit state's usual std under the scatter.
        tail: [b, 1], the least probability of failure so far. The design with the highest yield
            is the one for which that quantile of the worst limit state is lowest.
    """

    states: LimitStates
    scenarios: Scenarios
    caution: float
    smoothing: float
    scales: Tensor
    tail: Tensor

    @classmethod
    def among(
        cls,
        designs: Tensor,
        states: LimitStates,
        scenarios: Scenarios,
        caution: float,
        smoothing: float,
    ) -> "RobustObjective":
        """Return the objective with the scales of `designs` [b, n, d], and their best yield."""
        one = designs.new_ones(())
        unscaled = cls(
            states, scenarios, caution=caution, smoothing=smoothing, scales=one, tail=one
        )
        _, excess = unscaled.predicted(designs)
        excess = scenarios.weighted(excess)
        log_weights = scenarios.log_weights[:, None]
        scales = median(weighted_std(excess, log_weights), -1, True)[..., None]
        if states.scene.goal.senses:
            return replace(unscaled, scales=scales)

        log_fails = torch.nn.functional.logsigmoid((excess / scales).amax(0) / smoothing)
        tail = (log_weights + log_fails).logsumexp(-1).amin(-1, keepdim=True).exp()
        # The samples resolve no probability under the least of their weights.
        tail = tail.maximum(log_weights.exp().amin(-1)).clamp(1e-10, 0.5)
        return replace(unscaled, scales=scales, tail=tail)

    def __call__(self, designs: Tensor) -> Evaluation:
        """Return the score [b, n] of `designs` [b, n, d], and how far each violates its limits."""
        scene = self.states.scene
        loss, excess = self.predicted(designs)
        excess = excess / self.scales
        if scene.goal.senses:
            level = self.scenarios.statistic(scene, loss, self.smoothing)
        else:
            level = self.scenarios.quantile(excess.amax(0), self.tail, self.smoothing)
        return Evaluation(-level, self._limits(designs, excess))

    def predicted(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss [b, n, m] and the excess [c, b, n, m] in each design's scenarios."""
        states = self.states
        caution = self.caution
        x = states.place(designs[:, :, None], self.scenarios.normal[:, None])
        flat = x.flatten(1, 2)
        forecast = Forecast.of(states.scene.model, flat, with_std=caution != 0)
        excess = states.levels(flat, [caution], forecast)[0]
        loss = flat[..., 0]  # of the right shape, and not read without an objective
        if states.scene.goal.senses:
            loss = loss_of(states.scene, flat, forecast, caution)
        return loss.unflatten(-1, x.shape[1:3]), excess.unflatten(-1, x.shape[1:3])

    def _limits(self, designs: Tensor, excess: Tensor) -> Tensor:
        """The excess [b, n, e] of each design over each rule, or constraint at its probability."""
        states = self.states
        rules = states.rules
        seeks_optimum = bool(states.scene.goal.senses)
        nominal = rules.cheap_excess(rules.space.to_unit(designs))
        limits = [nominal[..., i] for i in range(len(rules.cheap)) if i not in states.counted]
        for name, rows in states.events.items():
            if name in rules.chances or (seeks_optimum and name == CRASH):
                tail = states.tails[rows[0]]
                limits.append(self.scenarios.quantile(excess[rows].amax(0), tail, self.smoothing))
            elif seeks_optimum:  # without a probability, it holds only at the nominal point
                limits.append(excess[rows].amax(0)[..., 0])
        return torch.stack(limits, -1) if limits else nominal[..., :0]


def loss_of(scene: Scene, x: Tensor, forecast: Forecast, caution: float) -> Tensor:
    """Return the loss [b, m] at `x`, in the objective's own units, from the `forecast` there."""
    if scene.rules.objective is not None:
        return scene.goal.loss(scene.rules.objective(x))

    def cautious(prediction: Prediction) -> Tensor:
        mean, std = map(scene.rules.target.of, prediction)
        return scene.goal.loss(mean) + caution * std

    first = cautious(forecast.first)
    if forecast.second is None or forecast.border is None:
        return scene.unwarped_loss(first)
    second = cautious(forecast.second)
    mean, std = map(scene.rules.target.of, forecast.border)
    score = mean / std - caution * (second - first).sign()  # it errs towards the worse branch
    return scene.unwarped_loss(first.lerp(second, torch.special.ndtr(-score)))


def tail_of(scene: Scene) -> float:
    """Return the probability that the loss lies above the quantile that the goal is about."""
    level = over_scatter(scene.rules.target).statistic.level
    return 1 - level if scene.goal.senses[0] > 0 else level


def weighted_std(values: Tensor, log_weights: Tensor) -> Tensor:
    """Return the std [...] of `values` [..., m], without a gradient."""
    weights = log_weights.softmax(-1)
    values = values.detach().clamp(-1e100, 1e100)
    mean = (weights * values).sum(-1, keepdim=True)
    return (weights * (values - mean).square()).sum(-1).sqrt().clamp_min(1e-150)
