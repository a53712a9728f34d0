"""Every pair of a problem and a strategy in one call, made and checked before any of them runs."""

import math
from collections import defaultdict
from dataclasses import dataclass

from gpsample.bench.comparison.entries import Entry, settings_of
from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.trace import Pair
from gpsample.core import InputError, computing
from gpsample.engine.search.strategy import Strategy
from gpsample.study.strategies import as_strategy


@dataclass(frozen=True, eq=False)
class Lineup:
    """What one call of `compare` sets against each other.

    Attributes:
        shared: The problems under the shared settings.
        entries: The strategies as the user gave them, by label.
        by_entry: The problems under each entry's settings, by its label.
        strategies: Each pair's strategy, as made for the goal on that problem.
    """

    shared: ProblemSet
    entries: dict[str, Entry]
    by_entry: dict[str, ProblemSet]
    strategies: dict[Pair, Strategy]

    @classmethod
    def of(cls, shared: ProblemSet, entries: dict[str, Entry], seed: int) -> "Lineup":
        """Return the lineup, once its settings have been tried on the instances of one `seed`."""
        by_entry = {label: shared.under(settings_of(entry)) for label, entry in entries.items()}
        by_goal: dict[tuple[str, str], Strategy] = {}  # problems with one goal share a strategy
        strategies: dict[Pair, Strategy] = {}
        for problem in shared.problems:
            by_metrics: dict[Metrics, list[Strategy]] = defaultdict(list)
            for label, entry in entries.items():
                metrics = by_entry[label].metrics(Run(problem, seed))
                key = (label, repr(metrics.plan.goal))
                if key not in by_goal:
                    by_goal[key] = _strategy_of(entry, metrics)
                strategies[problem, label] = by_goal[key]
                by_metrics[metrics].append(by_goal[key])
            for metrics, sharing in by_metrics.items():
                _check_settings(metrics, sharing)
        return cls(shared=shared, entries=entries, by_entry=by_entry, strategies=strategies)

    def metrics(self, pair: Pair, seed: int) -> Metrics:
        """Return the metrics of one run of `pair`, under its entry's settings."""
        problem, label = pair
        return self.by_entry[label].metrics(Run(problem, seed))


def _strategy_of(entry: Entry, metrics: Metrics) -> Strategy:
    plan = metrics.plan
    scatters = bool(metrics.problem.space.scattered)
    return as_strategy(entry.strategy, plan.goal, derived=plan.derived, scatters=scatters)


def _check_settings(metrics: Metrics, strategies: list[Strategy]) -> None:
    """Show a mistake in the settings now, and not as the failure of every seed."""
    most_demanding = max(strategies, key=lambda strategy: strategy.needs_model)
    with computing():
        seeds = metrics.stream.key.new_zeros(1)
        sampler, _ = metrics.plan.start(metrics.problem, most_demanding, seeds)
        x = sampler.allowed.from_unit(sampler.allowed.sample(1, sampler.stream))
    for strategy in strategies:
        strategy.check(sampler.allowed.rules)

    name = metrics.measure.name
    if metrics.plan.until_target and math.isnan(metrics.measure.target):
        raise InputError(f"until_target needs a target for {name}.")
    if name not in metrics.offers(x) and name not in metrics.user_signs:
        raise InputError(f"The metric {name} needs {_lacking(name, metrics)}; use 'best'.")


def _lacking(name: str, metrics: Metrics) -> str:
    """What the metric of this `name` needs of the problem, and does not get."""
    problem = metrics.problem
    if name == "top":
        return f"a list of candidates, which {problem.name} does not have"
    if metrics.plan.goal.senses == (-1,):
        return f"the maximum of {problem.name}, which is not known, as a problem states its minimum"
    if math.isnan(problem.optimum):
        return f"the optimum of {problem.name}, which is not known"
    if name == "cumulative_regret":
        return f"a problem with one fidelity and no constraints, unlike {problem.name}"
    return f"the optimizers of {problem.name}, which are not known"
