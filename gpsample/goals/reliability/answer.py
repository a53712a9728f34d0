"""The answers where inputs scatter: a probability of failure, a yield, and a robust optimum."""

import math
from dataclasses import replace

from gpsample.goals.reliability.estimates.propagation import Propagation
from gpsample.goals.reliability.estimates.reliability import Estimate, chance_in_words, is_rough
from gpsample.goals.reliability.scatter_answer import ScatterAnswer
from gpsample.io.page.blocks import Section
from gpsample.space.scatter.quantities import over_scatter
from gpsample.study.analysis.answer import Marks
from gpsample.study.analysis.results import Recommendation

_ROUGH_OBJECTIVE = 0.2  # of the results' range: the width of an interval that says too little
_LARGEST_BETA = 6.7  # that is stated; its probability is 1e-11
_STDS_IN_INTERVAL = 4  # about, in one of 95%


class ReliabilityAnswer(ScatterAnswer):
    """The probability of failure, and its causes."""

    def question(self) -> str:
        return f"find the probability of failure in {', '.join(self.assessment.results.bounds)}"

    def _sentences(self, with_design: bool) -> list[str]:
        failure = self.robustness.reliability()
        if failure.is_rough:
            ending = ". The runs are too few to say more."
        elif abs(failure.beta) < _LARGEST_BETA:
            ending = f", so β = {failure.beta:.3g}."
        else:
            ending = "."
        first = f"The probability of failure is {chance_in_words(failure.estimate)}{ending}"
        return [first, *self._on_causes(failure, with_design)]


class YieldAnswer(ScatterAnswer):
    """The design with the highest yield. What it promises is the low end of that one's interval."""

    def question(self) -> str:
        return f"maximise the yield of {', '.join(self.assessment.results.bounds)}"

    def recommendation(self) -> Recommendation:
        design = self._predicted_at_design()
        failure = self.robustness.reliability()
        std = (failure.high - failure.low) / _STDS_IN_INTERVAL
        return replace(design, y=1 - failure.high, std=std)

    def _sentences(self, with_design: bool) -> list[str]:
        failure = self.robustness.reliability()
        first = f"The yield is {_yield_in_words(failure.estimate)}{self._at_nominal(with_design)}."
        return [first, *self._on_causes(failure, with_design)]


class MarginAnswer(YieldAnswer):
    """The design in a region that has the most margin against the scatter."""

    def question(self) -> str:
        return f"{self.without_scatter.question()}, with the most margin"

    def marks(self) -> Marks:
        return self.without_scatter.marks()


class RobustAnswer(ScatterAnswer):
    """The design with the best statistic, of those that surely keep to their probabilities."""

    def question(self) -> str:
        verb = "minimise" if self.study.goal.senses == (1,) else "maximise"
        return f"{verb} {self._statistic_name}"

    def recommendation(self) -> Recommendation | None:
        if not self.robustness.recommended.is_feasible:
            return None
        value, low, high = self.robustness.objective
        return replace(self._predicted_at_design(), y=value, std=(high - low) / _STDS_IN_INTERVAL)

    def doubts(self) -> list[str]:
        failure = self._failure
        if failure is None:
            return []
        lines = []
        if self._unproven:
            names = " and ".join(self._unproven)
            lines.append(
                f"The runs are too few to show that the limit on {names} is kept to; run more."
            )
        return lines + failure.caveats

    def _sentences(self, with_design: bool) -> list[str]:
        on_design = self._on_design(with_design)
        if self._unproven:
            return [*self._on_limits(), on_design]
        return [on_design, *self._on_limits()]

    def _on_design(self, with_design: bool) -> str:
        robustness = self.robustness
        if not robustness.recommended.is_feasible:
            opening = "No design is sure to keep to the constraints. Nearest"
        elif self._unproven:
            opening = "Best so far, but not yet shown to be safe"
        else:
            opening = "Recommended"
        objective = robustness.objective
        y_range = robustness.states.scene.unwarped().y_range.item()
        is_wide = objective.high - objective.low > _ROUGH_OBJECTIVE * y_range
        value = self._with_interval(self.study.output, objective, is_rough=is_wide)
        return f"{opening}: {self._statistic_name} is {value}{self._at_nominal(with_design)}."

    def _on_limits(self) -> list[str]:
        """How often the design fails: in all, if there are several ways, and then by limit."""
        failure = self._failure
        if failure is None:
            return []
        lines = []
        if len(failure.by_constraint) > 1:
            lines.append(f"The probability of any failure is {chance_in_words(failure.estimate)}.")
        results = self.assessment.results
        required = results.rules.chances
        for name, chance in failure.by_constraint.items():
            if name not in results.bounds:
                continue
            if name in required:
                allowance = f"{1 - required[name]:.3g} is allowed"
            else:
                allowance = "it states no probability, so only its nominal value is kept to"
            size = _after_noun(chance_in_words(chance))
            lines.append(f"The limit on {name} is broken with a probability {size}; {allowance}.")
        return lines

    @property
    def _unproven(self) -> list[str]:
        """The limits whose probability is known only roughly, and may be more than is allowed."""
        failure = self._failure
        if failure is None:
            return []
        required = self.assessment.results.rules.chances
        names = []
        for name, chance in failure.by_constraint.items():
            if name not in required or not is_rough(chance):
                continue
            if chance.low < 1 - required[name] < chance.high:
                names.append(name)
        return names

    @property
    def _statistic_name(self) -> str:
        """The goal's statistic of its output, in words."""
        return over_scatter(self.assessment.results.rules.target).statistic.of(self.study.output)


class PropagationAnswer(ScatterAnswer):
    """The model's accuracy; and if there is only one design, the outputs' distributions."""

    def question(self) -> str:
        return self.without_scatter.question()

    def report(self, answer: Section, progress: Section) -> list[Section]:
        self.without_scatter.report(answer, progress)
        return super().report(answer, progress)

    def _sentences(self, with_design: bool) -> list[str]:
        return [self._on_moments(self.study.propagation(name)) for name in self._outputs]

    def _on_moments(self, spread: Propagation) -> str:
        mean = self._with_interval(spread.name, spread.mean, spread.is_rough(spread.mean))
        std = self._with_interval(spread.name, spread.std, spread.is_rough(spread.std))
        return f"{spread.name} has a mean {_after_noun(mean)} and a std {_after_noun(std)}."


def _after_noun(words: str) -> str:
    """A figure in `words` as it follows a noun: "of 3 (2 to 4)", but "between 2 and 4"."""
    if words.startswith("unknown"):
        return f"that is {words}"
    return words if words.startswith("between") else f"of {words}"


def _yield_in_words(failure: Estimate) -> str:
    """The yield that goes with a probability of `failure`; only its interval, if that is rough."""

    def percent(chance: float, resolution: float) -> str:
        """1 − `chance`, with decimals enough to show a probability as small as `resolution`."""
        decimals = max(1, -math.floor(math.log10(resolution)) - 1)
        return f"{1 - chance:.{decimals}%}"

    value, low, high = failure
    if not is_rough(failure):
        return f"{percent(value, value)} ({percent(high, value)} to {percent(low, value)})"
    if low < high / 1000:
        return f"at least {percent(high, high)}"
    return f"between {percent(high, high)} and {percent(low, low)}"
