"""`compare`: every strategy on every problem, over the same seeds."""

import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import torch

from gpsample import limits, options
from gpsample.arrays import autograd_allowed, resolve_device
from gpsample.comparison.archive import Archive, describe, environment, key_of
from gpsample.comparison.judges import Judge, judge_for
from gpsample.comparison.lockstep import Trace, traces
from gpsample.comparison.plan import Plan, free_memory, labelled, read_seeds, strategy_label
from gpsample.comparison.result import Comparison
from gpsample.errors import InputError, SimulatorError, warn
from gpsample.goals import GoalLike, RegionGoal, as_goal
from gpsample.problems import get
from gpsample.running.progress import Bar, progress_bar
from gpsample.strategies.catalogue import as_strategy
from gpsample.study.initial import Initial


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
    progress: bool | None = None,
) -> Comparison:
    """Run each strategy on each problem. A seed gives all strategies the same initial design.

    `goal`, `budget`, `batch`, `initial`, `surrogate`, `refit`, `device` and `progress` are as for
    `run`.

    Args:
        problems: Whatever `gs.problems.get` takes: one, a list, or a dict by label.
        strategies: Likewise, of whatever a `Study` takes.
        seeds: How many, or which.
        path: A folder that keeps each finished run, so that the same call resumes.
        metric: The one that ranks: by default "regret", "recall" or "rmse", as suits the goal.
        target: The value of it to count samples to: by default 1% of the optimum, or recall 0.95.
        until_target: End a batch once all its seeds are there, and rank by the samples needed.
        radius: Of recall, in the unit cube.
        cheap: Which of a problem's constraints are evaluated directly: True for all, or their
            names, with "objective" for that.
        memory: The bytes that a batch of seeds may take: by default 1.5 GB, or half a GPU's free.
    """
    chosen, where, goal = read_seeds(seeds), resolve_device(device), as_goal(goal)
    usual = 10 if isinstance(goal, RegionGoal) else 1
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
    judges = {label: judge_for(get(problem), plan, where) for label, problem in named.items()}
    listed = labelled(strategies, "strategy", strategy_label)
    entrants = {label: as_strategy(strategy, goal) for label, strategy in listed.items()}
    for judge in judges.values():
        _rehearse(judge, max(entrants.values(), key=lambda strategy: strategy.needs_model))

    keys = {(p, s): key_of(judges[p].problem, entrants[s]) for p in judges for s in entrants}
    record = _record(plan, chosen, judges, keys, where)
    if archive := None if path is None else Archive(Path(path)):
        archive.begin(record)
    results = {}
    with progress_bar(len(keys) * len(chosen), progress, counted=False) as bar:
        for (problem, strategy), key in keys.items():
            bar.describe(f"{problem}, {strategy}")
            runs = _runs(judges[problem], entrants[strategy], chosen, room, archive, key, bar)
            results[problem, strategy] = sorted(runs, key=lambda run: chosen.index(run.seed))
    result = Comparison(record, results)
    if len(failures := result.failures):
        first = "{problem}, {strategy}, seed {seed}: {error}".format_map(failures.iloc[0])
        if len(failures) == len(result.finals):
            raise SimulatorError(f"Every run failed. The first: {first}")
        warn(
            f"{len(failures)} of {len(result.finals)} runs failed; see failures. The first: {first}"
        )
    return result


def _rehearse(judge: Judge, strategy: Any) -> None:
    """Show a mistake in the settings now, and not as the failure of every seed."""
    with autograd_allowed():
        _, x = judge.plan.start(judge.problem, strategy, judge.stream.key.new_zeros(1))
    if judge.plan.until_target and math.isnan(judge.measure.target):
        raise InputError(f"until_target needs a target for {judge.measure.name}.")
    if judge.measure.name not in judge.offers(x):
        raise InputError(
            f"The metric {judge.measure.name} needs the optimum of {judge.problem.name}, which is "
            "not known; use metric='best'."
        )


def _runs(
    judge: Judge,
    strategy: Any,
    seeds: list[int],
    memory: float,
    archive: Archive | None,
    key: str,
    bar: Bar,
) -> Iterator[Trace]:
    """The stored runs of one pair, and then the others, in as few equal batches as fit."""
    stored = [archive.read(key, seed) for seed in seeds] if archive else []
    done = {run.seed: run for run in stored if run is not None and not run.error}
    bar.advance(len(done))
    yield from done.values()
    left = [seed for seed in seeds if seed not in done]
    most = judge.plan.seeds_at_once(judge.problem, memory) if strategy.batched else 1
    for first in range(count := math.ceil(len(left) / most)):
        for trace in traces(judge, strategy, left[first::count], bar.advance):
            if archive:
                archive.write(key, trace)
            yield trace


def _record(
    plan: Plan,
    seeds: list[int],
    judges: dict[str, Judge],
    keys: dict[tuple[str, str], str],
    device: torch.device,
) -> dict[str, Any]:
    measures = {label: judge.measure for label, judge in judges.items()}
    return {
        "settings": {name: describe(value) for name, value in vars(plan).items()},
        "seeds": seeds,
        "pairs": [[*pair, key] for pair, key in keys.items()],
        "measures": {k: [*m[:2], None if math.isnan(m[2]) else m[2]] for k, m in measures.items()},
        "environment": environment(device),
    }
