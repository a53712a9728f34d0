"""`compare`: every strategy on every problem, over the same seeds."""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpsample.comparison.archive import Archive, describe, environment, key_of
from gpsample.comparison.front_metrics import FrontMetrics
from gpsample.comparison.lockstep import Trace, traces
from gpsample.comparison.metrics import ApproximationMetrics, Metrics, OptimumMetrics, RegionMetrics
from gpsample.comparison.plan import Plan, free_memory, labelled, read_seeds, strategy_label
from gpsample.comparison.result import Comparison
from gpsample.core import limits, options
from gpsample.core.arrays import CPU, Values, computing
from gpsample.core.devices import named_device, resolve_device
from gpsample.core.errors import InputError, SimulatorError, warn
from gpsample.problems import Problem, get
from gpsample.question.goals import GoalLike, OptimumGoal, Pareto, RegionGoal, as_goal
from gpsample.running.pools import Pool, cause_of, executor_error, open_pool
from gpsample.running.progress import Bar, progress_bar
from gpsample.strategies import Strategy
from gpsample.strategies.catalogue import as_strategy
from gpsample.study.asking import read_candidates
from gpsample.study.initial import Initial
from gpsample_kernels.threads import threads_for

Pair = tuple[str, str]  # the labels of a problem and a strategy
Batches = list[tuple[Pair, list[int]]]
_METRICS: dict[type, type[Metrics]] = {
    OptimumGoal: OptimumMetrics,
    RegionGoal: RegionMetrics,
    Pareto: FrontMetrics,
}


def compare(
    problems: Any,
    strategies: Any = None,
    goal: GoalLike = "min",
    *,
    seeds: int | Iterable[int] = 20,
    budget: int,
    batch: int | None = None,
    initial: Initial = None,
    path: str | os.PathLike[str] | None = None,
    metric: str | None = None,
    target: float | None = None,
    until_target: bool = False,
    radius: float = 0.25,
    cheap: bool | Iterable[str] = False,
    surrogate: Any = None,
    refit: int | None = None,
    device: str | torch.device = "auto",
    memory: float | None = None,
    executor: Any = None,
    progress: bool | None = None,
    candidates: Values = None,
) -> Comparison:
    """Run each strategy on each problem. A seed gives all strategies the same initial design.

    `goal`, `budget`, `batch`, `initial`, `surrogate`, `refit`, `device`, `progress` and
    `candidates` are as for `run`.

    Args:
        problems: Whatever `gs.problems.get` takes: one, a list, or a dict by label.
        strategies: Likewise, of whatever a `Study` takes.
        goal: A problem with several objectives takes "min" or "pareto" for their front.
        seeds: How many, or which.
        path: A folder that keeps each finished run, so that the same call resumes.
        metric: The one that ranks: by default "regret", "recall", "rmse" or "hypervolume_gap".
        target: The value of it to count samples to: by default 1% of the optimum, or recall 0.95.
        until_target: End a batch once all its seeds are there, and rank by the samples needed.
        radius: Of recall, in the unit cube.
        cheap: Which of a problem's constraints are evaluated directly: True for all, or their
            names, with "objective" for that.
        memory: The bytes that a batch of seeds may take: by default 1.5 GB, or half a GPU's free.
        executor: A `concurrent.futures.Executor` or a Dask client, to spread the batches over. Each
            worker finds its own `device`.
    """
    chosen, goal = read_seeds(seeds), as_goal("min" if goal == "pareto" else goal)
    where = resolve_device(device) if executor is None else CPU
    device = device if device == "auto" else named_device(device)
    usual = 10 if isinstance(goal, RegionGoal) else 1
    listed = labelled(strategies, "strategy", strategy_label)
    archive = None if path is None else Archive(Path(path))
    plan = Plan(
        goal,
        options.whole(budget, "budget"),
        usual if batch is None else options.whole(batch, "batch", most=limits.MOST_BATCH),
        initial,
        cheap if isinstance(cheap, bool) else (cheap,) if isinstance(cheap, str) else (*cheap,),
        surrogate,
        refit,
        metric,
        None if target is None else options.real(target, "target"),
        options.flag(until_target, "until_target"),
        options.real(radius, "radius", least=0),
    )
    room = free_memory(where) if memory is None else options.real(memory, "memory", least=0)
    named = labelled(problems, "problem", lambda p: p if isinstance(p, str) else get(p).name)
    with threads_for():
        by_problem = {
            label: metrics_for(_pooled(get(problem), candidates), plan, where)
            for label, problem in named.items()
        }
    entrants = {
        (problem, label): as_strategy(strategy, metrics.plan.goal)
        for problem, metrics in by_problem.items()
        for label, strategy in listed.items()
    }
    for problem, metrics in by_problem.items():
        own = (entrants[problem, label] for label in listed)
        _rehearse(metrics, max(own, key=lambda strategy: strategy.needs_model))

    keys = {pair: key_of(by_problem[pair[0]].problem, entrants[pair]) for pair in entrants}
    record = _record(plan, chosen, by_problem, keys, where)
    if executor is not None:
        record["environment"]["device"] = f"{device} (on the workers)"
    if archive:
        archive.begin(record)
    pool = open_pool(None, executor, external=False)
    results: dict[tuple[str, str], list[Trace]] = {pair: [] for pair in keys}
    batches = []
    for (problem, strategy), key in keys.items():
        stored = [archive.read(key, seed) for seed in chosen] if archive else []
        done = {run.seed: run for run in stored if run is not None and not run.error}
        results[problem, strategy] += done.values()
        left = [seed for seed in chosen if seed not in done]
        most = (
            plan.seeds_at_once(by_problem[problem].problem, room)
            if entrants[problem, strategy].batched
            else 1
        )
        count = min(len(left), max(math.ceil(len(left) / most), (pool.size or 1) // len(keys)))
        batches += [((problem, strategy), left[first::count]) for first in range(count)]
    with progress_bar(len(keys) * len(chosen), progress, counted=False) as bar, closing(pool):
        bar.advance(sum(map(len, results.values())))
        if executor is None:
            finished = _here(batches, by_problem, entrants, bar)
        else:
            finished = _elsewhere(batches, by_problem, entrants, bar, pool, device)
        for pair, trace in finished:
            results[pair].append(trace)
            if archive:
                archive.write(keys[pair], trace)
    for runs in results.values():
        runs.sort(key=lambda run: chosen.index(run.seed))
    result = Comparison(record, results)
    if len(failures := result.failures):
        first = "{problem}, {strategy}, seed {seed}: {error}".format_map(failures.iloc[0])
        if len(failures) == len(result.finals):
            raise SimulatorError(f"Every run failed. The first: {first}")
        warn(
            f"{len(failures)} of {len(result.finals)} runs failed; see failures. The first: {first}"
        )
    return result


def metrics_for(problem: Problem, plan: Plan, device: torch.device) -> Metrics:
    """The metrics that suit the plan's goal on this problem."""
    plan = plan.on(problem)
    plan.check_outputs(problem)
    suited = (kind for goal, kind in _METRICS.items() if isinstance(plan.goal, goal))
    return next(suited, ApproximationMetrics)(problem, plan, device)


def _pooled(problem: Problem, candidates: Values) -> Problem:
    """`problem` with its candidates as rows. Its optimum may be none of them, so it is dropped."""
    if (given := problem.candidates if candidates is None else candidates) is None:
        return problem
    rows = read_candidates(given, problem.space)
    rows = rows[problem.space.takes(rows).all(-1)]
    return replace(problem, candidates=rows, optimum=math.nan, optimizers=())


def _rehearse(metrics: Metrics, strategy: Any) -> None:
    """Show a mistake in the settings now, and not as the failure of every seed."""
    with computing():
        _, x = metrics.plan.start(metrics.problem, strategy, metrics.stream.key.new_zeros(1))
    if metrics.plan.until_target and math.isnan(metrics.measure.target):
        raise InputError(f"until_target needs a target for {metrics.measure.name}.")
    if metrics.measure.name not in metrics.offers(x):
        raise InputError(
            f"The metric {metrics.measure.name} needs the optimum of {metrics.problem.name}, "
            "which is not known, or its candidates; use metric='best'."
        )


def _here(
    batches: Batches, by_problem: dict[str, Metrics], entrants: dict[Pair, Strategy], bar: Bar
) -> Iterator[tuple[Pair, Trace]]:
    for pair, seeds in batches:
        bar.describe(", ".join(pair))
        for trace in traces(by_problem[pair[0]], entrants[pair], seeds, bar.advance):
            yield pair, trace


def _elsewhere(
    batches: Batches,
    by_problem: dict[str, Metrics],
    entrants: dict[Pair, Strategy],
    bar: Bar,
    pool: Pool,
    device: str | torch.device,
) -> Iterator[tuple[Pair, Trace]]:
    sent = {}
    for (problem, strategy), seeds in batches:
        work = (
            by_problem[problem].problem,
            by_problem[problem].plan,
            entrants[problem, strategy],
            seeds,
        )
        sent[pool.submit(_batch, device, *work)] = (problem, strategy), seeds
    while sent:
        pool.wait(sent)
        # Results come first, so that they are stored before an error is raised.
        future = min((f for f in sent if f.done()), key=lambda f: cause_of(f) is not None)
        pair, seeds = sent.pop(future)
        if (cause := cause_of(future)) is None:
            runs = future.result()
        elif pool.blames_call(cause):
            nothing = np.empty((0, by_problem[pair[0]].problem.space.dim))
            runs = [Trace(seed, nothing, {}, f"{type(cause).__name__}: {cause}") for seed in seeds]
        else:
            raise cause if isinstance(cause, InputError) else executor_error(cause)
        bar.advance(len(seeds))
        yield from ((pair, trace) for trace in runs)


def _batch(
    device: str | torch.device, problem: Problem, plan: Plan, strategy: Strategy, seeds: list[int]
) -> list[Trace]:
    """What a worker does."""
    return [*traces(metrics_for(problem, plan, resolve_device(device)), strategy, seeds, float)]


def _record(
    plan: Plan,
    seeds: list[int],
    by_problem: dict[str, Metrics],
    keys: dict[tuple[str, str], str],
    device: torch.device,
) -> dict[str, Any]:
    measures = {label: metrics.measure for label, metrics in by_problem.items()}
    return {
        "settings": {name: describe(value) for name, value in vars(plan).items()},
        "seeds": seeds,
        "pairs": [[*pair, key] for pair, key in keys.items()],
        "measures": {k: [*m[:2], None if math.isnan(m[2]) else m[2]] for k, m in measures.items()},
        "environment": environment(device),
    }
