"""The problems of a comparison: the metrics of each run, and which runs can share a batch."""

import math
from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from gpsample import registry
from gpsample.bench.comparison.accuracy import AccuracyMetrics
from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.reduced import needs_reducing
from gpsample.bench.problems import catalogue
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, Values, options
from gpsample.engine.adapters.catalogue import as_surrogate
from gpsample.engine.search.strategy import Strategy
from gpsample.study.asking import read_candidates
from gpsample_kernels import threads_for


class Run(NamedTuple):
    """One seed on the problem of this label."""

    problem: str
    seed: int


@dataclass(eq=False)
class ProblemSet:
    """Problems by label, under one plan.

    Attributes:
        base: The set under the comparison's shared plan, if this one is under an entry's.
    """

    problems: dict[str, Problem]
    plan: Plan
    device: torch.device
    base: "ProblemSet | None" = None
    # By label, and by seed too where each seed has an instance of its own.
    _metrics: dict[tuple[str, int | None], Metrics] = field(default_factory=dict, init=False)

    def under(self, settings: dict[str, Any]) -> "ProblemSet":
        """Return the same problems and reference points, with some of the plan's `settings`."""
        if not settings:
            return self
        return replace(self, plan=replace(self.plan, **settings), base=self)

    def metrics(self, run: Run) -> Metrics:
        """Return the metrics of the run's own instance. Runs on one instance share the object."""
        has_instances = self.problems[run.problem].instance is not None
        key = (run.problem, run.seed if has_instances else None)
        if key not in self._metrics:
            self._metrics[key] = self._new_metrics(run)
        return self._metrics[key]

    def batch_key(self, label: str, strategy: Strategy) -> Hashable:
        """Return what problems must have in common for `strategy` to run them as one batch."""
        problem = self.problems[label]
        plan = self.plan.on(problem)
        runs_alone = (
            needs_reducing(problem, plan)
            or plan.cheap
            or plan.until_target
            or problem.candidates is not None
        )
        if runs_alone:
            return label
        space = problem.space
        inputs = (
            (space.dim, *space.axes) if _sees_no_units(strategy, plan, problem) else repr(space)
        )
        levels = (space.fidelity, *space.costs)
        outputs = (tuple(problem.limits), bool(problem.noise))
        return inputs, levels, outputs, repr(plan.goal), repr(plan.surrogate)

    def _new_metrics(self, run: Run) -> Metrics:
        if self.base is not None:
            metrics = copy(self.base.metrics(run))  # with the reference points that it has found
            metrics.plan = self.plan.on(metrics.problem)
            return metrics
        problem = self.problems[run.problem]
        if problem.instance is not None:
            instance = catalogue.get(problem.instance(run.seed), noise=problem.noise)
            problem = with_candidates(instance, problem.candidates)
        with threads_for():
            return _metrics_for(problem, self.plan.on(problem), self.device)


def with_candidates(problem: Problem, candidates: Values) -> Problem:
    """Return `problem` with these `candidates`, or else its own, as rows [m, d].

    Its optimum may be none of them, so that is dropped.
    """
    if candidates is None:
        candidates = problem.candidates
    if candidates is None:
        return problem
    rows = read_candidates(candidates, problem.space)
    rows = rows[problem.space.takes(rows).all(-1)]
    return replace(problem, candidates=rows, optimum=math.nan, optimizers=())


def _metrics_for(problem: Problem, plan: Plan, device: torch.device) -> Metrics:
    """Return the metrics that the plan's goal names, on this problem."""
    plan.check_outputs(problem)
    kind = options.resolve(plan.goal.metrics or AccuracyMetrics, registry.METRICS, "metrics")
    if problem.space.scattered and not kind.allows_scatter:
        raise InputError(
            f"The inputs of {problem.name} scatter, and of such goals only gs.Reliability can be "
            "compared."
        )
    return kind(problem, plan, device)


def _sees_no_units(strategy: Strategy, plan: Plan, problem: Problem) -> bool:
    """Return whether a step depends on the unit cube alone, and not on the problem's bounds."""
    space = problem.space
    surrogate = as_surrogate(plan.surrogate) if plan.surrogate else None
    return (
        type(strategy).__module__.startswith("gpsample.")
        and not (space.snaps or plan.goal.formula)
        and (surrogate is None or surrogate.for_unit_cube(space) is surrogate)
    )
