"""What all answers share where inputs scatter: a nominal design, its failures and its outputs."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torch import Tensor

from gpsample.core import CPU, GpsampleError, figure
from gpsample.goals.reliability.estimates.reliability import (
    Estimate,
    FailureProbability,
    chance_in_words,
)
from gpsample.goals.reliability.robustness import Robustness
from gpsample.io.page.blocks import Listing, Picture, Section
from gpsample.space.scatter.random_input import RandomInput
from gpsample.study.analysis import advice
from gpsample.study.analysis.answer import Answer, answer_for
from gpsample.study.analysis.failures import where_runs_fail
from gpsample.study.analysis.results import Recommendation

if TYPE_CHECKING:
    import pandas as pd

_MOST_OUTPUTS = 6  # whose distributions are reported
_MOST_CAUSES = 4  # of one output's variance
_MOST_LISTED_INPUTS = 12  # in a sentence
_ROUGH_SHARE = 0.25  # the width of the interval of a Sobol index whose estimate says too little


class ScatterAnswer(Answer):
    """One nominal design, and what the scatter does to it. No single run is the answer.

    A subclass needs `question` and `_sentences`.
    """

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
        return self._predicted_at_design() if self._has_design else None

    def recommendation(self) -> Recommendation | None:
        return self._predicted_at_design()

    def sentences(self, with_design: bool) -> list[str]:
        return self._sentences(with_design) if self._has_design else []

    def beside_baseline(self, row: int) -> list[str]:
        if self._failure is None:
            return []
        baseline = self.assessment.results.sample(row).x.to(self._design)
        failure = FailureProbability(self.robustness.states, baseline[None, None])
        chance = chance_in_words(failure.estimate)
        return [f"Under the scatter, its probability of failure is {chance}."]

    def doubts(self) -> list[str]:
        failure = self._failure
        return [] if failure is None else failure.doubts

    def failure_notes(self) -> list[str]:
        """Return only where runs fail, as `doubts` tells of the failures that may be accidents."""
        return where_runs_fail(self.assessment)

    def grounds(self) -> list[str]:
        if not self._has_design:
            return []
        return ["The figures are the model's, for the declared scatter, with 95% intervals."]

    def next_steps(self) -> list[str]:
        if not self._has_design:
            return ["Run more, as there are too few results for an answer."]
        steps = []
        if any("run more" in doubt for doubt in self.doubts()):
            steps.append("Run more, to narrow the interval.")
        steps += self._advice_on_scatter()
        failure = self._failure
        if failure is not None and failure.design_point is not None:
            steps.append(
                "Check the model with a run at the likeliest failure, which should be on a limit."
            )
        steps += advice.on_bounds(self, self._design.to(CPU))
        return steps or ["Check the model with a run at the nominal design."]

    def status(self) -> list[str]:
        return []

    def remarks(self) -> list[str]:
        return self.sentences(with_design=True) + self.doubts()

    def tables(self) -> dict[str, Callable[[], Any]]:
        makers: dict[str, Callable[[], Any]] = {}
        if self._has_design:
            makers["scatter.csv"] = self._frame_of_outputs
        failure = self._failure
        if failure is not None:
            makers["reliability.csv"] = failure.to_frame
        return makers

    def pictures(self) -> dict[str, Callable[..., Any]]:
        from gpsample.goals.reliability import pictures  # matplotlib is slow to import

        by_place: dict[str, Callable[..., Any]] = {}
        if self._outputs:
            by_place["right"] = pictures.distribution
            by_place["brief"] = pictures.distribution
        failure = self._failure
        if failure is not None:
            by_place["progress"] = pictures.failure_probability
            if failure.is_rough or len(failure.by_constraint) > 1:  # one histogram would mislead
                by_place["brief"] = pictures.ways_to_fail
        return by_place

    def report(self, answer: Section, progress: Section) -> list[Section]:
        from gpsample.goals.reliability import pictures  # matplotlib is slow to import

        if not self._has_design:
            return []
        space = self.study.space
        columns = {"Nominal": space.point(self._design)}
        failure = self._failure
        if failure is not None:
            answer.tables.append(self._table_of_failures(failure))
            if failure.design_point is not None:
                columns["Likeliest failure"] = space.point(failure.design_point)
        chooses_design = self.robustness.scatter.designs is not None
        if chooses_design:
            answer.tables.insert(0, self.designs(columns))
        else:
            answer.tables.append(self.designs(columns))

        if not self._outputs:
            return []
        drawn = [Picture.of(pictures.distribution, self.study, name) for name in self._outputs]
        text = "The outputs around that design, by the model. In brackets is each 95% interval."
        return [Section("Scatter", [text], tables=[self._table_of_outputs()], pictures=drawn)]

    # For subclasses

    def _sentences(self, with_design: bool) -> list[str]:
        """The answer in words, once there is a design."""
        raise NotImplementedError

    @property
    def _design(self) -> Tensor:
        """The nominal design [d], in the user's units."""
        return self.robustness.recommended.x[0, 0]

    @property
    def _has_design(self) -> bool:
        """False while there are too few results, and if the goal chooses no design."""
        try:
            _ = self._design
        except GpsampleError:
            return False
        return True

    @property
    def _failure(self) -> FailureProbability | None:
        """The design's probability of failure; None with no design, or no way to fail."""
        if self._has_design and self.robustness.states.names:
            return self.robustness.reliability()
        return None

    @property
    def _outputs(self) -> list[str]:
        """The outputs whose distributions are reported: the first few modelled numbers."""
        if not self._has_design:
            return []
        results = self.assessment.results
        names = [
            name
            for name in results.rules.outputs.names
            if name not in results.cheap and not self.assessment.is_curve(name)
        ]
        return names[:_MOST_OUTPUTS]

    def _predicted_at_design(self) -> Recommendation:
        """The nominal design, with its predicted outputs as if nothing scattered."""
        unit = self.assessment.results.rules.space.to_unit(self._design)
        return replace(self.assessment.predicted_at(unit), x=self._design.to(CPU))

    def _at_nominal(self, with_design: bool) -> str:
        """The end of a sentence that gives the design's chosen inputs, if there are any."""
        space = self.study.space
        chosen = {
            name: value
            for name, value in space.point(self._design).items()
            if not isinstance(space.inputs[name], RandomInput)
        }
        return f" at the nominal {self.listed(chosen)}" if with_design and chosen else ""

    def _on_causes(self, failure: FailureProbability, with_design: bool) -> list[str]:
        """Sentences on each constraint's share of the failures, and on the likeliest failure."""
        lines = []
        shares = sorted(failure.shares.items(), key=lambda pair: -pair[1])
        if len(shares) > 1 and not self.for_page:
            listed = ", ".join(f"{name} {share:.0%}" for name, share in shares if share >= 0.005)
            lines.append(f"Shares of the failures: {listed}.")
        x = failure.design_point if with_design else None
        if x is not None and len(x) <= _MOST_LISTED_INPUTS:
            lines.append(f"The likeliest failure is at {self.listed(self.study.space.point(x))}.")
        return lines

    def _with_interval(self, name: str, estimate: Estimate, is_rough: bool) -> str:
        """A figure of the output `name` with its interval; or if it is rough, only the interval.

        Each number goes to about the second digit of the interval's width.
        """
        width = max(estimate.high - estimate.low, 1e-4 * abs(estimate.value))
        value, low, high = (self.with_unit(name, figure(number, width, 3)) for number in estimate)
        return f"between {low} and {high}" if is_rough else f"{value} ({low} to {high})"

    # Advice and tables

    def _advice_on_scatter(self) -> list[str]:
        """Whose scatter to reduce, for the output that fails most often, or else the first."""
        failure = self._failure
        if failure is None:
            name = next(iter(self._outputs), None)
        else:
            name = max(failure.shares, key=lambda way: failure.shares[way])
        if name is None or name not in self._outputs:
            return []
        cause, share = self._causes_of_variance(name)[0]
        if _is_rough_share(share) or (failure is not None and failure.is_rough):
            return []
        part = f"{share.value:.0%} of the variance of {name}"
        return [f"To do better, reduce the scatter of {cause}, the source of {part}."]

    def _causes_of_variance(self, output: str) -> list[tuple[str, Estimate]]:
        """Each scattered input with its total Sobol index, from the largest."""
        indices = self.study.propagation(output).sobol_total
        return sorted(indices.items(), key=lambda pair: -pair[1].value)

    def _table_of_failures(self, failure: FailureProbability) -> Listing:
        limits = dict(self.assessment.results.bounds)
        if self.study.goal.parts:
            limits |= self.study.all_limits
        rows = []
        if len(failure.by_constraint) > 1:
            rows.append(["Any", chance_in_words(failure.estimate), ""])
        for name, chance in failure.by_constraint.items():
            constraint = self.limits(name, *limits[name]) if name in limits else name
            rows.append([constraint, chance_in_words(chance), f"{failure.shares[name]:.0%}"])
        return Listing(["Constraint", "Probability of breaking it", "Share of the failures"], rows)

    def _table_of_outputs(self) -> Listing:
        rows = []
        for name in self._outputs:
            spread = self.study.propagation(name)
            estimates = [spread.mean, spread.std, spread.quantile(0.05), spread.quantile(0.95)]
            cells = [
                self._with_interval(name, estimate, spread.is_rough(estimate))
                for estimate in estimates
            ]
            causes = [
                f"{cause} {_share_in_words(share)}"
                for cause, share in self._causes_of_variance(name)[:_MOST_CAUSES]
                if share.value >= 0.01
            ]
            rows.append([name, *cells, ", ".join(causes)])
        return Listing(["Output", "Mean", "Std", "5% lie below", "5% above", "Total Sobol"], rows)

    def _frame_of_outputs(self) -> "pd.DataFrame":
        import pandas as pd  # slow to import

        frames = [self.study.propagation(name).to_frame() for name in self._outputs]
        return pd.concat(frames) if frames else pd.DataFrame()


def _is_rough_share(index: Estimate) -> bool:
    return index.high - index.low > _ROUGH_SHARE


def _share_in_words(index: Estimate) -> str:
    """A Sobol `index` as a percentage; or if it is known only roughly, its interval."""
    if _is_rough_share(index):
        return f"{index.low:.0%} to {index.high:.0%}"
    return f"{index.value:.0%}"
