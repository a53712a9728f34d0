"""The answers where inputs scatter: a probability of failure, a yield, and a robust optimum."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from gpsample.analysis import advice
from gpsample.analysis.answers.approximation import ApproximationAnswer
from gpsample.analysis.answers.region import RegionAnswer
from gpsample.analysis.blocks import Listing, Picture, Section
from gpsample.analysis.findings import Answer, Marks
from gpsample.analysis.results import Recommendation
from gpsample.analysis.scatter.reliability import Estimate, FailureProbability
from gpsample.core import CPU, GpsampleError, figure
from gpsample.question import OptimumGoal
from gpsample.question.scattered import RandomInput

_MOST_DRAWN = 6  # outputs


class ScatterAnswer(Answer):
    """One nominal design, and what the scatter does to it. No single run is the answer."""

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
        return [f"Under the scatter, it fails with a probability of {_chance(failure.estimate)}."]

    def doubts(self) -> list[str]:
        return [] if (found := self._failure) is None else found.doubts

    def grounds(self) -> list[str]:
        words = "The figures are the model's, for the declared scatter, with 95% intervals."
        return [words] * self._ready

    def next_steps(self) -> list[str]:
        if not self._ready:
            return ["Run more, as there are too few results for an answer."]
        steps = ["Run more, to narrow the interval."] * any(
            "run more" in own for own in self.doubts()
        )
        failure, name = self._failure, next(iter(self._outputs), None)
        name = max(failure.shares, key=failure.shares.__getitem__) if failure else name
        if name in self._outputs:
            cause, share = max(
                self.study.propagation(name).sobol_total.items(), key=lambda pair: pair[1].value
            )
            part = f"{min(share.value, 1):.0%} of the variance of {name}"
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
        from gpsample.analysis import scatter_pictures as pictures  # matplotlib is slow to import

        found = dict.fromkeys(["right", "brief"], pictures.distribution) if self._outputs else {}
        return found | ({} if self._failure is None else {"progress": pictures.failure_probability})

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.analysis import scatter_pictures as pictures

        if not self._ready:
            return []
        study, design = self.study, self.robustness.recommended[0][0, 0]
        columns = {"Nominal": study.space.point(design)}
        if (failure := self._failure) is not None:
            answer.tables.append(self._by_constraint(failure))
            if failure.design_point is not None:
                columns["Likeliest failure"] = study.space.point(failure.design_point)
        answer.tables.insert(0, self.designs(columns))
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
        names = [k for k in names if k not in self.study.cheap and not self.assessment.is_curve(k)]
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
        limits = self.study.bounds | (self.study.all_limits if self.study.goal.parts else {})
        rows = [
            [
                self.limits(k, *limits[k]) if k in limits else k,
                _chance(own),
                f"{failure.shares[k]:.0%}",
            ]
            for k, own in failure.by_constraint.items()
        ]
        rows += [["Any", _chance(failure.estimate), ""]] * (len(rows) > 1)
        return Listing(["Constraint", "Probability of breaking it", "Share of the failures"], rows)

    def _moments(self) -> Listing:
        rows = []
        for name in self._outputs:
            own = self.study.propagation(name)
            figures = own.mean, own.std, own.quantile(0.05), own.quantile(0.95)
            leading = sorted(own.sobol_total.items(), key=lambda pair: -pair[1].value)[:4]
            causes = ", ".join(f"{k} {v.value:.0%}" for k, v in leading if v.value >= 0.01)
            rows.append([name, *(self._bracketed(name, own) for own in figures), causes])
        return Listing(["Output", "Mean", "Std", "5% lie below", "5% above", "Total Sobol"], rows)

    def _bracketed(self, name: str, estimate: Estimate) -> str:
        """Each figure of the output `name` to about the second digit of the interval's width."""
        width = max(estimate.high - estimate.low, 1e-4 * abs(estimate.value))
        return "{} ({} to {})".format(
            *(self.with_unit(name, figure(own, width, 3)) for own in estimate)
        )

    def _frame(self) -> Any:
        import pandas as pd  # slow to import

        frames = [self.study.propagation(name).to_frame() for name in self._outputs]
        return pd.concat(frames) if frames else pd.DataFrame()


class ReliabilityAnswer(ScatterAnswer):
    """The probability of failure, and its causes."""

    def question(self) -> str:
        return f"find the probability of failure in {', '.join(self.study.bounds)}"

    def _sentences(self, with_design: bool) -> list[str]:
        failure = self.robustness.reliability()
        index = f", so β = {failure.beta:.3g}" * (abs(failure.beta) < 6.7)
        first = f"The probability of failure is {_chance(failure.estimate)}{index}."
        return [first, *self._causes(failure, with_design)]


class YieldAnswer(ScatterAnswer):
    """The design with the highest yield. What it promises is the low end of that one's interval."""

    def question(self) -> str:
        return f"maximise the yield of {', '.join(self.study.bounds)}"

    def recommendation(self) -> Recommendation:
        own, failure = cast(Recommendation, super().recommendation()), self.robustness.reliability()
        return replace(own, y=1 - failure.high, std=(failure.high - failure.low) / 4)

    def _sentences(self, with_design: bool) -> list[str]:
        value, low, high = (failure := self.robustness.reliability()).estimate
        digits = max(1, -math.floor(math.log10(value)) - 1)
        shown = [f"{1 - chance:.{digits}%}" for chance in (value, high, low)]
        first = f"The yield is {shown[0]} ({shown[1]} to {shown[2]}){self._where(with_design)}."
        return [first, *self._causes(failure, with_design)]


class MarginAnswer(YieldAnswer):
    """Of a region, the design with the most margin."""

    def question(self) -> str:
        return f"{self._region.question()}, with the most margin"

    def marks(self) -> Marks:
        return self._region.marks()

    @property
    def _region(self) -> RegionAnswer:
        return RegionAnswer(self.study, self.assessment, self.for_page)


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
        found = self._failure
        return [] if found is None else found.caveats

    def _sentences(self, with_design: bool) -> list[str]:
        robustness, chances = self.robustness, self.assessment.results.rules.chances
        lead = (
            "Recommended"
            if robustness.recommended[1]
            else "No design is sure to keep to the constraints. Nearest"
        )
        value = f"{self._statistic} is {self._bracketed(self.study.output, robustness.objective)}"
        lines = [f"{lead}: {value}{self._where(with_design)}."]
        for name, own in self._failure.by_constraint.items() if self._failure else ():
            if name in self.study.bounds:
                asked = (
                    f"{1 - chances[name]:.3g} is allowed"
                    if name in chances
                    else "it states no probability, so only its nominal value is kept to"
                )
                lines.append(
                    f"The limit on {name} is broken with a probability of {_chance(own)}; {asked}."
                )
        return lines

    @property
    def _statistic(self) -> str:
        return cast(OptimumGoal, self.study.goal).statistic.of(self.study.output)


class PropagationAnswer(ScatterAnswer):
    """The model's accuracy; and if there is only one design, the outputs' distributions."""

    def question(self) -> str:
        return ApproximationAnswer(self.study, self.assessment).question()

    def report(self, answer: Section, progress: Section) -> list[Section]:
        ApproximationAnswer(self.study, self.assessment, self.for_page).report(answer, progress)
        return super().report(answer, progress)

    def _sentences(self, with_design: bool) -> list[str]:
        each = map(self.study.propagation, self._outputs)
        return [
            f"{p.name} has a mean of {self._bracketed(p.name, p.mean)} and a std of "
            f"{self._bracketed(p.name, p.std)}."
            for p in each
        ]


def _chance(estimate: Estimate) -> str:
    if estimate.value < 1e-11:
        return f"under {max(estimate.high, 1e-11):.2g}"
    return "{:.3g} ({:.3g} to {:.3g})".format(*estimate)
