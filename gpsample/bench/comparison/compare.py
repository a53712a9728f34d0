"""`compare`: every strategy on every problem, over the same seeds."""

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from gpsample.bench.comparison.archive import Archive, environment
from gpsample.bench.comparison.changes import Changes
from gpsample.bench.comparison.describing import describe
from gpsample.bench.comparison.entries import Entry, read_problems, read_seeds, read_strategies
from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.own_metrics import OwnMetric
from gpsample.bench.comparison.plan import Plan, free_memory
from gpsample.bench.comparison.problem_set import ProblemSet, Run, pooled
from gpsample.bench.comparison.result import Comparison
from gpsample.bench.comparison.reuse import Reuse
from gpsample.bench.comparison.spreading import Job, elsewhere, here, usual_workers
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.core import CPU, InputError, SimulatorError, Values, computing, limits, options, warn
from gpsample.core.devices import named_device, places_for, resolve_device
from gpsample.engine.search.strategy import Strategy
from gpsample.outputs.derived import Derived
from gpsample.study.goals import GoalLike, as_goal
from gpsample.study.initial import Initial
from gpsample.study.running.pools import open_pool
from gpsample.study.running.progress import progress_bar
from gpsample.study.strategies import as_strategy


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
    workers: int | None = None,
    derived: Mapping[str, Any] | None = None,
) -> Comparison:
    """Run each strategy on each problem. A seed gives all strategies the same initial design.

    `goal`, `budget`, `batch`, `initial`, `surrogate`, `refit`, `device`, `progress`,
    `candidates` and `derived` are as for `run`.

    Args:
        problems: Suites, and whatever `gs.problems.get` takes: one, a list, or a dict by label.
        strategies: Likewise, of sweeps, of `Entry`s and of whatever a `Study` takes.
        goal: A problem with several objectives takes "min" or "pareto" for their front.
        seeds: How many, or which.
        path: A folder that keeps each finished run, so that the same call resumes. A few stored
            evaluations and steps are repeated first, and what has changed is run again.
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
        workers: How many processes share the seeds, and on CUDA the GPUs. By default a long
            comparison takes every core or every GPU, and a short one runs in this process.
    """
    chosen, goal = read_seeds(seeds), as_goal("min" if goal == "pareto" else goal)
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
        Derived.read(derived) if derived else None,
    )
    named = {label: pooled(one, candidates) for label, one in read_problems(problems).items()}
    work = plan.work(named.values(), len(chosen) * len(named))
    where = resolve_device(device, work) if executor is None else CPU
    room = free_memory(where) if memory is None else options.real(memory, "memory", least=0)
    workers = None if workers is None else options.whole(workers, "workers", most=10_000)
    problem_set = ProblemSet(named, plan, where)
    by_problem = {label: problem_set.metrics(Run(label, chosen[0])) for label in named}
    sets = {label: problem_set.under(entry.settings) for label, entry in listed.items()}
    entrants = _entrants(sets, listed, chosen[0])
    record = _record(plan, chosen, by_problem, [*entrants], where)
    if executor is not None:
        record["environment"]["device"] = f"{device} (on the workers)"
    results: dict[Pair, list[Trace]] = {pair: [] for pair in entrants}
    reuse = None
    if archive:
        archive.begin(record)
        reuse = Reuse(archive, Changes(archive, problem_set, sets, listed, entrants))
        results = reuse.stored(chosen, quiet=progress is False)
    reused = sum(map(len, results.values()))
    left = {pair: sorted({*chosen} - {run.seed for run in results[pair]}) for pair in entrants}
    if workers is None and executor is None:
        workers = usual_workers(_jobs(sets, entrants, left, room, 1), where)
    pool = open_pool(None if workers == 1 else workers, executor, external=False)
    # The processes of one machine share its memory, or that of its GPUs.
    sharing = (
        1 if executor else math.ceil((pool.size or 1) / len({*places_for(where, pool.size or 1)}))
    )
    jobs = _jobs(sets, entrants, left, room / sharing, pool.size or 1)
    places = places_for(where, pool.size or 1) if executor is None else [device] * len(jobs)
    with progress_bar(len(entrants) * len(chosen), progress, counted=False) as bar, closing(pool):
        bar.advance(reused)
        finished = here(jobs, bar) if pool.inline else elsewhere(jobs, bar, pool, places)
        for pair, trace in finished:
            results[pair].append(trace)
            if reuse:
                reuse.store(pair, trace)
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
            plan, scatters = metrics.plan, bool(metrics.problem.space.scattered)
            if (key := (label, repr(plan.goal))) not in made:
                made[key] = as_strategy(entry.strategy, plan.goal, plan.derived, scatters)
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
) -> list[Job]:
    """The runs in batches: as few as fit in `memory`, but enough to keep the `workers` busy."""
    kinds: dict[tuple[str, Hashable], list[Run]] = defaultdict(list)
    for (problem, label), strategy in entrants.items():
        kind = label, sets[label].kind(problem, strategy)
        kinds[kind] += (Run(problem, seed) for seed in seeds[problem, label])
    jobs = []
    waiting = [(label, runs) for (label, _), runs in kinds.items() if runs]
    # Smaller batches are less efficient, so they are split only to share the work evenly.
    costly = sum(entrants[runs[0].problem, label].needs_model for label, runs in waiting)
    parts = workers // math.gcd(workers, costly) if 0 < costly < 2 * workers else 1
    for label, runs in waiting:
        problems = sets[label]
        strategy, first = entrants[runs[0].problem, label], problems.problems[runs[0].problem]
        most = problems.plan.seeds_at_once(first, memory) if strategy.batched else 1
        wanted = parts if strategy.needs_model else workers // len(waiting)
        count = min(len(runs), max(math.ceil(len(runs) / most), wanted))
        ends = [len(runs) * part // count for part in range(count + 1)]
        jobs += [Job(label, problems, strategy, runs[a:b]) for a, b in itertools.pairwise(ends)]
    return jobs


def _record(
    plan: Plan,
    seeds: list[int],
    by_problem: dict[str, Metrics],
    pairs: list[Pair],
    device: torch.device,
) -> dict[str, Any]:
    return {
        "settings": {
            name: describe(value)
            for name, value in vars(plan).items()
            if name != "metrics" and (name != "derived" or value)
        },
        "seeds": seeds,
        "pairs": [[*pair] for pair in pairs],
        "measures": {label: metrics.measure.stored() for label, metrics in by_problem.items()},
        "signs": {
            k: v for own in by_problem.values() for k, v in (own.signs | own.own_signs).items()
        },
        "environment": environment(device),
    }
