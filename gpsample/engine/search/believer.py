"""The Kriging believer: while a batch is built, pending points have their predicted outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.data.cube import Cube
from gpsample.engine.models.model import Model
from gpsample.engine.search.scene import Scene
from gpsample_kernels import Stream, nearest_distance, take_rows
from gpsample_kernels.autodiff import cached_with_graph

LEAST_GAP = 1e-6  # from a sample, in the unit cube
BATCH_GAP = 0.03  # from a pending point, while there is room
_SMOOTHED = 1000  # samples


@dataclass(eq=False)
class Candidates:
    """Points `x` [b, m, d] of the unit cube that are being scored, and what is predicted there."""

    x: Tensor
    outputs: Prediction  # [k, b, m], of every modelled output
    scene: Scene

    @cached_with_graph
    def mean(self) -> Tensor:
        """The goal's loss [b, m], in which lower is better. A cheap objective is evaluated."""
        return self.scene.goal.loss(self.scene.rules.target.mean(self.x, self.outputs.mean))

    @property
    def std(self) -> Tensor:
        """Its standard deviation [b, m]."""
        return self.scene.rules.target.std(self.outputs, self.scene.ranges)


Score = Callable[[Candidates], Tensor]


@dataclass(frozen=True, eq=False)
class Believer(Belief):
    """The `Belief` of a scene, once `picked` points of its `batch` are pending too."""

    scene: Scene
    model: Model  # [k, b], conditioned on the pending points
    known: Tensor
    loss: Tensor
    feasible: Tensor
    batch: int = 1
    picked: int = 0
    room: Tensor | None = None  # [b, 1]: the gap to keep from the pending points, if not the usual

    @classmethod
    def of(cls, scene: Scene, batch: int = 1) -> "Believer":
        """The believer for the first point of a batch."""
        x = at = scene.observed.x
        feasible = scene.observed.feasible
        if scene.stand_ins is not None:
            moved, nearest = scene.stand_ins
            at = nearest.where(moved[..., None], x)
            within = scene.constraints.holds(scene.model.predict_median(at))
            feasible = (within & scene.rules.allows(at)).where(moved, feasible)
        believer = cls(scene, scene.model, x, _smoothed_loss(scene, at, feasible), feasible, batch)
        return replace(believer.expecting(scene.pending, queued=True), picked=0)

    def expecting(self, x: Tensor, queued: bool = False) -> "Believer":
        """The believer once `x` [b, m, d] is pending too. Nothing is refitted.

        The points are taken to be of the last task, unless they are the scene's own `queued` ones.
        """
        if x.shape[-2] == 0:
            return self
        mean, rules = self.model.in_cube.predict_mean(x), self.scene.rules
        at, new = x, self.scene.goal.loss(rules.target.mean(x, mean))
        obeys = rules.allows(x)
        if rules.modelled:
            obeys &= self.scene.constraints.holds(mean)
        if queued and (final := self.scene.is_final) is not None:
            obeys &= final[:, -x.shape[-2] :]
            if self.model.tasks > 1:
                mean = self.model.predict_median(at := self.scene.tagged_pending)
        known, loss = torch.cat([self.known, x], -2), torch.cat([self.loss, new], -1)
        feasible, picked = torch.cat([self.feasible, obeys], -1), self.picked + x.shape[-2]
        model = self.model.expecting(at, mean)
        return Believer(self.scene, model, known, loss, feasible, self.batch, picked, self.room)

    def having(self, picks: Tensor) -> "Believer":
        """The believer once all the `picks` [b, m, d] of this batch so far are pending."""
        return self.expecting(picks[:, self.picked :])

    @property
    def iteration(self) -> int:
        """How many points the strategy has proposed before this one."""
        return self.scene.iteration + self.picked

    @property
    def step(self) -> int:  # type: ignore[override]
        """The `iteration`, under the name by which a `Belief` gives it to a criterion."""
        return self.iteration

    @property
    def waiting(self) -> int:
        """How many of the known points are pending."""
        return self.known.shape[-2] - self.scene.observed.x.shape[-2]

    @cached_property
    def stream(self) -> Stream:  # type: ignore[override]
        """This point's own random numbers."""
        return self.scene.stream.fork("pick").fork(self.picked)

    @cached_with_graph
    def marginal(self) -> Model:
        """The model [b] of the goal's output, conditioned on the pending points."""
        return self.scene.rules.target.of(self.model)

    @property
    def observed(self) -> "Believer":
        """The belief from the samples alone. A whole batch shares its random numbers."""
        return self._before if self.waiting else self

    @cached_with_graph
    def _before(self) -> "Believer":
        n, known = self.scene.observed.x.shape[-2], (self.known, self.loss, self.feasible)
        x, loss, feasible = (field[:, :n] for field in known)
        return Believer(self.scene, self.scene.model, x, loss, feasible)

    @property
    def space(self) -> Cube:  # type: ignore[override]
        """The inputs whose unit cube it is of."""
        return self.scene.rules.space

    @property
    def sign(self) -> int:  # type: ignore[override]
        """−1 if the goal is to maximise, and otherwise 1."""
        return next(iter(self.scene.goal.senses), 1)

    @property
    def free(self) -> bool:  # type: ignore[override]
        """Whether every point of the cube is allowed."""
        return self.scene.allowed.is_whole_cube and not self.scene.rules.modelled

    def draw_candidates(self) -> Tensor:
        """Random points [b, c, d], with the best in place of any that should fail a limit."""
        scene = self.scene
        if scene.allowed.is_listed:
            x = scene.allowed.sample(1024, self.stream.fork("rows"))
        else:
            x = scene.rules.snap(self.candidates(4, 64).flatten(1, 2))
        usable = scene.failure_excess(x) <= 0
        if scene.constraints:
            usable &= scene.constraints.holds(self.model.moments(x).mean)
        return x.where(usable[..., None], self.leaders(1))

    @cached_with_graph
    def loss_scale(self) -> Tensor:
        """The upper quartile [b, 1] of the known losses less the best: a scale for gains."""
        return (self.loss.quantile(0.75, -1, True) - self.best).abs()

    def at(self, x: Tensor) -> Candidates:
        """`x` [b, m, d], with what is believed there."""
        return Candidates(x, self.model.moments(x), self.scene)

    def draw(self, stream: Stream) -> Callable[[Tensor], Tensor]:
        """A loss function drawn from the samples' posterior, which maps [b, m, d] to [b, m]."""
        path = self.scene.marginal.paths(self.candidates(4, 64).flatten(1, 2), stream)
        return lambda x: self.scene.goal.loss(path(x)[0])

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
        spent = self.scene.spent
        taken = torch.cat([spent, self.known[:, spent.shape[-2] :]], -2)
        new = nearest_distance(x, taken) > LEAST_GAP
        if not self.waiting:
            return new
        gap = nearest_distance(x, self.known[:, n:])
        # The room may be small: because of a long queue, or because cheap constraints leave little.
        room = (0.25 * gap.amax(-1, keepdim=True)).clamp_max(0.25 * self.waiting ** (-1 / dim))
        return new & (gap > room.clamp_max(BATCH_GAP if self.room is None else self.room))


def _smoothed_loss(scene: Scene, x: Tensor, feasible: Tensor) -> Tensor:
    """The loss [b, n] at the samples `x`, free of noise.

    A window predicts only the best. The others keep their results, but stay behind those.
    """

    def predicted(x: Tensor) -> Tensor:
        return scene.goal.loss(scene.rules.target.of(scene.model.in_cube.predict_mean(x)))

    if scene.rules.objective:
        return scene.goal.loss(scene.rules.objective(x))
    if not scene.windowed or x.shape[-2] <= _SMOOTHED:
        return predicted(x)
    told = scene.goal.loss(scene.y)
    told = told.where(told.isfinite(), told.nan_to_num(-torch.inf).amax(-1, keepdim=True))
    rows = (told + 2 * scene.y_range * ~feasible).topk(_SMOOTHED, largest=False).indices
    loss = predicted(take_rows(x, rows))
    return told.maximum(loss.amax(-1, keepdim=True)).scatter(-1, rows, loss)
