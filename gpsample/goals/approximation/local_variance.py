"""The default for learning a whole function: `imse`, with the variance corrected place by place.

Kriging takes a function to be equally rough everywhere, so its variance depends on where the
samples are and not on what they show. Nearby leave-one-out errors tell where it is too small.
"""

from dataclasses import dataclass

from torch import Tensor

from gpsample.engine.search.believer import Believer
from gpsample.engine.search.strategy import Ablatable
from gpsample.goals.approximation.imse import Imse
from gpsample_kernels.distances import squared_distances, take_rows

_FLOOR = 0.15  # added to the surprise, which averages 1, to keep quiet places in play


@dataclass(frozen=True)
class LocalVariance(Imse, Ablatable):
    """Reduce the integrated variance, scaled by how surprising the samples nearby were."""

    optional = ("weights",)
    flexible = True

    def doubt(self, believer: Believer, x: Tensor) -> Tensor:
        """The variance, times the square of the nearby errors over their predicted size."""
        if self.without == "weights":
            return super().doubt(believer, x)
        scene, (rows, (error, std)) = believer.scene, believer.scene.checked
        expected = std.hypot(scene.model.noise_std[..., None])
        surprise = scene.squares(error * (scene.ranges / expected).where(std > 0, 1)).sqrt()
        usable = scene.y.isfinite().gather(-1, rows)
        surprise = (surprise * usable.sum(-1, True) / surprise.sum(-1, True)).nan_to_num(1)

        samples = take_rows(scene.observed.x, rows)
        squared = squared_distances(x * scene.relevance, samples * scene.relevance)
        nearness = -min(2 + x.shape[-1] / 2, 8) * squared.clamp_min(1e-12).log()
        nearby = nearness.where(usable[:, None], -1e3).softmax(-1) @ surprise[..., None]
        return super().doubt(believer, x) * (nearby[..., 0] + _FLOOR).square()
