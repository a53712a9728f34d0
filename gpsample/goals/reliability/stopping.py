"""Ending a run once the probability of failure is known well enough."""

from dataclasses import dataclass

from gpsample.core import Count, NonNegative
from gpsample.goals.reliability.goal import ChanceGoal
from gpsample.goals.reliability.robustness import Robustness
from gpsample.study.running.stopping import Rule
from gpsample.study.study import Study

_FEWEST_EARLIER_RESULTS = 3  # for an estimate without the last runs


@dataclass(frozen=True)
class NarrowInterval(Rule):
    """Stop once the 95% interval of the probability of failure lies within `share` of its value.

    A run must have failed or nearly so. The last `count` runs must also have borne the estimate
    out: without them the interval was at most twice as wide, and held today's value.
    """

    share: NonNegative = 0.1
    count: Count = 4
    serves = ChanceGoal

    def check(self, study: Study, seconds: float) -> str:
        if study._results.proposed <= self.count:
            return ""
        if study.y.isfinite().sum() < self.count + _FEWEST_EARLIER_RESULTS:
            return ""

        reliability = study.reliability()
        value, low, high = reliability.estimate
        margin = self.share * value
        if max(high - value, value - low) > margin or not reliability.has_seen_failure:
            return ""

        earlier = Robustness.of(study._assessment).earlier(len(study) - self.count)
        _, earlier_low, earlier_high = earlier.estimate
        if earlier_high - earlier_low > 4 * margin or not earlier_low <= value <= earlier_high:
            return ""
        return f"interval: the probability is known within {self.share:.0%}"
