"""The chance that a run at one point crashes, by the formulas of `CrashModel`."""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from gpsample.core import map_tensors
from gpsample.engine.gp.crashes import SAME_POINT, CrashModel
from gpsample.io.export.graph import Node, squared_distances, where
from gpsample.io.export.predictor.classifier import Latent


@dataclass(frozen=True, eq=False)
class Crash:
    """What the `model` of one seed, some of whose runs crashed, says at `x` [1, a] of the cube."""

    model: CrashModel
    x: Node

    @property
    def probability(self) -> Node:
        """The chance [1, 1] of a crash."""
        return self._unless_run(self._latent.chance_negative)

    @property
    def expected(self) -> Node:
        """[1, 1], true where that is above a half. It costs n numbers, and not n²."""
        return self._unless_run(self._latent.mean < 0)

    @cached_property
    def _latent(self) -> Latent:
        return Latent(map_tensors(lambda field: field[0], self.model.classifier), self.x)

    def _unless_run(self, predicted: Node) -> Node:
        """Return 1 at a run that crashed, 0 at one that did not, and elsewhere the `predicted`."""
        crashed = self.model.crashed[0]
        unless_succeeded = where(self._is_at(~crashed), 0, predicted)
        return where(self._is_at(crashed), 1, unless_succeeded)

    def _is_at(self, runs: Tensor) -> Node:
        """Return [1, 1], true if the point is one of those that the mask `runs` [n] selects."""
        nearest = squared_distances(self.x, self.model.x[0, runs]).reduce("amin")
        return nearest < SAME_POINT**2
