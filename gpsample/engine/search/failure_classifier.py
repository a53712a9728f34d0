"""Where runs are expected to fail: by crashing, or by an output that says only pass or fail."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gpsample.engine.data.observed import Observed
from gpsample.engine.data.rules import Rules
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.search.verdicts import Verdicts, shows_border
from gpsample_kernels import nearest_distance

_CAUTION = 0.5  # stds of the classifier, so that a run passes with a probability of 69%


@dataclass(frozen=True, eq=False)
class FailureClassifier:
    """The runs that failed, and the border between them and the others if there is one.

    Attributes:
        flags: [k, b, 1], true for the pass-or-fail outputs whose constraint the border replaces.
        bordered: [b, 1], true where the `classifier` tells failures apart better than chance.
    """

    observed: Observed
    failed: Tensor  # [b, n], either way, but for the accidents
    classifier: Classifier
    bordered: Tensor
    flags: Tensor

    @classmethod
    def among(
        cls, observed: Observed, rules: Rules, verdicts: Verdicts | None, with_flags: bool
    ) -> "FailureClassifier | None":
        """Those of the runs, or None if none failed. Without flags it has the model of crashes."""
        flags, flagged = _flags(observed, rules)
        failed = flagged & with_flags
        has_flagged = bool(failed.any())
        used = torch.ones_like(failed)
        if verdicts is not None:
            failed = failed | verdicts.crashed
            used = verdicts.used
        if has_flagged:
            classifier = Classifier.fit(observed.x, failed, used=used)
        elif verdicts is not None and verdicts.model is not None:
            classifier = verdicts.model.classifier
        else:
            return None
        bordered = shows_border(classifier, failed, used)[:, None]
        return cls(observed, failed, classifier, bordered, flags & bordered & with_flags)

    def failure_excess(self, x: Tensor) -> Tensor:
        """[b, m], positive where a run at `x` [b, m, d] is too likely to fail.

        Without a border it is d_success − 2^(−1/d)·d_crash, in distances to the nearest run of each
        kind. So the share of the space that a stray crash takes shrinks as successes come near it.
        """
        success = nearest_distance(x, self.observed.x, ~self.observed.failed)
        crash = nearest_distance(x, self.observed.x, self.observed.failed & self.failed)
        known = success.isfinite() & crash.isfinite()
        stray = (success - crash * 0.5 ** (1 / x.shape[-1])).where(known, -1)
        mean, std = self.classifier.moments(x)
        return (_CAUTION * std - mean).where(self.bordered, stray)


def _flags(observed: Observed, rules: Rules) -> tuple[Tensor, Tensor]:
    """The outputs [k, b, 1] with one value that obeys and one that does not; and the runs [b, n].

    Those are the runs in which such an output broke its constraint.
    """
    y, (low, high) = observed.outputs, rules.modelled.ends
    least, most = y.nan_to_num(torch.inf).amin(-1, True), y.nan_to_num(-torch.inf).amax(-1, True)
    broke = (y < low) | (y > high)
    flags = ((y == least) | (y == most) | y.isnan()).all(-1, True) & broke.any(-1, True)
    flags &= (y.isfinite() & ~broke).any(-1, True) & (y.isfinite().sum(-1, True) > 3)
    flags[[*rules.outputs.goal_rows]] = False
    return flags, (flags & broke).any(0)
