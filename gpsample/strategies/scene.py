"""What a strategy sees, and what it must do.

The letters are b seeds, k outputs, n samples, p pending points and d inputs of the unit cube.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample.constraints import Rules
from gpsample.criteria import log_gpoi
from gpsample.goals import Goal
from gpsample.models.surrogate import Model, Prediction
from gpsample.strategies.allowed import Allowed
from gpsample_kernels.distances import nearest_distance
from gpsample_kernels.streams import Stream


class Observed(NamedTuple):
    """The finished samples of b seeds, the failed ones too."""

    x: Tensor  # [b, n, d]
    outputs: Tensor  # [k, b, n]: the goal's, then the constrained ones; NaN where the run failed
    feasible: Tensor  # [b, n]: true where the run succeeded and obeys every constraint

    @classmethod
    def of(cls, x: Tensor, outputs: Tensor, rules: Rules) -> "Observed":
        """From `x` in its own units, and the simulator's `outputs`."""
        if rules.objective is not None:
            outputs = torch.cat([rules.objective.at(x)[None], outputs[1:]])
        outputs = outputs.where(outputs.isfinite().all(0), torch.nan)
        within = (rules.modelled.excess(outputs[1:]) <= 0).all(-1) & outputs[0].isfinite()
        return cls(rules.space.to_unit(x), outputs, within & rules.obeyed(x))

    @property
    def counted(self) -> Tensor:
        """The goal's output [b, n], with NaN for the infeasible samples unless all are."""
        return self.outputs[0].where(self.feasible | ~self.feasible.any(-1, True), torch.nan)


@dataclass(frozen=True, eq=False)
class Scene:
    """One step of b independent studies.

    Attributes:
        iteration: How many points the strategy has proposed before.
        memory: Tensors [b, ...] that the strategy may change, and gets back at the next step.
    """

    goal: Goal
    observed: Observed
    pending: Tensor  # [b, p, d]
    allowed: Allowed
    stream: Stream  # [b]: this step's own random numbers
    fit: Callable[[], Model]
    iteration: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)

    @property
    def rules(self) -> Rules:
        """The constraints."""
        return self.allowed.rules

    @cached_property
    def model(self) -> Model:
        """The surrogates of the outputs, of batch shape [k, b]. They are fitted on first use."""
        return self.fit()

    @cached_property
    def taken(self) -> Tensor:
        """The samples and the pending points [b, n + p, d], which must not be proposed again."""
        return torch.cat([self.observed.x, self.pending], -2)

    @cached_property
    def failed(self) -> Tensor | None:
        """[b, n], true where the run failed; None if none did."""
        failed = self.observed.outputs[0].isnan()
        return failed if failed.any() else None

    @cached_property
    def spread(self) -> Tensor:
        """The range [b, 1] of the goal's output: a scale for what counts as small."""
        y = self.observed.outputs[0]
        high, low = y.nan_to_num(-torch.inf).amax(-1, True), y.nan_to_num(torch.inf).amin(-1, True)
        return (high - low).clamp_min(0)

    def candidates(self, count: int) -> Tensor:
        """`count` random points [b, count, d] that obey the cheap constraints."""
        return self.allowed.sample(count, self.stream.fork("candidates"))

    def log_feasible(self, outputs: Prediction) -> Tensor:
        """log P [b, m] that the predicted `outputs` [k, b, m] obey their limits."""
        if not self.rules.modelled:
            return torch.zeros_like(outputs.mean[0])
        limits = outputs.mean.new_tensor([*self.rules.modelled.intervals.values()])
        return log_gpoi(outputs.mean[1:], outputs.std[1:], *limits.T[..., None, None]).sum(0)

    def danger(self, x: Tensor) -> Tensor:
        """[b, m], positive where a run at `x` [b, m, d] is expected to fail.

        That is unless the ball out to the nearest success has under half the volume of the ball out
        to the nearest failure. A stray failure's share of the space shrinks as successes near it.
        """
        if self.failed is None:
            return torch.full_like(x[..., 0], -1)
        success = nearest_distance(x, self.observed.x, ~self.failed)
        failure = nearest_distance(x, self.observed.x, self.failed)
        known = success.isfinite() & failure.isfinite()
        return (success - failure * 0.5 ** (1 / x.shape[-1])).where(known, -1)


class Strategy(ABC):
    """A rule for choosing the next batch. It holds settings only, so studies can share one."""

    serves: ClassVar[type] = Goal

    @abstractmethod
    def propose(self, scene: Scene, count: int) -> Tensor:
        """`count` new points [b, count, d] of the unit cube."""
