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
from gpsample.goals.reliability.search.limit_states import CRASH, LimitStates
from gpsample.space.scatter.quantities import over_scatter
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
        """`count` from the `proposal`, and so many `plain` ones if the goal has an objective."""
        dim = proposal.centres.shape[-1]
        weighted = proposal.place(torch.special.ndtri(Sobol(count).sample(dim, stream)))
        shares = Sobol(plain // 2).sample(dim, stream.fork("plain"))
        even = torch.special.ndtri(shares := torch.cat([shares, 1 - shares], 1))
        if not scene.goal.senses:
            even = even[:, :0]
        elif over_scatter(scene.rules.target).statistic.kind == "worst":
            # Most lie on faces and corners.
            even = BOX * (6 * shares - 3).clamp(-1, 1)
        else:
            even = even / even.square().mean(1, True).sqrt()
        normal = torch.cat([0 * weighted[:, :1], even, weighted], 1)
        return cls(normal, even.shape[1], proposal.log_weights(weighted) - math.log(count))

    def quantile(self, values: Tensor, tail: Tensor, width: Tensor | float) -> Tensor:
        """The level [..., b, n] that `values` [..., b, n, m] pass with the probability `tail`."""
        weighted, width = values[..., 1 + self.plain :], width + 0 * tail
        return rare.smooth_quantile(weighted, self.log_weights[:, None], tail, width)

    def statistic(self, scene: Scene, loss: Tensor, smoothing: float) -> Tensor:
        """The goal's statistic [..., b, n] of the `loss` [..., b, n, m]."""
        statistic = over_scatter(scene.rules.target).statistic
        plain = loss[..., 1 : 1 + self.plain]
        if statistic.kind != "quantile":
            return plain.mean(-1) if statistic.kind == "mean" else plain.amax(-1)
        width = smoothing * plain.detach().std(-1).clamp_min(1e-150)
        return self.quantile(loss, loss.new_tensor(tail_of(scene)), width)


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
        """With the scales of these `designs` [b, n, d], and the yield of the best of them."""
        judge = cls(states, scenarios, caution, smoothing, designs, designs)
        excess = judge.predicted(designs)[1][..., 1 + scenarios.plain :]
        scales = weighted_std(excess, weights := scenarios.log_weights[:, None])
        judge = replace(judge, scales=median(scales, -1, True)[..., None])
        if states.scene.goal.senses:
            return judge
        soft = torch.nn.functional.logsigmoid((excess / judge.scales).amax(0) / smoothing)
        tail = (weights + soft).logsumexp(-1).amin(-1, True).exp()
        return replace(judge, tail=tail.maximum(weights.exp().amin(-1)).clamp(1e-10, 0.5))

    def __call__(self, designs: Tensor) -> Evaluation:
        """The score [b, n] of `designs` [b, n, d], and how far each breaks its limits."""
        scene, (loss, excess) = self.states.scene, self.predicted(designs)
        excess = excess / self.scales
        if scene.goal.senses:
            level = self.scenarios.statistic(scene, loss, self.smoothing)
        else:
            level = self.scenarios.quantile(excess.amax(0), self.tail, self.smoothing)
        return Evaluation(-level, self._limits(designs, excess))

    def predicted(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The loss [b, n, m] and the excess [c, b, n, m] in the scenarios around each design."""
        states, caution = self.states, self.caution
        x = states.place(designs[:, :, None], self.scenarios.normal[:, None])
        flat = x.flatten(1, 2)
        forecast = Forecast.of(states.scene.model, flat, with_std=caution != 0)
        excess = states.levels(flat, [caution], forecast)[0]
        loss = flat[..., 0]
        if states.scene.goal.senses:
            loss = loss_of(states.scene, flat, forecast, caution)
        return loss.unflatten(-1, x.shape[1:3]), excess.unflatten(-1, x.shape[1:3])

    def _limits(self, designs: Tensor, excess: Tensor) -> Tensor:
        """[b, n, e], positive where a design breaks a rule, or a constraint at its probability."""
        states, rules, optimum = self.states, self.states.rules, self.states.scene.goal.senses
        nominal = rules.cheap_excess(rules.space.to_unit(designs))
        found = [nominal[..., i] for i in range(len(rules.cheap)) if i not in states.counted]
        for name, own in states.events.items():
            if name in rules.chances or (optimum and name == CRASH):
                tail = states.tails[own[0]]
                found.append(self.scenarios.quantile(excess[own].amax(0), tail, self.smoothing))
            elif optimum:
                found.append(excess[own].amax(0)[..., 0])
        return torch.stack(found, -1) if found else nominal[..., :0]


def loss_of(scene: Scene, x: Tensor, forecast: Forecast, caution: float) -> Tensor:
    """The loss [b, m] at `x`, in the objective's own units, from the `forecast` there."""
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
    """The probability that the loss lies above the quantile that the goal is about."""
    level = over_scatter(scene.rules.target).statistic.level
    return 1 - level if scene.goal.senses[0] > 0 else level


def weighted_std(values: Tensor, log_weights: Tensor) -> Tensor:
    """The std [...] of `values` [..., m]."""
    weights, values = log_weights.softmax(-1), values.detach().clamp(-1e100, 1e100)
    mean = (weights * values).sum(-1, True)
    return (weights * (values - mean).square()).sum(-1).sqrt().clamp_min(1e-150)
