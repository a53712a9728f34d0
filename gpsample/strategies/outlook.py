"""What is believed while a batch is built: pending points have their predicted outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample.models.paths import sample_paths
from gpsample.models.surrogate import Model, Prediction
from gpsample.strategies.scene import Scene
from gpsample_kernels.distances import nearest_distance, take_rows
from gpsample_kernels.streams import Stream

_LEAST_GAP = 1e-6  # from a sample, in the unit cube
_BATCH_GAP = 0.03  # from a pending point, while there is room


class Forecast(NamedTuple):
    """The prediction at m points."""

    x: Tensor  # [b, m, d]
    mean: Tensor  # [b, m] of the goal's loss, in which lower is better
    std: Tensor  # [b, m]
    outputs: Prediction  # [k, b, m]


Score = Callable[[Forecast], Tensor]


@dataclass(frozen=True, eq=False)
class Outlook:
    """A scene with the first points of its batch already chosen.

    The l known points are the samples followed by the pending ones.
    """

    scene: Scene
    model: Model  # [k, b], conditioned on the pending points
    known: Tensor  # [b, l, d]
    loss: Tensor  # [b, l], as the model has it, which is free of noise
    feasible: Tensor  # [b, l], as observed or predicted
    batch: int = 1  # the number of points to choose
    picked: int = 0

    @classmethod
    def of(cls, scene: Scene, batch: int = 1) -> "Outlook":
        """The outlook for the first point of a batch."""
        x, _, feasible = scene.observed
        y = scene.rules.objective(x) if scene.rules.objective else scene.model.predict_mean(x)[0]
        outlook = cls(scene, scene.model, x, scene.goal.loss(y), feasible, batch)
        return replace(outlook.expecting(scene.pending), picked=0)

    def expecting(self, x: Tensor) -> "Outlook":
        """The outlook once `x` [b, m, d] is pending too. Nothing is refitted."""
        if x.shape[-2] == 0:
            return self
        forecast, rules = self.forecast(x), self.scene.rules
        obeys = (rules.modelled.excess(forecast.outputs.mean[1:]) <= 0).all(-1) & rules.allows(x)
        return Outlook(
            self.scene,
            self.model.condition(x, forecast.outputs.mean),
            torch.cat([self.known, x], -2),
            torch.cat([self.loss, forecast.mean], -1),
            torch.cat([self.feasible, obeys], -1),
            self.batch,
            self.picked + x.shape[-2],
        )

    @property
    def iteration(self) -> int:
        """How many points the strategy has proposed before this one."""
        return self.scene.iteration + self.picked

    @property
    def waiting(self) -> int:
        """How many of the known points are pending."""
        return self.known.shape[-2] - self.scene.observed.x.shape[-2]

    @cached_property
    def stream(self) -> Stream:
        """This point's own random numbers."""
        return self.scene.stream.fork("pick").fork(self.picked)

    @cached_property
    def found(self) -> Tensor:
        """[b], true once a feasible point is known."""
        return self.feasible.any(-1)

    @cached_property
    def ranking(self) -> Tensor:
        """The loss [b, l] of the known points; infinite for the infeasible, unless all are."""
        return self.loss.where(self.feasible | ~self.found[:, None], torch.inf)

    @cached_property
    def best(self) -> Tensor:
        """The loss [b, 1] of the best feasible point."""
        return self.ranking.amin(-1, keepdim=True)

    def forecast(self, x: Tensor) -> Forecast:
        """The prediction at `x` [b, m, d]. A cheap objective is evaluated instead."""
        outputs, objective = self.model.moments(x), self.scene.rules.objective
        if objective is None:
            return Forecast(x, self.scene.goal.loss(outputs.mean[0]), outputs.std[0], outputs)
        loss = self.scene.goal.loss(objective(x))
        return Forecast(x, loss, (1e-9 * self.scene.spread).expand_as(loss), outputs)

    def draw(self, stream: Stream) -> Callable[[Tensor], Tensor]:
        """A loss function drawn from the samples' posterior, which maps [b, m, d] to [b, m]."""
        path = sample_paths(self.scene.model[0], self.candidates(4, 64).flatten(1, 2), stream)
        return lambda x: self.scene.goal.loss(path(x))

    def candidates(self, groups: int, size: int, centres: Tensor | None = None) -> Tensor:
        """Raw candidates [b, groups, size, d]: half at random, and half near `centres` [b, m, d].

        By default those are the best 5% of the known points. Each coordinate moves with probability
        min(20/d, 1) (Hvarfner et al. 2024), and the steps come in all sizes.
        """
        stream, dim, count = self.stream, self.known.shape[-1], groups // 2 * size
        anywhere = self.scene.allowed.sample(groups * size, stream.fork("anywhere"))
        # Criteria often peak on a face of the cube, so some points are pushed out onto the faces.
        outward = (anywhere + (anywhere - 0.5) * (0.2 / dim)).clamp(0, 1)
        anywhere = self.scene.allowed.or_else(outward, anywhere)
        if centres is None:
            few = max(1, self.known.shape[-2] // 20)
            centres = take_rows(self.known, self.ranking.topk(few, largest=False).indices)
        turn = torch.arange(count, device=anywhere.device) // size % centres.shape[-2]
        moves = dim <= 20 or stream.fork("which").uniform(count, dim) < 20 / dim
        length = 0.3 * 10 ** (-4 * stream.fork("length").uniform(count, 1).square())
        near = centres[:, turn] + moves * length * stream.fork("step").normal(count, dim)
        near = self.scene.allowed.or_else(near.clamp(0, 1), anywhere[:, :count])
        return torch.cat([near, anywhere[:, count:]], 1).unflatten(1, (groups, size))

    def is_new(self, x: Tensor) -> Tensor:
        """[b, m], true where `x` repeats no known point and keeps its distance from the pending."""
        n, dim = self.scene.observed.x.shape[-2:]
        new = nearest_distance(x, self.known) > _LEAST_GAP
        if not self.waiting:
            return new
        gap = nearest_distance(x, self.known[:, n:])
        # The room may be small: because of a long queue, or because cheap constraints leave little.
        room = min(_BATCH_GAP, 0.25 * self.waiting ** (-1 / dim))
        return new & (gap > (0.25 * gap.amax(-1, keepdim=True)).clamp_max(room))
