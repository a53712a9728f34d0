"""The chance that a run crashes. The letters are b seeds, n runs and d inputs of the unit cube."""

from dataclasses import dataclass

from torch import Tensor
from torch.special import ndtr

from gpsample.engine.gp.classifier import Classifier
from gpsample_kernels import nearest_distance

SAME_POINT = 5e-7  # in the unit cube, and less than any proposal's gap from a sample
_SURE = 40.0  # stds, at which the normal distribution function is exactly 0 or 1


@dataclass(frozen=True, eq=False)
class CrashModel:
    """The `classifier` of the runs at `x` [b, n, d], of which some [b, n] have `crashed`.

    At a run next to the border, the classifier's normal approximation still gives the other outcome
    a chance of about 10%. The outcome there is known, and so it takes the classifier's place.
    """

    classifier: Classifier
    x: Tensor
    crashed: Tensor

    def score(self, x: Tensor) -> Tensor:
        """Return z [b, m], where Φ(z) is the chance of success at `x` [b, m, d]."""
        mean, std = self.classifier.moments(x)
        at_crash = nearest_distance(x, self.x, self.crashed) < SAME_POINT
        at_success = nearest_distance(x, self.x, ~self.crashed) < SAME_POINT
        never_crashed = ~self.crashed.any(-1, keepdim=True)
        score = (mean / std).masked_fill(at_success | never_crashed, _SURE)
        return score.masked_fill(at_crash, -_SURE)

    def probability(self, x: Tensor) -> Tensor:
        """Return the chance [b, m] that a run at `x` [b, m, d] crashes."""
        return ndtr(-self.score(x))
