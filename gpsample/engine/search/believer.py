"""The Kriging believer: while a batch is built, pending points have their predicted outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gpsample.core import Prediction
from gpsample.engine.acquisition.belief import Belief
from gpsample.engine.data.cube import Cube
from gpsample.engine.models.model import Model
from gpsample.engine.search.raw_candidates import PICKS_PER_DRAW, SharedCandidates, draw_candidates
from gpsample.engine.search.scene import Scene
from gpsample_kernels import Stream, nearest_distance, take_rows
from gpsample_kernels.autodiff import cached_with_graph
from gpsample_kernels.repeatable import quantile

LEAST_GAP = 1e-6  # from a sample, in the unit cube
BATCH_GAP = 0.03  # from a pending point, while there is room
_MOST_SMOOTHED = 1000  # samples whose loss a moving window predicts
_LISTED_ROWS = 1024  # of a list of candidates, among which a criterion looks for the minimum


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
    """The `Belief` of a scene, once `picked` points of its `batch` are pending too.

    Attributes:
        model: The models [k, b] of all outputs, conditioned on the pending points.
        batch: How many points this step proposes in all.
        picked: How many of them have been chosen so far.
        room: The gap to keep from the pending points, for all seeds or for each [b, 1].
    """

    scene: Scene
    model: Model
    known: Tensor
    loss: Tensor
    feasible: Tensor
    batch: int = 1
    picked: int = 0
    room: Tensor | float = BATCH_GAP
    _inherited: SharedCandidates | None = None  # from the batch's earlier points

    @classmethod
    def of(cls, scene: Scene, batch: int = 1, room: float = BATCH_GAP) -> "Believer":
        """Return the believer for the first point of a batch of that size."""
        x = scene.observed.x
        feasible = scene.observed.feasible
        judged_at = x
        if scene.stand_ins is not None:
            moved, nearest = scene.stand_ins
            judged_at = nearest.where(moved[..., None], x)
            within = scene.constraints.holds(scene.model.predict_median(judged_at))
            feasible = (within & scene.rules.allows(judged_at)).where(moved, feasible)
        loss = _smoothed_loss(scene, judged_at, feasible)
        believer = cls(
            scene, scene.model, known=x, loss=loss, feasible=feasible, batch=batch, room=room
        )
        return believer.expecting(scene.pending, queued=True)

    def expecting(self, x: Tensor, queued: bool = False) -> "Believer":
        """Return the believer once `x` [b, m, d] is pending too. Nothing is refitted.

        The points are taken to be of the last task, unless they are the scene's own `queued` ones.
        """
        count = x.shape[-2]
        if count == 0:
            return self
        scene = self.scene
        outputs = self.model.in_cube.predict_mean(x)
        loss = scene.goal.loss(scene.rules.target.mean(x, outputs))
        feasible = scene.rules.allows(x)
        if scene.rules.modelled:
            feasible &= scene.constraints.holds(outputs)

        model_inputs = x
        if queued and scene.is_final is not None:
            feasible &= scene.is_final[:, -count:]
            if self.model.tasks > 1:
                model_inputs = scene.tagged_pending
                outputs = self.model.predict_median(model_inputs)
        picked = self.picked if queued else self.picked + count
        shares_candidates = not queued and picked // PICKS_PER_DRAW == self.picked // PICKS_PER_DRAW
        return Believer(
            scene=scene,
            model=self.model.expecting(model_inputs, outputs),
            known=torch.cat([self.known, x], -2),
            loss=torch.cat([self.loss, loss], -1),
            feasible=torch.cat([self.feasible, feasible], -1),
            batch=self.batch,
            picked=picked,
            room=self.room,
            _inherited=self._shared if shares_candidates else None,
        )

    def having(self, picks: Tensor) -> "Believer":
        """Return the believer once all the `picks` [b, m, d] of this batch so far are pending."""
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

    @property
    def shared_stream(self) -> Stream:
        """The random numbers that up to ten points of a batch share, as they share candidates."""
        return self._shared.stream

    @cached_with_graph
    def marginal(self) -> Model:
        """The model [b] of the goal's output, conditioned on the pending points."""
        return self.scene.rules.target.of(self.model)

    @property
    def observed(self) -> "Believer":
        """The belief from the samples alone. A whole batch shares its random numbers."""
        return self._of_samples if self.waiting else self

    @cached_with_graph
    def _of_samples(self) -> "Believer":
        n = self.scene.observed.x.shape[-2]
        return Believer(
            scene=self.scene,
            model=self.scene.model,
            known=self.known[:, :n],
            loss=self.loss[:, :n],
            feasible=self.feasible[:, :n],
        )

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
        """Return random points [b, c, d], with the best in place of any that should fail."""
        scene = self.scene
        if scene.allowed.is_listed:
            x = scene.allowed.sample(_LISTED_ROWS, self.stream.fork("rows"))
        else:
            x = scene.rules.snap(self._few_candidates())
        usable = scene.failure_excess(x) <= 0
        if scene.constraints:
            usable &= scene.constraints.holds(self.model.moments(x).mean)
        return x.where(usable[..., None], self.best_known(1))

    @cached_with_graph
    def loss_scale(self) -> Tensor:
        """The upper quartile [b, 1] of the known losses less the best: a scale for gains."""
        return (quantile(self.loss, 0.75) - self.best).abs()

    def moments(self, x: Tensor) -> Prediction:
        """Return the mean and std [k, b, m] of every modelled output at `x` [b, m, d]."""
        if self.batch == 1:
            return self.model.moments(x)
        return self._shared.moments(self.model, self.known, x)

    def at(self, x: Tensor) -> Candidates:
        """Return the points `x` [b, m, d], with what is believed there."""
        return Candidates(x, self.moments(x), self.scene)

    def draw(self, stream: Stream) -> Callable[[Tensor], Tensor]:
        """Return a loss function drawn from the samples' posterior: from [b, m, d] to [b, m]."""
        path = self.scene.marginal.paths(self.observed._few_candidates(), stream)
        return lambda x: self.scene.goal.loss(path(x)[0])

    def candidates(self, groups: int, size: int, centres: Tensor | None = None) -> Tensor:
        """Return raw candidates [b, groups, size, d]: half at random, and half near `centres`.

        Args:
            centres: Points [b, m, d]; by default the best 5% of the known ones, and then ten points
                of a batch share all but a few of the candidates.
        """
        if centres is not None:
            return draw_candidates(self.scene.allowed, self.stream, groups, size, centres)
        if self._inherited is None:
            return self._shared.drawn(groups, size)
        best = take_rows(self.known, self.ranking.argmin(-1, keepdim=True))
        return self._shared.renewed(groups, size, self.stream, best)

    @property
    def has_peaks(self) -> bool:
        """Whether its `candidates` include the peaks that were kept for the batch's last point."""
        return self._inherited is not None and self._inherited.peaks is not None

    def keep_peaks(self, x: Tensor) -> None:
        """Make the peaks `x` [b, s, d] of the s groups candidates for the batch's next point."""
        self._shared.peaks = x

    def is_new(self, x: Tensor) -> Tensor:
        """Return [b, m], true where `x` repeats no known point and keeps away from the pending."""
        return self.is_untried(x) & self.has_room(x)

    def is_untried(self, x: Tensor) -> Tensor:
        """Return [b, m], true where `x` [b, m, d] repeats no known point."""
        spent = self.scene.spent
        if self.picked:
            spent = torch.cat([spent, self.known[:, spent.shape[-2] :]], -2)
        return nearest_distance(x, spent) > LEAST_GAP

    def has_room(self, x: Tensor) -> Tensor | bool:
        """Return [b, m], true where `x` [b, m, d] keeps away from the pending points."""
        if not self.waiting or (isinstance(self.room, float) and self.room == 0):
            return True
        n, dim = self.scene.observed.x.shape[-2:]
        gap = nearest_distance(x, self.known[:, n:])
        # The room may be small: because of a long queue, or because cheap constraints leave little.
        room = (0.25 * gap.amax(-1, keepdim=True)).clamp_max(0.25 * self.waiting ** (-1 / dim))
        return gap > room.clamp_max(self.room)

    def _few_candidates(self) -> Tensor:
        """256 raw candidates [b, 256, d], in no groups."""
        return self.candidates(groups=4, size=64).flatten(1, 2)

    @cached_property
    def _shared(self) -> SharedCandidates:
        if self._inherited is not None:
            return self._inherited
        return SharedCandidates(self.scene.allowed, self.stream, self.known, self.ranking)


def _smoothed_loss(scene: Scene, x: Tensor, feasible: Tensor) -> Tensor:
    """The loss [b, n] at the samples `x`, free of noise.

    A moving window predicts only the best. The others keep their results, but rank behind those.
    """

    def predicted(x: Tensor) -> Tensor:
        return scene.goal.loss(scene.rules.target.of(scene.model.in_cube.predict_mean(x)))

    if scene.rules.objective:
        return scene.goal.loss(scene.rules.objective(x))
    if not scene.windowed or x.shape[-2] <= _MOST_SMOOTHED:
        return predicted(x)
    measured = scene.goal.loss(scene.y)
    worst = measured.nan_to_num(-torch.inf).amax(-1, keepdim=True)
    measured = measured.where(measured.isfinite(), worst)
    feasible_first = measured + 2 * scene.y_range * ~feasible
    best_rows = feasible_first.topk(_MOST_SMOOTHED, largest=False).indices
    smoothed = predicted(take_rows(x, best_rows))
    return measured.maximum(smoothed.amax(-1, keepdim=True)).scatter(-1, best_rows, smoothed)
