"""The answers where inputs scatter: a probability of failure, a yield, and a robust optimum."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from gpsample.core import CPU, GpsampleError, figure
from gpsample.goals.reliability.estimates.propagation import Propagation
from gpsample.goals.reliability.estimates.reliability import (
    Estimate,
    FailureProbability,
    chance_in_words,
    is_rough,
)
from gpsample.goals.reliability.robustness import Robustness
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.space.scatter.quantities import over_scatter
from gpsample.space.scatter.random_input import RandomInput
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer, Marks, answer_for
from gpsample.study.analysis.failures import where_runs_fail
from gpsample.study.analysis.results import Recommendation

_MOST_DRAWN = 6  # outputs
_ROUGH_SHARE = 0.25  # the width of the interval of a Sobol index whose estimate says too little
_ROUGH_OBJECTIVE = 0.2  # the same for an optimum's statistic, as a share of the results' range


class ScatterAnswer(Answer):
    """One nominal design, and what the scatter does to it. No single run is the answer."""

    @property
    def robustness(self) -> Robustness:
        """What the models say of the scatter of the inputs."""
        return Robustness.of(self.assessment)

    @property
    def without_scatter(self) -> Answer:
        """The answer that the same goal would give if its inputs were exact."""
        kind = answer_for(self.study.goal, scatters=False)
        return kind(self.study, self.assessment, self.for_page)

    def best_row(self) -> None:
        return None

    def anchor(self) -> Recommendation | None:
        return ScatterAnswer.recommendation(self) if self._ready else None

    def status(self) -> list[str]:
        return []

    def recommendation(self) -> Recommendation | None:
        design = self.robustness.recommended[0][0, 0]
        unit = self.assessment.results.rules.space.to_unit(design)
        return replace(self.assessment.predicted_at(unit), x=design.to(CPU))

    def sentences(self, with_design: bool) -> list[str]:
        return self._sentences(with_design) if self._ready else []

    def beside_baseline(self, row: int) -> list[str]:
        if self._failure is None:
            return []
        design = self.assessment.results.sample(row).x.to(self.robustness.recommended[0])
        failure = FailureProbability(self.robustness.states, design[None, None])
        chance = chance_in_words(failure.estimate)
        return [f"Under the scatter, its probability of failure is {chance}."]

    def doubts(self) -> list[str]:
        return [] if (found := self._failure) is None else found.doubts

    def failure_notes(self) -> list[str]:
        """Its `doubts` tell of the failures that may be accidents."""
        return where_runs_fail(self.assessment)

    def grounds(self) -> list[str]:
        words = "The figures are the model's, for the declared scatter, with 95% intervals."
        return [words] * self._ready

    def next_steps(self) -> list[str]:
        if not self._ready:
            return ["Run more, as there are too few results for an answer."]
        steps = ["Run more, to narrow the interval."] * any(
            "run more" in doubt for doubt in self.doubts()
        )
        failure, name = self._failure, next(iter(self._outputs), None)
        name = max(failure.shares, key=failure.shares.__getitem__) if failure else name
        if name in self._outputs:
            cause, share = max(
                self.study.propagation(name).sobol_total.items(), key=lambda pair: pair[1].value
            )
            if share.high - share.low <= _ROUGH_SHARE and not (failure and failure.is_rough):
                part = f"{share.value:.0%} of the variance of {name}"
                steps.append(f"To do better, reduce the scatter of {cause}, the source of {part}.")
        if failure is not None and failure.design_point is not None:
            steps.append(
                "Check the model with a run at the likeliest failure, which should be on a limit."
            )
        return steps + advice.on_bounds(self, self.robustness.recommended[0][0, 0].to(CPU))

    def remarks(self) -> list[str]:
        return [*self.sentences(True), *self.doubts()]

    def tables(self) -> dict[str, Callable[[], Any]]:
        found = {"scatter.csv": self._frame} if self._ready else {}
        return found | (
            {} if self._failure is None else {"reliability.csv": self._failure.to_frame}
        )

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.reliability import pictures  # matplotlib is slow to import

        found: dict[str, Callable[..., Any]] = {}
        if self._outputs:
            found = dict.fromkeys(["right", "brief"], pictures.distribution)
        failure = self._failure
        if failure is None:
            return found
        if failure.is_rough or len(failure.by_constraint) > 1:  # one histogram would mislead
            found["brief"] = pictures.ways_to_fail
        return found | {"progress": pictures.failure_probability}

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.goals.reliability import pictures

        if not self._ready:
            return []
        study, design = self.study, self.robustness.recommended[0][0, 0]
        columns = {"Nominal": study.space.point(design)}
        if (failure := self._failure) is not None:
            answer.tables.append(self._by_constraint(failure))
            if failure.design_point is not None:
                columns["Likeliest failure"] = study.space.point(failure.design_point)
        chooses = self.robustness.scatter.designs is not None
        answer.tables.insert(0 if chooses else len(answer.tables), self.designs(columns))
        drawn = [Picture.of(pictures.distribution, study, name) for name in self._outputs]
        words = "The outputs around that design, by the model. In brackets is each 95% interval."
        return [Section("Scatter", [words], tables=[self._moments()], pictures=drawn)] * bool(drawn)

    def _sentences(self, with_design: bool) -> list[str]:
        raise NotImplementedError

    @property
    def _ready(self) -> bool:
        with contextlib.suppress(GpsampleError):  # too few results, or no design
            return bool(self.robustness.recommended)
        return False

    @property
    def _failure(self) -> FailureProbability | None:
        return (
            self.robustness.reliability() if self._ready and self.robustness.states.names else None
        )

    @property
    def _outputs(self) -> list[str]:
        names = [*self.assessment.results.rules.outputs.names] if self._ready else []
        names = [
            k
            for k in names
            if k not in self.study._results.cheap and not self.assessment.is_curve(k)
        ]
        return names[:_MOST_DRAWN]

    def _where(self, with_design: bool) -> str:
        space, point = (
            self.study.space,
            self.study.space.point(self.robustness.recommended[0][0, 0]),
        )
        chosen = {k: v for k, v in point.items() if not isinstance(space.inputs[k], RandomInput)}
        return f" at the nominal {self.listed(chosen)}" * with_design * bool(chosen)

    def _causes(self, failure: FailureProbability, with_design: bool) -> list[str]:
        shares = sorted(failure.shares.items(), key=lambda pair: -pair[1])
        listed = ", ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.005)
        lines = [f"Shares of the failures: {listed}."] * (len(shares) > 1 and not self.for_page)
        if with_design and (x := failure.design_point) is not None and len(x) <= 12:
            lines.append(f"The likeliest failure is at {self.listed(self.study.space.point(x))}.")
        return lines

    def _by_constraint(self, failure: FailureProbability) -> Listing:
        limits = self.study._results.bounds | (
            self.study.all_limits if self.study.goal.parts else {}
        )
        rows = [
            [
                self.limits(k, *limits[k]) if k in limits else k,
                chance_in_words(own),
                f"{failure.shares[k]:.0%}",
            ]
            for k, own in failure.by_constraint.items()
        ]
        rows[:0] = [["Any", chance_in_words(failure.estimate), ""]] * (len(rows) > 1)
        return Listing(["Constraint", "Probability of breaking it", "Share of the failures"], rows)

    def _moments(self) -> Listing:
        rows = []
        for name in self._outputs:
            found = self.study.propagation(name)
            figures = found.mean, found.std, found.quantile(0.05), found.quantile(0.95)
            leading = sorted(found.sobol_total.items(), key=lambda pair: -pair[1].value)[:4]
            causes = ", ".join(f"{k} {_share(v)}" for k, v in leading if v.value >= 0.01)
            cells = [self._bracketed(name, each, found.is_rough(each)) for each in figures]
            rows.append([name, *cells, causes])
        return Listing(["Output", "Mean", "Std", "5% lie below", "5% above", "Total Sobol"], rows)

    def _bracketed(self, name: str, estimate: Estimate, rough: bool) -> str:
        """A figure of the output `name` with its interval; or if it is `rough`, only the interval.

        Each number goes to about the second digit of the interval's width.
        """
        width = max(estimate.high - estimate.low, 1e-4 * abs(estimate.value))
        value, low, high = (self.with_unit(name, figure(each, width, 3)) for each in estimate)
        return f"between {low} and {high}" if rough else f"{value} ({low} to {high})"

    def _frame(self) -> Any:
        import pandas as pd  # slow to import

        frames = [self.study.propagation(name).to_frame() for name in self._outputs]
        return pd.concat(frames) if frames else pd.DataFrame()


class ReliabilityAnswer(ScatterAnswer):
    """The probability of failure, and its causes."""

    def question(self) -> str:
        return f"find the probability of failure in {', '.join(self.study._results.bounds)}"

    def _sentences(self, with_design: bool) -> list[str]:
        failure = self.robustness.reliability()
        first = f"The probability of failure is {chance_in_words(failure.estimate)}"
        if failure.is_rough:
            first += ". The runs are too few to say more."
        else:
            first += f", so β = {failure.beta:.3g}." if abs(failure.beta) < 6.7 else "."
        return [first, *self._causes(failure, with_design)]


class YieldAnswer(ScatterAnswer):
    """The design with the highest yield. What it promises is the low end of that one's interval."""

    def question(self) -> str:
        return f"maximise the yield of {', '.join(self.study._results.bounds)}"

    def recommendation(self) -> Recommendation:
        own, failure = cast(Recommendation, super().recommendation()), self.robustness.reliability()
        return replace(own, y=1 - failure.high, std=(failure.high - failure.low) / 4)

    def _sentences(self, with_design: bool) -> list[str]:
        failure = self.robustness.reliability()
        first = f"The yield is {_yield(failure.estimate)}{self._where(with_design)}."
        return [first, *self._causes(failure, with_design)]


class MarginAnswer(YieldAnswer):
    """Of a region, the design with the most margin."""

    def question(self) -> str:
        return f"{self.without_scatter.question()}, with the most margin"

    def marks(self) -> Marks:
        return self.without_scatter.marks()


class RobustAnswer(ScatterAnswer):
    """The design with the best statistic, of those that surely keep to their probabilities."""

    def question(self) -> str:
        return f"{'minimise' if self.study.goal.senses == (1,) else 'maximise'} {self._statistic}"

    def recommendation(self) -> Recommendation | None:
        if not self.robustness.recommended[1]:
            return None
        value, low, high = self.robustness.objective
        return replace(
            cast(Recommendation, super().recommendation()), y=value, std=(high - low) / 4
        )

    def doubts(self) -> list[str]:
        found = [] if self._failure is None else self._failure.caveats
        unproven = " and ".join(self._unproven)
        words = f"The runs are too few to show that the limit on {unproven} is kept to; run more."
        return [words] * bool(unproven) + found

    def _sentences(self, with_design: bool) -> list[str]:
        robustness = self.robustness
        if not robustness.recommended[1]:
            lead = "No design is sure to keep to the constraints. Nearest"
        else:
            lead = "Best so far, but not yet shown to be safe" if self._unproven else "Recommended"
        objective = robustness.objective
        spread = robustness.states.scene.unwarped().y_range.item()
        rough = objective.high - objective.low > _ROUGH_OBJECTIVE * spread
        value = f"{self._statistic} is {self._bracketed(self.study.output, objective, rough)}"
        design = [f"{lead}: {value}{self._where(with_design)}."]
        return self._limits() + design if self._unproven else design + self._limits()

    def _limits(self) -> list[str]:
        """How often the design fails: in all, if there are several ways, and then by limit."""
        failure = self._failure
        if failure is None:
            return []
        total = f"The probability of any failure is {chance_in_words(failure.estimate)}."
        lines = [total] * (len(failure.by_constraint) > 1)
        chances = self.assessment.results.rules.chances
        for name, chance in failure.by_constraint.items():
            if name in self.study._results.bounds:
                asked = (
                    f"{1 - chances[name]:.3g} is allowed"
                    if name in chances
                    else "it states no probability, so only its nominal value is kept to"
                )
                broken = f"The limit on {name} is broken with a probability"
                lines.append(f"{broken} {_of(chance_in_words(chance))}; {asked}.")
        return lines

    @property
    def _unproven(self) -> list[str]:
        """The limits whose probability is known only roughly, and may be more than is allowed."""
        chances = self.assessment.results.rules.chances
        found = {} if self._failure is None else self._failure.by_constraint
        return [
            name
            for name, chance in found.items()
            if name in chances and is_rough(chance) and chance.low < 1 - chances[name] < chance.high
        ]

    @property
    def _statistic(self) -> str:
        return over_scatter(self.assessment.results.rules.target).statistic.of(self.study.output)


class PropagationAnswer(ScatterAnswer):
    """The model's accuracy; and if there is only one design, the outputs' distributions."""

    def question(self) -> str:
        return self.without_scatter.question()

    def report(self, answer: Section, progress: Section) -> list[Section]:
        self.without_scatter.report(answer, progress)
        return super().report(answer, progress)

    def _sentences(self, with_design: bool) -> list[str]:
        return [self._moments_in_words(self.study.propagation(name)) for name in self._outputs]

    def _moments_in_words(self, found: Propagation) -> str:
        mean = self._bracketed(found.name, found.mean, found.is_rough(found.mean))
        std = self._bracketed(found.name, found.std, found.is_rough(found.std))
        return f"{found.name} has a mean {_of(mean)} and a std {_of(std)}."


def _of(words: str) -> str:
    """A figure in `words` as it follows a noun: "of 3 (2 to 4)", but "between 2 and 4"."""
    if words.startswith("unknown"):
        return f"that is {words}"
    return words if words.startswith("between") else f"of {words}"


def _share(index: Estimate) -> str:
    if index.high - index.low > _ROUGH_SHARE:
        return f"{index.low:.0%} to {index.high:.0%}"
    return f"{index.value:.0%}"


def _yield(failure: Estimate) -> str:
    """The yield that goes with a probability of `failure`; only its interval, if that is rough."""

    def shown(chance: float, like: float) -> str:
        digits = max(1, -math.floor(math.log10(like)) - 1)
        return f"{1 - chance:.{digits}%}"

    value, low, high = failure
    if not is_rough(failure):
        return f"{shown(value, value)} ({shown(high, value)} to {shown(low, value)})"
    if low < high / 1000:
        return f"at least {shown(high, high)}"
    return f"between {shown(high, high)} and {shown(low, low)}"
