"""`compare`: every strategy on every problem, over the same seeds."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from gpsample.comparison.archive import Archive, describe, environment
from gpsample.comparison.entries import Entry, read_problems, read_seeds, read_strategies
from gpsample.comparison.lockstep import Trace, traces
from gpsample.comparison.metrics import Metrics
from gpsample.comparison.own_metrics import OwnMetric
from gpsample.comparison.plan import Plan, free_memory
from gpsample.comparison.problem_set import ProblemSet, Run, pooled
from gpsample.comparison.result import Comparison
from gpsample.comparison.reuse import Pair, Reuse
from gpsample.core import CPU, InputError, SimulatorError, Values, computing, limits, options, warn
from gpsample.core.devices import named_device, resolve_device
from gpsample.problems import Problem
from gpsample.question import GoalLike, as_goal
from gpsample.running.pools import Workers, cause_of, executor_error, open_pool
from gpsample.running.progress import Bar, progress_bar
from gpsample.strategies import Strategy
from gpsample.strategies.catalogue import as_strategy
from gpsample.study.initial import Initial


class _Together(NamedTuple):
    """Runs that advance as one batch."""

    label: str
    problems: ProblemSet
    strategy: Strategy
    runs: list[Run]


Finished = Iterator[tuple[Pair, Trace]]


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
    gradients: bool = False,
    metrics: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run each strategy on each problem. A seed gives all strategies the same initial design.

    `goal`, `budget`, `batch`, `initial`, `surrogate`, `refit`, `device`, `progress` and
    `candidates` are as for `run`.

    Args:
        problems: Suites, and whatever `gs.problems.get` takes: one, a list, or a dict by label.
        strategies: Likewise, of sweeps, of `Entry`s and of whatever a `Study` takes.
        goal: A problem with several objectives takes "min" or "pareto" for their front.
        seeds: How many, or which.
        path: A folder that keeps each finished run, so that the same call resumes. A run is made
            again if your code, or a value that it reads, has changed since.
        metric: The one that ranks: by default "regret", "recall", "rmse" or "hypervolume_gap".
        target: The value of it to count samples to: by default 1% of the optimum, or recall 0.95.
        until_target: End a batch once all its seeds are there, and rank by the samples needed.
        radius: Of recall, in the unit cube.
        cheap: Which of a problem's constraints are evaluated directly: True for all, or their
            names, with "objective" for that.
        memory: The bytes that a batch of seeds may take: by default 1.5 GB, or half a GPU's free.
        executor: A `concurrent.futures.Executor` or a Dask client, to spread the batches over. Each
            worker finds its own `device`.
        gradients: Whether each run also gives the model its gradients, free of noise. They come by
            autograd, or else by differences that are not counted.
        metrics: Functions by name, of any of `x` [n, d], `y` [n], `problem`, `seed` and `model`,
            that give a number for one run so far. Lower is better, or give (function, "max").
    """
    chosen, goal = read_seeds(seeds), as_goal("min" if goal == "pareto" else goal)
    where = resolve_device(device) if executor is None else CPU
    device = device if device == "auto" else named_device(device)
    listed = read_strategies(strategies)
    archive = None if path is None else Archive(Path(path))
    plan = Plan(
        goal,
        options.whole(budget, "budget"),
        goal.batch if batch is None else options.whole(batch, "batch", most=limits.MOST_BATCH),
        initial,
        cheap if isinstance(cheap, bool) else (cheap,) if isinstance(cheap, str) else (*cheap,),
        surrogate,
        refit,
        metric,
        None if target is None else options.real(target, "target"),
        options.flag(until_target, "until_target"),
        options.real(radius, "radius", least=0),
        options.flag(gradients, "gradients"),
        OwnMetric.all_of(metrics),
    )
    room = free_memory(where) if memory is None else options.real(memory, "memory", least=0)
    named = {label: pooled(one, candidates) for label, one in read_problems(problems).items()}
    problem_set = ProblemSet(named, plan, where)
    by_problem = {label: problem_set.metrics(Run(label, chosen[0])) for label in named}
    sets = {label: problem_set.under(entry.settings) for label, entry in listed.items()}
    entrants = _entrants(sets, listed, chosen[0])
    makers = {(p, s): (named[p], own, listed[s].settings) for (p, s), own in entrants.items()}
    reuse = Reuse(archive, plan, makers)
    keys = reuse.keys
    record = _record(plan, chosen, by_problem, keys, where)
    if executor is not None:
        record["environment"]["device"] = f"{device} (on the workers)"
    if archive:
        archive.begin(record)
    pool = open_pool(None, executor, external=False)
    results = reuse.stored(chosen, quiet=progress is False)
    reused = sum(map(len, results.values()))
    left = {pair: sorted({*chosen} - {run.seed for run in results[pair]}) for pair in keys}
    jobs = _jobs(sets, entrants, left, room, pool.size or 1)
    with progress_bar(len(keys) * len(chosen), progress, counted=False) as bar, closing(pool):
        bar.advance(reused)
        finished = _here(jobs, bar) if executor is None else _elsewhere(jobs, bar, pool, device)
        for pair, trace in finished:
            results[pair].append(trace)
            if archive:
                archive.write(keys[pair], trace)
    reuse.settle(record)
    for runs in results.values():
        runs.sort(key=lambda run: chosen.index(run.seed))
    result = Comparison(record, results, reused)
    if len(failures := result.failures):
        first = "{problem}, {strategy}, seed {seed}: {error}".format_map(failures.iloc[0])
        if len(failures) == len(result.finals):
            raise SimulatorError(f"Every run failed. The first: {first}")
        count = f"{len(failures)} of {len(result.finals)}"
        warn(f"{count} runs failed; see failures. The first: {first}")
    return result


def _entrants(
    sets: dict[str, ProblemSet], listed: dict[str, Entry], seed: int
) -> dict[Pair, Strategy]:
    """Each strategy for each problem's goal, once the settings have been rehearsed."""
    made: dict[tuple[str, str], Strategy] = {}
    entrants: dict[Pair, Strategy] = {}
    for problem in next(iter(sets.values())).problems:
        sharing: dict[Metrics, list[Strategy]] = defaultdict(list)
        for label, entry in listed.items():
            metrics = sets[label].metrics(Run(problem, seed))
            if (key := (label, repr(metrics.plan.goal))) not in made:
                made[key] = as_strategy(entry.strategy, metrics.plan.goal)
            entrants[problem, label] = made[key]
            sharing[metrics].append(made[key])
        for metrics, strategies in sharing.items():
            _rehearse(metrics, strategies)
    return entrants


def _rehearse(metrics: Metrics, strategies: list[Strategy]) -> None:
    """Show a mistake in the settings now, and not as the failure of every seed."""
    hungriest = max(strategies, key=lambda strategy: strategy.needs_model)
    with computing():
        sampler, _ = metrics.plan.start(metrics.problem, hungriest, metrics.stream.key.new_zeros(1))
        x = sampler.allowed.from_unit(sampler.allowed.sample(1, sampler.stream))
    for strategy in strategies:
        strategy.check(sampler.allowed.rules)
    if metrics.plan.until_target and math.isnan(metrics.measure.target):
        raise InputError(f"until_target needs a target for {metrics.measure.name}.")
    if metrics.measure.name not in (*metrics.offers(x), *metrics.own_signs):
        raise InputError(
            f"The metric {metrics.measure.name} needs the optimum of {metrics.problem.name}, "
            "which is not known, or its candidates, or to be free of constraints; use 'best'."
        )


def _jobs(
    sets: dict[str, ProblemSet],
    entrants: dict[Pair, Strategy],
    seeds: dict[Pair, list[int]],
    memory: float,
    workers: int,
) -> list[_Together]:
    """The runs in batches: as few as fit in `memory`, but enough to keep the `workers` busy."""
    kinds: dict[tuple[str, Hashable], list[Run]] = defaultdict(list)
    for (problem, label), strategy in entrants.items():
        kind = label, sets[label].kind(problem, strategy)
        kinds[kind] += (Run(problem, seed) for seed in seeds[problem, label])
    jobs = []
    for (label, _), runs in (waiting := [pair for pair in kinds.items() if pair[1]]):
        problems = sets[label]
        strategy, first = entrants[runs[0].problem, label], problems.problems[runs[0].problem]
        most = problems.plan.seeds_at_once(first, memory) if strategy.batched else 1
        count = min(len(runs), max(math.ceil(len(runs) / most), workers // len(waiting)))
        ends = [len(runs) * part // count for part in range(count + 1)]
        jobs += [
            _Together(label, problems, strategy, runs[a:b]) for a, b in itertools.pairwise(ends)
        ]
    return jobs


def _here(jobs: list[_Together], bar: Bar) -> Finished:
    for label, problems, strategy, runs in jobs:
        count = len({run.problem for run in runs})
        bar.describe(f"{runs[0].problem if count == 1 else f'{count} problems'}, {label}")
        for trace, run in zip(traces(problems, strategy, runs, bar.advance), runs, strict=True):
            yield (run.problem, label), trace


def _elsewhere(
    jobs: list[_Together], bar: Bar, pool: Workers, device: str | torch.device
) -> Finished:
    sent = {}
    for job in jobs:
        own = {run.problem: job.problems.problems[run.problem] for run in job.runs}
        sent[pool.submit(_batch, device, own, job.problems.plan, job.strategy, job.runs)] = job
    while sent:
        pool.wait(sent)
        # Results come first, so that they are stored before an error is raised.
        future = min((f for f in sent if f.done()), key=lambda f: cause_of(f) is not None)
        label, problems, _, runs = sent.pop(future)
        if (cause := cause_of(future)) is None:
            found = future.result()
        elif pool.blames_call(cause):
            nothing = np.empty((0, problems.problems[runs[0].problem].space.dim))
            found = [Trace(r.seed, nothing, {}, f"{type(cause).__name__}: {cause}") for r in runs]
        else:
            raise cause if isinstance(cause, InputError) else executor_error(cause)
        bar.advance(len(runs))
        yield from (((run.problem, label), trace) for run, trace in zip(runs, found, strict=True))


def _batch(
    device: str | torch.device,
    problems: dict[str, Problem],
    plan: Plan,
    strategy: Strategy,
    runs: list[Run],
) -> list[Trace]:
    """What a worker does."""
    return [*traces(ProblemSet(problems, plan, resolve_device(device)), strategy, runs, float)]


def _record(
    plan: Plan,
    seeds: list[int],
    by_problem: dict[str, Metrics],
    keys: dict[tuple[str, str], str],
    device: torch.device,
) -> dict[str, Any]:
    measures = {label: metrics.measure for label, metrics in by_problem.items()}
    return {
        "settings": {
            name: describe(value) for name, value in vars(plan).items() if name != "metrics"
        },
        "seeds": seeds,
        "pairs": [[*pair, key] for pair, key in keys.items()],
        "measures": {k: [*m[:2], None if math.isnan(m[2]) else m[2]] for k, m in measures.items()},
        "signs": {
            k: v for own in by_problem.values() for k, v in (own.signs | own.own_signs).items()
        },
        "environment": environment(device),
    }
