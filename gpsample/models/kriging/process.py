"""The Gaussian process inside a model, which knows nothing of warps, spaces or devices."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from gpsample.models.kriging.kernels import Family
from gpsample.models.kriging.repeats import Noise
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.system import System
from gpsample.models.surrogate import Prediction
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.threads import threads_for


@dataclass(frozen=True, eq=False)
class Process(ABC):
    """The posterior of the latent outputs, at points [..., m, d] that have been checked.

    `KrigingModel` documents the fields.
    """

    family: Family
    theta: Tensor
    nugget: Tensor
    jitter: Tensor
    samples: Samples
    variance: Tensor
    spread: Tensor

    @abstractmethod
    def moments(self, x: Tensor) -> Prediction:
        """The mean and std [..., m], in one piece."""

    @abstractmethod
    def predict(self, x: Tensor) -> Prediction:
        """The same for any number of points."""

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor:
        """The mean [..., m] alone, for any number of points."""

    @abstractmethod
    def covariance(self, x: Tensor, other: Tensor) -> Tensor:
        """The covariance [..., m, k] between `x` and `other`."""

    @abstractmethod
    def covariance_with(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """The same as a function of `x` alone, for inner loops."""

    @abstractmethod
    def leave_one_out(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """The standardised errors [..., m] of these `designs`, and their noisy variance over σ²."""

    @cached_property
    def system(self) -> System:
        """The samples as the likelihood sees them."""
        return self.samples.system()

    @property
    def size(self) -> Tensor:
        """The size [...] of the kernel's values."""
        return self.family.size(self.samples.x, self.theta)

    def diagonal(self, noise: Noise) -> Tensor:
        """What new results with this `noise` add to the correlation matrix's diagonal [..., m]."""
        unit = (self.variance.sqrt() * self.samples.scale[..., 0])[..., None].square()
        return noise.variance(self.nugget[..., None], unit) + self.jitter[..., None]

    def in_chunks(
        self,
        function: Callable[[Tensor], tuple[Tensor, ...]],
        x: Tensor,
        numbers: int,
        at_least: int = 1,
    ) -> tuple[Tensor, ...]:
        """The results [..., m] of `function`, which needs so many `numbers` for each of `x`."""
        batch = self.samples.y.shape[:-1]
        # Dimensions that the model lacks become more rows, or each would get a copy of its factor.
        extra = max(0, x.ndim - 2 - len(batch))
        ahead, behind = list(range(extra)), list(range(-1 - extra, -1))
        folded = x.movedim(ahead, [axis - 1 for axis in behind]).flatten(-2 - extra, -2)
        entries = common_shape(folded.shape[:-2], batch).numel()
        rows = chunk_rows(entries * numbers, x.device, at_least=min(numbers, at_least))
        width = numbers + x.shape[-1]
        with threads_for(entries * width * min(width, folded.shape[-2])):
            results = map_rows(function, folded, rows)
        shape = (*x.shape[:extra], x.shape[-2])
        return tuple(result.unflatten(-1, shape).movedim(behind, ahead) for result in results)
