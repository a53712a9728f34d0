"""`compare`: every strategy on every problem, over the same seeds."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import torch

from gpsample.bench.comparison.archive import Archive, environment
from gpsample.bench.comparison.changes import Changes
from gpsample.bench.comparison.entries import read_problems, read_seeds, read_strategies
from gpsample.bench.comparison.lineup import Lineup
from gpsample.bench.comparison.plan import Plan, free_memory
from gpsample.bench.comparison.problem_set import ProblemSet, Run, with_candidates
from gpsample.bench.comparison.result import Comparison
from gpsample.bench.comparison.reuse import Reuse
from gpsample.bench.comparison.spreading import Spread
from gpsample.bench.comparison.stated_goal import read_goal
from gpsample.bench.comparison.trace import Pair, Trace
from gpsample.bench.comparison.user_metrics import read_metrics
from gpsample.core import CPU, SimulatorError, Values, limits, options, warn
from gpsample.core.devices import named_device, resolve_device
from gpsample.outputs.derived import Derived
from gpsample.study.goals import GoalLike
from gpsample.study.initial import Initial
from gpsample.study.running.progress import progress_bar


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
    """Run each strategy on each problem, and return the `Comparison` of all those runs.

    A seed gives all strategies the same initial design, and the seeds advance as one batch.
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

    Examples:
        >>> result = gs.compare("branin", ["ei", "random"], seeds=3, budget=12, initial=10)
        >>> table = result.table("markdown")
    """
    seeds = read_seeds(seeds)
    goal = read_goal(goal)
    if device != "auto":
        device = named_device(device)
    entries = read_strategies(strategies)
    archive = None if path is None else Archive(Path(path))
    plan = Plan(
        goal=goal,
        budget=options.whole(budget, "budget"),
        batch=goal.batch
        if batch is None
        else options.whole(batch, "batch", most=limits.MOST_BATCH),
        initial=initial,
        cheap=_read_cheap(cheap),
        surrogate=surrogate,
        refit=refit,
        metric=metric,
        target=None if target is None else options.real(target, "target"),
        until_target=options.flag(until_target, "until_target"),
        radius=options.real(radius, "radius", least=0),
        gradients=options.flag(gradients, "gradients"),
        metrics=read_metrics(metrics),
        derived=Derived.read(derived) if derived else None,
    )
    by_label = {
        label: with_candidates(problem, candidates)
        for label, problem in read_problems(problems).items()
    }
    work = plan.work(by_label.values(), runs=len(seeds) * len(by_label))
    local_device = resolve_device(device, work) if executor is None else CPU
    memory = free_memory(local_device) if memory is None else options.real(memory, "memory", 0)
    if workers is not None:
        workers = options.whole(workers, "workers", most=10_000)

    lineup = Lineup.of(ProblemSet(by_label, plan, local_device), entries, seed=seeds[0])
    record = _record(lineup, seeds)
    if executor is not None:
        record["environment"]["device"] = f"{device} (on the workers)"

    traces: dict[Pair, list[Trace]] = {pair: [] for pair in lineup.strategies}
    reuse = None
    if archive is not None:
        archive.begin(record)
        reuse = Reuse(archive, Changes(archive, lineup))
        traces = reuse.stored(seeds, quiet=progress is False)
    reused = sum(len(runs) for runs in traces.values())

    spread = Spread(
        lineup=lineup,
        seeds={pair: _missing(seeds, runs) for pair, runs in traces.items()},
        device=device,
        memory=memory,
        workers=workers,
        executor=executor,
    )
    pool = spread.open_pool()
    with progress_bar(len(traces) * len(seeds), progress, counted=False) as bar, closing(pool):
        bar.advance(reused)
        for pair, trace in spread.run(pool, bar):
            traces[pair].append(trace)
            if reuse is not None:
                reuse.store(pair, trace)

    for runs in traces.values():
        runs.sort(key=lambda run: seeds.index(run.seed))
    result = Comparison(record, traces, reused)
    _report_failures(result)
    return result


def _read_cheap(cheap: bool | Iterable[str]) -> bool | tuple[str, ...]:
    if isinstance(cheap, bool):
        return cheap
    return (cheap,) if isinstance(cheap, str) else tuple(cheap)


def _missing(seeds: list[int], runs: list[Trace]) -> list[int]:
    return sorted(set(seeds) - {run.seed for run in runs})


def _record(lineup: Lineup, seeds: list[int]) -> dict[str, Any]:
    """Return what a `Comparison` and its folder keep of the call, as JSON can hold it."""
    shared = lineup.shared
    measures = {}
    signs: dict[str, int] = {}
    for label in shared.problems:
        metrics = shared.metrics(Run(label, seeds[0]))
        measures[label] = metrics.measure.stored()
        signs |= {name: metrics.sign(name) for name in metrics.signs} | metrics.user_signs
    return {
        "settings": shared.plan.described(),
        "seeds": seeds,
        "pairs": [list(pair) for pair in lineup.strategies],
        "measures": measures,
        "signs": signs,
        "environment": environment(shared.device),
    }


def _report_failures(result: Comparison) -> None:
    """Warn of any runs that failed, or raise if all did."""
    failures = result.failures
    if failures.empty:
        return
    first = "{problem}, {strategy}, seed {seed}: {error}".format_map(failures.iloc[0])
    if len(failures) == len(result.finals):
        raise SimulatorError(f"Every run failed. The first: {first}")
    warn(f"{len(failures)} of {len(result.finals)} runs failed; see failures. The first: {first}")
