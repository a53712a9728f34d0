"""Whether a series of stored runs is what a call would make today, and if not, why."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.bench.comparison import earlier, repeating, replaying
from gpsample.bench.comparison.archive import Archive, Series, environment
from gpsample.bench.comparison.describing import YOURS, describe
from gpsample.bench.comparison.entries import settings_of, strategy_label
from gpsample.bench.comparison.lineup import Lineup
from gpsample.bench.comparison.problem_set import Run
from gpsample.bench.comparison.repeating import METRIC
from gpsample.bench.comparison.trace import Arrays, Pair, Trace, with_prefix

# How far an answer may move, in the unit cube.
_TOLERANCE_HERE = 1e-5  # on the same hardware and torch
_TOLERANCE_UNBATCHED = 1e-4  # for steps that were taken in a batch, and are repeated alone
_TOLERANCE_ELSEWHERE = 1e-3
_FIRST_STEPS = 2  # that are taken again of each of two runs that have no stored answers

# These begin the names of a series' stored answers, as METRIC does.
_STEP = "step "
_RUN = "run:"  # the arrays of the run that the answers are about


@dataclass(eq=False)
class Changes:
    """Sets a folder's series against one call's problems and strategies, each of them once."""

    archive: Archive
    lineup: Lineup
    _runs: dict[str, list[Trace]] = field(default_factory=dict)  # by key
    _problem_changes: dict[tuple[str, str], str] = field(default_factory=dict)  # by label and key
    _pair_changes: dict[tuple[Pair, str], str] = field(default_factory=dict)  # by pair and key

    def series_of(self, pair: Pair, key: str) -> Series:
        """Return the series that this call would begin for `pair`."""
        problem, label = pair
        seed = self.archive.record["seeds"][0]
        return Series(
            problem=problem,
            strategy=label,
            key=key,
            measure=self.lineup.metrics(pair, seed).measure.stored(),
            environment=environment(self.lineup.shared.device),
            recipe=self._recipe(pair),
            outline=repeating.outline(self.lineup.shared, problem),
        )

    def begun(self, series: Series) -> None:
        """Note that this call made `series`, which therefore needs no check."""
        self._problem_changes[series.problem, series.key] = ""

    def of_pair(self, series: Series) -> str:
        """Return why `series` is not what this call would make of its pair; "" if it is."""
        pair = series.pair
        if (pair, series.key) not in self._pair_changes:
            if series.recipe not in (None, self._recipe(pair)):
                reason = "the strategy has other settings"
            else:
                reason = self.of_problem(series) or self._strategy_change(series)
            self._pair_changes[pair, series.key] = reason
        return self._pair_changes[pair, series.key]

    def of_problem(self, series: Series) -> str:
        """Return why the problem and the metrics are not those of `series`; "" if they are.

        The current series of a problem were made on one version of it, so a change that shows in
        any of them holds for all.
        """
        if (series.problem, series.key) not in self._problem_changes:
            alike = self._of_same_version(series)
            reasons = (self._problem_change(other) for other in alike)
            reason = next((reason for reason in reasons if reason), "")
            self._problem_changes |= {(other.problem, other.key): reason for other in alike}
        return self._problem_changes[series.problem, series.key]

    def made_unlabelled(self, pair: Pair, key: str) -> bool:
        """Return whether `pair` made the runs of `key`. With no label, a whole run must repeat."""
        earlier_key = self._earlier_key(pair)
        if earlier_key is not None:
            return earlier_key == key
        runs = self.sound_runs(key)
        if not runs:
            return False
        problem, label = pair
        series = Series(problem=problem, strategy=label, key=key, measure=[], environment={})
        return (
            self._starts_alike(pair, runs[0])
            and not self.of_problem(series)
            and self._steps_repeat(pair, runs[:1], len(runs[0].x), _TOLERANCE_ELSEWHERE)
        )

    def answers(self, pair: Pair, run: Trace) -> Arrays:
        """Return what the user's strategy and metrics answer about `run`; empty if none exists."""
        of_model = self._model_metrics(pair[0], run)
        answers = {METRIC + name: value for name, value in of_model.items()}
        if not self._is_built_in(pair):
            steps = self._step_answers(pair, run)
            answers |= {f"{_STEP}{number}": answer for number, answer in enumerate(steps)}
        if answers:
            answers |= {_RUN + name: values for name, values in run.arrays().items()}
            answers["seed"] = np.array(run.seed)
        return answers

    def sound_runs(self, key: str) -> list[Trace]:
        """Return the runs of `key` that no error cut short, as they were when first read."""
        if key not in self._runs:
            runs = self.archive.read(key, self.archive.seeds_by_key().get(key, []))
            self._runs[key] = [run for run in runs if not run.error]
        return self._runs[key]

    # The problem

    def _of_same_version(self, series: Series) -> list[Series]:
        """Return the unchecked series that were made on the same version of its problem."""
        current = [
            other
            for other in self.archive.series
            if other.problem == series.problem
            and not other.superseded
            and (other.problem, other.key) not in self._problem_changes
        ]
        is_current = any(other.key == series.key for other in current)
        return current if is_current else [series]

    def _problem_change(self, series: Series) -> str:
        problems = self.lineup.shared
        label = series.problem
        outline = repeating.outline(problems, label)
        if series.outline is not None and not repeating.same_outline(series.outline, outline):
            return "the problem has another domain, table or optimum"
        runs = self.sound_runs(series.key)
        if not runs:
            return ""
        metrics = problems.metrics(Run(label, runs[0].seed))
        if series.outline is None and repeating.has_other_bounds(metrics, runs[0]):
            return "the problem has another domain"
        if not repeating.problem_repeats(problems, label, runs):
            return "the problem or a metric gives other values now"
        return self._model_metric_change(series)

    def _model_metric_change(self, series: Series) -> str:
        answers = self.archive.read_checks(series.key)
        stored = with_prefix(answers, METRIC)
        if not stored:
            return ""
        tolerance = self._tolerance(series)
        for name, now in self._model_metrics(series.problem, _run_in(answers)).items():
            before = stored.get(name, now)
            if not np.allclose(now, before, rtol=tolerance, atol=1e-9, equal_nan=True):
                return f"the metric {name} gives other values now"
        return ""

    def _model_metrics(self, problem: str, run: Trace) -> Arrays:
        return replaying.model_metrics(self.lineup.shared.metrics(Run(problem, run.seed)), run)

    # The strategy

    def _strategy_change(self, series: Series) -> str:
        """Return why the pair's strategy would not make the runs of `series`; "" if it would."""
        pair = series.pair
        runs = self.sound_runs(series.key)
        if not runs:
            return ""
        for metric in self.lineup.shared.plan.metrics:
            if any(metric.name not in run.columns for run in runs):
                return f"they lack the metric {metric.name}"
        answers = self.archive.read_checks(series.key)
        metrics = self.lineup.metrics(pair, runs[0].seed)
        strategy = self.lineup.strategies[pair]
        if not answers and not replaying.first_model_repeats(metrics, strategy, runs[0]):
            return "a metric of the model gives other values now"
        if series.recipe is not None and self._is_built_in(pair):
            return ""
        if with_prefix(answers, _STEP):
            unchanged = self._answers_repeat(pair, answers, self._tolerance(series))
        else:
            unchanged = self._made_earlier_runs(series, runs)
        return "" if unchanged else "the strategy has changed, or does not repeat itself"

    def _answers_repeat(self, pair: Pair, answers: Arrays, tolerance: float) -> bool:
        run = _run_in(answers)
        stored = list(with_prefix(answers, _STEP).values())
        after_design = stored[1:]
        if after_design and not any(answer.size for answer in after_design):
            # It refuses samples that it has not asked for, so it is taken through the run.
            return self._steps_repeat(pair, [run], len(run.x), tolerance)
        return all(
            now.shape == before.shape
            and np.allclose(now, before, rtol=0, atol=tolerance, equal_nan=True)
            for now, before in zip(self._step_answers(pair, run), stored, strict=True)
        )

    def _made_earlier_runs(self, series: Series, runs: list[Trace]) -> bool:
        """Return whether the pair's strategy made `runs`, which have no recipe and no answers."""
        pair = series.pair
        earlier_key = self._earlier_key(pair)
        if earlier_key is not None:
            return earlier_key == series.key
        if not self._starts_alike(pair, runs[0]):
            return False
        if self._is_built_in(pair):
            if earlier.settings_differ(self.archive, series.key, self.lineup.strategies[pair]):
                return False
            entry = self.lineup.entries[series.strategy]
            if isinstance(entry.strategy, str | None) and strategy_label(entry) == series.strategy:
                return True  # the label spells out its settings
            if self._made_other_series(series):
                return True
        return self._steps_repeat(pair, runs[:2], _FIRST_STEPS, self._tolerance(series))

    def _made_other_series(self, series: Series) -> bool:
        """Return whether the pair's strategy has the key of its label's runs on a built-in problem.

        An earlier release stored both in one call, so that vouches for its settings in `series`.
        """
        plan = self.lineup.shared.plan
        others = [other for other in self.archive.series if other.strategy == series.strategy]
        return any(
            other.key
            == earlier.earlier_key(
                problem,
                self.lineup.strategies[series.pair],
                gradients=plan.gradients,
                settings=settings_of(self.lineup.entries[series.strategy]),
            )
            for other in others
            for problem in earlier.built_in_problems([other.problem]).values()
        )

    def _step_answers(self, pair: Pair, run: Trace) -> Iterator[NDArray[Any]]:
        metrics = self.lineup.metrics(pair, run.seed)
        return replaying.step_answers(metrics, self.lineup.strategies[pair], run)

    def _starts_alike(self, pair: Pair, run: Trace) -> bool:
        metrics = self.lineup.metrics(pair, run.seed)
        return bool(replaying.starts_alike(metrics, self.lineup.strategies[pair], run))

    def _steps_repeat(self, pair: Pair, runs: list[Trace], count: int, tolerance: float) -> bool:
        return all(
            replaying.steps_repeat(
                self.lineup.metrics(pair, run.seed),
                self.lineup.strategies[pair],
                run,
                count=count,
                tolerance=max(tolerance, _TOLERANCE_UNBATCHED),
            )
            for run in runs
        )

    def _recipe(self, pair: Pair) -> str:
        _, label = pair
        return describe([self.lineup.strategies[pair], settings_of(self.lineup.entries[label])])

    def _is_built_in(self, pair: Pair) -> bool:
        """Return whether no code of the user's has a say in the points that are chosen."""
        _, label = pair
        plan = replace(self.lineup.by_entry[label].plan, metrics=())
        return YOURS not in describe([self.lineup.strategies[pair], plan])

    def _earlier_key(self, pair: Pair) -> str | None:
        """Return the key that a release up to 0.3.0 gave `pair`, if that can be made again."""
        problem, label = pair
        shared = self.lineup.shared
        if shared.plan.metrics or not self._is_built_in(pair):
            return None
        return earlier.earlier_key(
            shared.problems[problem],
            self.lineup.strategies[pair],
            gradients=shared.plan.gradients,
            settings=settings_of(self.lineup.entries[label]),
        )

    def _tolerance(self, series: Series) -> float:
        now = environment(self.lineup.shared.device)
        same = all(series.environment.get(name) == now[name] for name in ("device", "torch"))
        return _TOLERANCE_HERE if same else _TOLERANCE_ELSEWHERE


def _run_in(answers: Arrays) -> Trace:
    return Trace.from_arrays(int(answers["seed"]), with_prefix(answers, _RUN))
