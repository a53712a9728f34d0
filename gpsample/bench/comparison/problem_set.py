"""The problems of a comparison: the metrics of each run, and which runs can share a batch."""

import math
from collections.abc import Hashable
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.plan import Plan
from gpsample.bench.comparison.reduced import Reduced
from gpsample.bench.problems.catalogue import get
from gpsample.bench.problems.foreign import arrays_of
from gpsample.bench.problems.problem import Problem
from gpsample.core import InputError, Values
from gpsample.core.options import resolve
from gpsample.engine.adapters.catalogue import as_surrogate
from gpsample.engine.search.strategy import Strategy
from gpsample.registry import METRICS
from gpsample.study.asking import read_candidates
from gpsample_kernels import threads_for

SIGNS = {name: sign for kind in METRICS.values() for name, sign in kind.signs.items()}


class Run(NamedTuple):
    """One seed on the problem of this label."""

    problem: str
    seed: int


@dataclass(eq=False)
class ProblemSet:
    """Problems by label, under one plan."""

    problems: dict[str, Problem]
    plan: Plan
    device: torch.device
    _metrics: dict[tuple[str, int | None], Metrics] = field(default_factory=dict, init=False)
    _shared: "ProblemSet | None" = None

    def under(self, settings: dict[str, Any]) -> "ProblemSet":
        """The same problems and reference points, with some `settings` of the plan changed."""
        return (
            replace(self, plan=replace(self.plan, **settings), _shared=self) if settings else self
        )

    def metrics(self, run: Run) -> Metrics:
        """The metrics of the run's own instance. Runs on one instance share the object."""
        problem = self.problems[run.problem]
        key = run.problem, None if problem.instance is None else run.seed
        if key not in self._metrics and self._shared is not None:
            self._metrics[key] = own = copy(self._shared.metrics(run))
            own.plan = self.plan.on(own.problem)
        if key not in self._metrics:
            if problem.instance is not None:
                drawn = get(problem.instance(run.seed), noise=problem.noise)
                problem = pooled(drawn, problem.candidates)
            with threads_for():
                self._metrics[key] = metrics_for(problem, self.plan, self.device)
        return self._metrics[key]

    def kind(self, label: str, strategy: Strategy) -> Hashable:
        """What problems must have in common for `strategy` to run them as one batch.

        Our strategies see only the unit cube, so problems with other bounds can mostly share it.
        """
        problem, plan = self.problems[label], self.plan.on(self.problems[label])
        own_form = plan.all_derived or arrays_of(problem)
        if plan.cheap or plan.until_target or problem.candidates is not None or own_form:
            return label
        space, model = problem.space, plan.surrogate and as_surrogate(plan.surrogate)
        unitless = (
            type(strategy).__module__.startswith("gpsample.")
            and not (space.snaps or plan.goal.formula)
            and (model is None or model.for_unit_cube(space) is model)
        )
        shape = (space.dim, *space.axes) if unitless else repr(space)
        levels, outputs = (space.fidelity, *space.costs), (*problem.limits,)
        return shape, levels, outputs, repr(plan.goal), bool(problem.noise), repr(plan.surrogate)


def metrics_for(problem: Problem, plan: Plan, device: torch.device) -> Metrics:
    """The metrics that the plan's goal names, on this problem."""
    plan = plan.on(problem)
    plan.check_outputs(problem)
    metrics = plan.goal.metrics or "approximation"
    if problem.space.scattered and metrics != plan.goal.scattered_answer:
        raise InputError(
            f"The inputs of {problem.name} scatter, and of such goals only gs.Reliability can be "
            "compared."
        )
    problem = Reduced.of(problem, plan)
    return resolve(metrics, METRICS, "metrics")(problem, plan, device)


def pooled(problem: Problem, candidates: Values) -> Problem:
    """`problem` with its candidates as rows. Its optimum may be none of them, so it is dropped."""
    if (given := problem.candidates if candidates is None else candidates) is None:
        return problem
    rows = read_candidates(given, problem.space)
    rows = rows[problem.space.takes(rows).all(-1)]
    return replace(problem, candidates=rows, optimum=math.nan, optimizers=())
