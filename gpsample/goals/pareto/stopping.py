"""Ending a run once the Pareto front no longer grows."""

from dataclasses import dataclass

from gpsample.core import Count, NonNegative
from gpsample.goals.pareto.analysis import TradeOff
from gpsample.goals.pareto.goal import Pareto
from gpsample.study.running.stopping import Rule
from gpsample.study.study import Study


@dataclass(frozen=True)
class SmallHypervolumeGain(Rule):
    """Stop once the last `count` proposals have added under `share` of the front's hypervolume."""

    share: NonNegative = 1e-3
    count: Count = 10
    serves = Pareto

    def check(self, study: Study, seconds: float) -> str:
        if study._results.proposed < self.count:
            return ""
        front = TradeOff.of(study._assessment).samples
        reference = front.reference()
        before = front.hypervolume(reference, len(study) - self.count)
        now = front.hypervolume(reference)
        if now - before >= self.share * now:
            return ""
        return f"hypervolume: the last {self.count} samples added {1 - before / now:.2g} of it"
