"""The default for learning a whole function: `imse`, with the variance corrected place by place.

Kriging takes a function to be equally rough everywhere, so its variance depends on where the
samples are and not on what they show. Nearby leave-one-out errors tell where it is too small.
"""

from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.search.believer import Believer
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.approximation.imse import Imse
from gpsample_kernels.distances import squared_distances, take_rows

_FLOOR = 0.15  # added to the relative error, which averages 1, to keep quiet places in play


@dataclass(frozen=True)
class LocalVariance(Imse, Ablatable):
    """Reduce the integrated variance, scaled by how surprising the samples nearby were."""

    optional = ("weights",)
    flexible = True

    def expected_error(self, believer: Believer, x: Tensor) -> Tensor:
        """Return the variance [g, b, m], times the square of the relative errors nearby."""
        variance = super().expected_error(believer, x)
        if self.without == "weights":
            return variance
        return variance * (_relative_error_near(believer.scene, x) + _FLOOR).square()


def _relative_error_near(scene: Scene, x: Tensor) -> Tensor:
    """The leave-one-out errors over their predicted size [g, b, m], near `x` [b, m, d].

    They are scaled to average 1, and interpolated with weights that are a power of the distance.
    """
    rows, (error, std) = scene.checked
    predicted_size = std.hypot(scene.model.noise_std[..., None])
    relative = scene.squares(error * (scene.ranges / predicted_size).where(std > 0, 1)).sqrt()
    usable = scene.y.isfinite().gather(-1, rows)
    count = usable.sum(-1, keepdim=True)
    relative = (relative * count / relative.sum(-1, keepdim=True)).nan_to_num(1)

    samples = take_rows(scene.observed.x, rows)
    squared = squared_distances(x * scene.relevance, samples * scene.relevance)
    power = min(2 + x.shape[-1] / 2, 8)
    log_weights = -power * squared.clamp_min(1e-12).log()
    weights = log_weights.where(usable[:, None], -1e3).softmax(-1)
    return (weights @ relative[..., None])[..., 0]
