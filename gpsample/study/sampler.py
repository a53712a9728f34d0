"""The engine of a study: samples → model → strategy → points, for many seeds in lockstep."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from gpsample.arrays import autograd_allowed
from gpsample.goals import Goal
from gpsample.models.fitted import KrigingModel
from gpsample.models.kriging import Kriging
from gpsample.strategies.ranking import Fill
from gpsample.strategies.scene import Scene, Strategy
from gpsample_kernels.streams import Stream


class Observed(NamedTuple):
    """The finished samples of b seeds."""

    x: Tensor  # [b, n, d] in the unit cube
    outputs: Tensor  # [k, b, n]: the goal's output first; NaN where the simulator failed


@dataclass(eq=False)
class Sampler:
    """Proposes points for the seeds of `stream` [b]. The caller keeps the samples.

    Args:
        refit: Hyperparameters are searched for in every `refit`-th model, starting from the last.
    """

    goal: Goal
    strategy: Strategy
    surrogate: Kriging
    refit: int
    stream: Stream
    steps: int = field(default=0, init=False)
    _fits: int = field(default=0, init=False)
    _used: KrigingModel | None = field(default=None, init=False)
    _latest: tuple[Observed, KrigingModel] | None = field(default=None, init=False)

    def propose(self, observed: Observed, pending: Tensor, count: int, fill: bool) -> Tensor:
        """`count` new points [b, count, d]. With `fill`, they only fill the space."""

        def fit() -> KrigingModel:
            model = self.model(observed)
            self._fits += model is not self._used
            self._used = model
            return model

        scene = Scene(self.goal, *observed, pending, self.stream.fork(self.steps), fit)
        too_few = observed.x.shape[-2] < max(2, self.surrogate.fewest_samples(pending.shape[-1]))
        with autograd_allowed():
            points = (Fill() if fill or too_few else self.strategy).propose(scene, count)
        self.steps += 1
        return points

    def model(self, observed: Observed) -> KrigingModel:
        """The models [k, b] of `observed`. Looking at them never changes a later proposal."""
        if self._latest is None or self._latest[0] is not observed:
            x, outputs = observed
            usable = outputs.isfinite()
            # A seed with too few results gets a flat model, which makes strategies fill the space.
            starved = usable.sum(-1, keepdim=True) < self.surrogate.fewest_samples(x.shape[-1])
            model = self.surrogate.fit(
                x,
                outputs.where(~starved, 0),
                mask=usable | starved,
                start=self._used,
                optimize=self._fits % self.refit == 0,
                warn=False,
            )
            self._latest = observed, model
        return self._latest[1]
