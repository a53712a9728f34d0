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
_FEWEST_RESULTS = 4  # of an output, before its having only two values marks it as a flag


@dataclass(frozen=True, eq=False)
class FailureClassifier:
    """The runs that failed, and the border between them and the others if there is one.

    Attributes:
        failed: [b, n], true for the runs that crashed by no accident, or failed by a flag.
        flags: [k, b, 1], true for the pass-or-fail outputs whose constraint the border replaces.
        bordered: [b, 1], true where the `classifier` tells failures apart better than chance.
    """

    observed: Observed
    failed: Tensor
    classifier: Classifier
    bordered: Tensor
    flags: Tensor

    @classmethod
    def among(
        cls, observed: Observed, rules: Rules, verdicts: Verdicts | None, with_flags: bool
    ) -> "FailureClassifier | None":
        """Return the classifier of these runs, or None if none failed.

        A pass-or-fail output counts only `with_flags`. If none does, the classifier is the one that
        the `verdicts` have of the crashes.
        """
        flags, flagged = _pass_fail_outputs(observed, rules)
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
        return cls(
            observed=observed,
            failed=failed,
            classifier=classifier,
            bordered=bordered,
            flags=flags & bordered & with_flags,
        )

    def failure_excess(self, x: Tensor) -> Tensor:
        """Return [b, m], positive where a run at `x` [b, m, d] is too likely to fail.

        Without a border it is d_success − 2^(−1/d)·d_crash, in distances to the nearest run of each
        kind. So the share of the space that a stray crash takes shrinks as successes come near it.
        """
        to_success = nearest_distance(x, self.observed.x, ~self.observed.failed)
        to_crash = nearest_distance(x, self.observed.x, self.observed.failed & self.failed)
        has_both = to_success.isfinite() & to_crash.isfinite()
        by_distance = (to_success - to_crash * 0.5 ** (1 / x.shape[-1])).where(has_both, -1)
        mean, std = self.classifier.moments(x)
        return (_CAUTION * std - mean).where(self.bordered, by_distance)


def _pass_fail_outputs(observed: Observed, rules: Rules) -> tuple[Tensor, Tensor]:
    """Which outputs [k, b, 1] say only pass or fail, and in which runs [b, n] one said fail.

    Such an output has two values: one that obeys its constraint, and one that does not.
    """
    y = observed.outputs
    low, high = rules.modelled.ends
    least = y.nan_to_num(torch.inf).amin(-1, keepdim=True)
    most = y.nan_to_num(-torch.inf).amax(-1, keepdim=True)
    has_two_values = ((y == least) | (y == most) | y.isnan()).all(-1, keepdim=True)
    fails = (y < low) | (y > high)
    passes = y.isfinite() & ~fails
    flags = has_two_values & fails.any(-1, keepdim=True) & passes.any(-1, keepdim=True)
    flags &= y.isfinite().sum(-1, keepdim=True) >= _FEWEST_RESULTS
    flags[rules.outputs.goal_rows] = False
    return flags, (flags & fails).any(0)
