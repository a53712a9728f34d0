"""Whether a series of stored runs is what a call would make today, and if not, why."""

from dataclasses import dataclass, field, replace

import numpy as np

from gpsample.bench.comparison import earlier, repeating, replaying
from gpsample.bench.comparison.archive import Archive, Series, environment
from gpsample.bench.comparison.describing import YOURS, describe
from gpsample.bench.comparison.entries import Entry, strategy_label
from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.trace import Arrays, Pair, Trace
from gpsample.engine.search.strategy import Strategy

# How far an answer may move, in the unit cube: on the same hardware and torch, and otherwise.
_HERE = 1e-5
_ELSEWHERE = 1e-3
_FIRST_STEPS = 2  # that are taken again of each of two runs that have no stored answers
_RUN = "run:"  # begins the names of the arrays of the run that the answers are about


@dataclass(eq=False)
class Changes:
    """Sets a folder's series against one call's problems and strategies, each of them once.

    Attributes:
        shared: The problems under the shared settings.
        sets: The problems under each entry's settings, by its label.
    """

    archive: Archive
    shared: ProblemSet
    sets: dict[str, ProblemSet]
    entries: dict[str, Entry]
    strategies: dict[Pair, Strategy]
    _runs: dict[str, list[Trace]] = field(default_factory=dict)  # by key
    _problem_changes: dict[tuple[str, str], str] = field(default_factory=dict)  # by label and key
    _changes: dict[tuple[Pair, str], str] = field(default_factory=dict)  # by pair and key

    def series_of(self, pair: Pair, key: str) -> Series:
        """The series that this call would begin for `pair`."""
        seed = self.archive.record["seeds"][0]
        return Series(
            *pair,
            key,
            measure=self._metrics(pair, seed).measure.stored(),
            environment=environment(self.shared.device),
            recipe=self._recipe(pair),
            outline=repeating.outline(self.shared, pair[0]),
        )

    def begun(self, series: Series) -> None:
        """Note that this call made `series`, which therefore needs no check."""
        self._problem_changes[series.problem, series.key] = ""

    def of_pair(self, series: Series) -> str:
        """Why `series` is not what this call would make of its pair; "" if it is."""
        pair = series.pair
        if (pair, series.key) not in self._changes:
            if series.recipe not in (None, self._recipe(pair)):
                why = "the strategy has other settings"
            else:
                why = self.of_problem(series) or self._strategy_change(pair, series)
            self._changes[pair, series.key] = why
        return self._changes[pair, series.key]

    def of_problem(self, series: Series) -> str:
        """Why the problem and the metrics are not those of `series`; "" if they are.

        The current series of a problem were made on one version of it, so a change that shows in
        any of them holds for all.
        """
        if (series.problem, series.key) not in self._problem_changes:
            current = [
                other
                for other in self.archive.series
                if other.problem == series.problem
                and not other.superseded
                and (other.problem, other.key) not in self._problem_changes
            ]
            alike = current if series.key in [other.key for other in current] else [series]
            why = next(filter(None, map(self._check_problem, alike)), "")
            self._problem_changes |= {(other.problem, other.key): why for other in alike}
        return self._problem_changes[series.problem, series.key]

    def made_unlabelled(self, pair: Pair, key: str) -> bool:
        """Whether `pair` made the runs of `key`. With no label, a whole run must repeat."""
        if (known := self._earlier_key(pair)) is not None:
            return known == key
        if not (runs := self.sound_runs(key)):
            return False
        metrics = self._metrics(pair, runs[0].seed)
        return bool(
            replaying.starts_alike(metrics, self.strategies[pair], runs[0])
            and not self.of_problem(Series(*pair, key, measure=[], environment={}))
            and self._steps_repeat(pair, runs[:1], len(runs[0].x), _ELSEWHERE)
        )

    def answers(self, pair: Pair, run: Trace) -> Arrays:
        """What the user's strategy and metrics answer about `run`; empty if there are none."""
        of_model = replaying.model_metrics(self.shared.metrics(Run(pair[0], run.seed)), run)
        answers = {f"metric {name}": value for name, value in of_model.items()}
        if not self._is_built_in(pair):
            metrics = self._metrics(pair, run.seed)
            steps = replaying.step_answers(metrics, self.strategies[pair], run)
            answers |= {f"step {number}": answer for number, answer in enumerate(steps)}
        if answers:
            answers |= {_RUN + name: values for name, values in run.arrays().items()}
            answers["seed"] = np.array(run.seed)
        return answers

    def sound_runs(self, key: str) -> list[Trace]:
        """The runs of `key` that no error cut short, as they were when first read."""
        if key not in self._runs:
            runs = self.archive.read(key, self.archive.seeds_by_key().get(key, []))
            self._runs[key] = [run for run in runs if not run.error]
        return self._runs[key]

    def _check_problem(self, series: Series) -> str:
        label = series.problem
        outline = repeating.outline(self.shared, label)
        if series.outline is not None and not repeating.same_outline(series.outline, outline):
            return "the problem has another domain, table or optimum"
        if not (runs := self.sound_runs(series.key)):
            return ""
        metrics = self.shared.metrics(Run(label, runs[0].seed))
        if series.outline is None and repeating.has_other_bounds(metrics, runs[0]):
            return "the problem has another domain"
        if not repeating.problem_repeats(self.shared, label, runs):
            return "the problem or a metric gives other values now"
        answers = self.archive.read_checks(series.key)
        if any(name.startswith("metric ") for name in answers):
            run = _run_in(answers)
            now = replaying.model_metrics(self.shared.metrics(Run(label, run.seed)), run)
            for name, value in now.items():
                stored = answers.get(f"metric {name}", value)
                if not np.allclose(value, stored, self._tolerance(series), 1e-9, equal_nan=True):
                    return f"the metric {name} gives other values now"
        return ""

    def _strategy_change(self, pair: Pair, series: Series) -> str:
        """Why the pair's strategy would not make the runs of `series`; "" if it would."""
        if not (runs := self.sound_runs(series.key)):
            return ""
        for metric in self.shared.plan.metrics:
            if any(metric.name not in run.columns for run in runs):
                return f"they lack the metric {metric.name}"
        answers = self.archive.read_checks(series.key)
        metrics = self._metrics(pair, runs[0].seed)
        strategy = self.strategies[pair]
        if not answers and not replaying.first_model_repeats(metrics, strategy, runs[0]):
            return "a metric of the model gives other values now"
        if series.recipe is not None and self._is_built_in(pair):
            return ""
        if "step 0" in answers:
            same = self._answers_repeat(pair, answers, self._tolerance(series))
        else:
            same = self._is_earlier_run_of(pair, series, runs)
        return "" if same else "the strategy has changed, or does not repeat itself"

    def _answers_repeat(self, pair: Pair, answers: Arrays, tolerance: float) -> bool:
        run = _run_in(answers)
        today = replaying.step_answers(self._metrics(pair, run.seed), self.strategies[pair], run)
        stored = [answers[name] for name in answers if name.startswith("step ")]
        if len(stored) > 1 and not any(answer.size for answer in stored[1:]):
            # It refuses samples that it has not asked for, so it is taken through the run.
            return self._steps_repeat(pair, [run], len(run.x), tolerance)
        return all(
            now.shape == before.shape and np.allclose(now, before, 0, tolerance, equal_nan=True)
            for now, before in zip(today, stored, strict=True)
        )

    def _is_earlier_run_of(self, pair: Pair, series: Series, runs: list[Trace]) -> bool:
        """Whether the pair's strategy made `runs`, which have neither a recipe nor answers."""
        strategy = self.strategies[pair]
        if (key := self._earlier_key(pair)) is not None:
            return key == series.key
        if not replaying.starts_alike(self._metrics(pair, runs[0].seed), strategy, runs[0]):
            return False
        if self._is_built_in(pair):
            if earlier.settings_differ(self.archive, series.key, strategy):
                return False
            entry = self.entries[pair[1]]
            if isinstance(entry.strategy, str | None) and strategy_label(entry) == pair[1]:
                return True  # the label spells out its settings
        return self._steps_repeat(pair, runs[:2], _FIRST_STEPS, self._tolerance(series))

    def _steps_repeat(self, pair: Pair, runs: list[Trace], count: int, tolerance: float) -> bool:
        strategy = self.strategies[pair]
        tolerance = max(tolerance, 1e-4)  # these were made in a batch, and are repeated alone
        return all(
            replaying.steps_repeat(self._metrics(pair, run.seed), strategy, run, count, tolerance)
            for run in runs
        )

    def _metrics(self, pair: Pair, seed: int) -> Metrics:
        return self.sets[pair[1]].metrics(Run(pair[0], seed))

    def _recipe(self, pair: Pair) -> str:
        return describe([self.strategies[pair], self.entries[pair[1]].settings])

    def _is_built_in(self, pair: Pair) -> bool:
        """Whether no code of the user's has a say in the points that are chosen."""
        plan = replace(self.sets[pair[1]].plan, metrics=())
        return YOURS not in describe([self.strategies[pair], plan])

    def _earlier_key(self, pair: Pair) -> str | None:
        plan = self.shared.plan
        if plan.metrics or not self._is_built_in(pair):
            return None
        problem = self.shared.problems[pair[0]]
        settings = self.entries[pair[1]].settings
        return earlier.earlier_key(problem, self.strategies[pair], plan.gradients, settings)

    def _tolerance(self, series: Series) -> float:
        now = environment(self.shared.device)
        same = all(series.environment.get(name) == now[name] for name in ("device", "torch"))
        return _HERE if same else _ELSEWHERE


def _run_in(answers: Arrays) -> Trace:
    arrays = {k.removeprefix(_RUN): v for k, v in answers.items() if k.startswith(_RUN)}
    return Trace.from_arrays(int(answers["seed"]), arrays)
