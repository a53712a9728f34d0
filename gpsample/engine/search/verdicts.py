"""Which crashes say something of their inputs, and which may be accidents.

The letters are b seeds, n runs and d inputs of the unit cube.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from gpsample.engine.data.observed import Observed
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.crashes import SAME_POINT, CrashModel
from gpsample_kernels import nearest_distance
from gpsample_kernels.distances import is_repeat

_EVIDENT = 1.0  # in log-likelihood
_FORESEEN = 0.15  # the least chance that the other runs give a crash which their border explains


@dataclass(frozen=True, eq=False)
class Verdicts:
    """What to make of each failed run.

    Attributes:
        accidents: [b, n], the failed runs that a success at the same point has voided.
        crashed: [b, n], the other failed runs.
        confirmed: [b, n], those of them that happened twice, or cannot have been an accident.
        used: [b, n], the runs to learn from: no accident, and one of the crashes at each point.
    """

    x: Tensor  # [b, n, d]
    accidents: Tensor
    crashed: Tensor
    confirmed: Tensor
    used: Tensor

    @classmethod
    def of(cls, observed: Observed) -> "Verdicts":
        """Return the verdicts on these runs.

        With a fidelity, a success voids a failure only at the same level, or from the last level.
        """
        x = observed.x
        failed = observed.failed
        place = x if observed.task is None else torch.cat([x, observed.task[..., None].to(x)], -1)
        accidents = failed & (nearest_distance(place, place, ~failed) < SAME_POINT)
        if observed.task is not None:
            at_last_level = ~failed & (observed.task == observed.tasks - 1)
            accidents |= failed & (nearest_distance(x, x, at_last_level) < SAME_POINT)
        crashed = failed & ~accidents

        keys = torch.cat([(place / SAME_POINT).round(), crashed[..., None].to(x)], -1)
        follows_twin = crashed & is_repeat(keys)
        precedes_twin = crashed & is_repeat(keys.flip(-2)).flip(-1)
        confirmed = follows_twin | precedes_twin
        if observed.confirmed is not None:
            confirmed |= crashed & observed.confirmed
        return cls(x, accidents, crashed, confirmed, used=~(accidents | follows_twin))

    @cached_property
    def model(self) -> CrashModel | None:
        """The model of the runs that `crashed`; None if none did."""
        if not self.crashed.any():
            return None
        with torch.inference_mode(False), torch.no_grad():  # a later climb differentiates it
            classifier = Classifier.fit(self.x, self.crashed, pardon=1, used=self.used)
        return CrashModel(classifier, self.x, self.crashed)

    @cached_property
    def possible_accidents(self) -> Tensor:
        """[b, n], the crashes that may be accidents: neither confirmed, nor explained by a border.

        There is a border if several crashes show one, or if some have repeated and none was an
        accident.
        """
        if self.model is None:
            return self.crashed
        classifier = self.model.classifier
        repeatable = self.confirmed.any(-1) & ~self.accidents.any(-1)
        several = self.crashed.sum(-1) > 1
        bordered = (several & shows_border(classifier, self.crashed, self.used)) | repeatable
        explained = bordered[:, None] & (ndtr(-classifier.left_out) > _FORESEEN)
        return self.crashed & ~(self.confirmed | explained)

    @cached_property
    def without_unconfirmed(self) -> "Verdicts":
        """The verdicts, were every `possible_accidents` crash never run."""
        if not self.possible_accidents.any():
            return self
        return Verdicts(
            x=self.x,
            accidents=self.accidents,
            crashed=self.crashed & ~self.possible_accidents,
            confirmed=self.confirmed,
            used=self.used & ~self.possible_accidents,
        )


def shows_border(classifier: Classifier, failed: Tensor, used: Tensor) -> Tensor:
    """Return [b], whether the `classifier` predicts the `used` runs better than a biased coin.

    It may do so for all of them, or for all but the most surprising, which may be an accident.
    """
    left_out = classifier.left_out
    log_chance = log_ndtr(left_out.where(~failed, -left_out)).where(used, 0)
    without_worst = used.scatter(-1, log_chance.argmin(-1, keepdim=True), False)
    runs = torch.stack([used, without_worst])
    counts = torch.stack([runs & failed, runs & ~failed]).sum(-1).to(left_out)
    coin = counts.xlogy(counts / (counts.sum(0) + 1)).sum(0)  # by Laplace's rule of succession
    evidence = log_chance.where(runs, 0).sum(-1) - coin
    return ((evidence > _EVIDENT) & (counts > 0).all(0)).any(0)
