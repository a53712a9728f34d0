"""The run loop: ask, simulate, tell, until the budget is spent."""

import contextlib
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gpsample.core import options
from gpsample.core.errors import ExhaustedError, InputError, SimulatorError, warn
from gpsample.engine.adapters.catalogue import true_model
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.space.inputs import Fidelity
from gpsample.space.space import SpaceLike
from gpsample.study.changes import Changed
from gpsample.study.goals import GoalLike
from gpsample.study.initial import check_cost
from gpsample.study.running.command import Command
from gpsample.study.running.formats import Formats
from gpsample.study.running.gradients import Way
from gpsample.study.running.identity import Simulator, identity_of
from gpsample.study.running.pools import open_pool
from gpsample.study.running.progress import progress_bar
from gpsample.study.running.reparse import reparse as read_again
from gpsample.study.running.simulators import Dispatcher, ways_of
from gpsample.study.running.stopping import Rule, StopLike, as_rules
from gpsample.study.strategies import StrategyLike
from gpsample.study.study import Study


def run(
    simulator: Simulator | None,
    space: SpaceLike,
    goal: GoalLike,
    strategy: StrategyLike = None,
    *,
    budget: int,
    **settings: Any,
) -> Study:
    """Make a `Study`, and `advance` it to `budget` samples. It takes the arguments of both.

    If the run is interrupted or fails, the exception's `study` attribute holds the results so far.
    With `path`, the same call resumes.
    """
    own = {name: settings.pop(name) for name in options.parameters_of(advance) if name in settings}
    if isinstance(surrogate := settings.get("surrogate"), str) and surrogate == "true":
        settings["surrogate"] = true_model(getattr(simulator, "__self__", simulator))
    if callable(simulator) or isinstance(simulator, Command):
        settings["identity"] = identity_of(simulator, rereads=bool(own.get("reparse")))
    with Study(space, goal, strategy, changed=own.get("changed"), **settings) as study:
        try:
            return advance(study, simulator, budget=budget, **own)
        except BaseException as error:
            error.study = study  # type: ignore[attr-defined]
            if study.y.isfinite().any():
                error.add_note("The results so far are in this exception's `study` attribute.")
            raise


def advance(
    study: Study,
    simulator: Simulator | None,
    *,
    budget: int,
    batch: int | None = None,
    vectorized: bool = False,
    workers: int | None = None,
    executor: Any = None,
    asynchronous: bool = False,
    retries: int = 0,
    stop: StopLike = None,
    progress: bool | None = None,
    callback: Callable[[Study], object] | None = None,
    fixed: Mapping[str, Any] | None = None,
    gradients: bool | Way = False,
    shared: str | Sequence[str] = (),
    reparse: bool = False,
    changed: Changed = None,
) -> Study:
    """Run `simulator` on the study's points, the pending ones first, until it has `budget`.

    Args:
        simulator: A `Command`, or a function that is called as `simulator(**point)` if the inputs
            are named, and otherwise on a 1-D NumPy array. It returns a number, an array, a `Curve`
            or a dict of those; NaN or an exception is a failed run. It may be None if every
            function is cheap.
        budget: The number of evaluations in all, with the initial design and the failures. With a
            `Fidelity` it is the cost of that many at the last level.
        batch: The points chosen at each step: by default one for each worker, or with none 10 for
            a region and otherwise 1.
        vectorized: Call `simulator` once per batch and worker, on a [q, d] tensor.
        workers: How many evaluations run at once, each in a process of its own.
        executor: A `concurrent.futures.Executor` or a Dask client to run them on instead.
        asynchronous: Give a free worker a new point at once. The run then depends on timing.
        retries: How often a failed evaluation is tried again before it is recorded.
        stop: Rules such as "target:0.5", or functions of the study, of which any ends the run.
        progress: Whether to show a bar. By default a terminal or a notebook gets one.
        callback: Called with the study after each batch.
        fixed: Values by name, at which to hold some inputs during this call.
        gradients: Whether the simulator gives them. It returns a pair of its result and them, or a
            dict with the key "gradients", or is written in torch. Finding out which may take one
            more call; "result" or "autograd" says it beforehand.
        shared: Inputs that have one value in each batch, such as an oven's temperature.
        reparse: First read a `Command`'s new outputs, and those whose patterns have changed, from
            the files of its earlier runs.
        changed: What the results so far are if the simulator has changed, as for `Study`.
    """
    budget, rules = options.whole(budget, "budget"), as_rules(stop, study.goal)
    ways = ways_of(gradients, simulator, vectorized)
    _check_simulator(study, simulator, vectorized, options.flag(reparse, "reparse"))
    at_once = next((n for n in (batch, workers) if isinstance(n, int) and n > 0), 1)
    if simulator is not None:
        identity = identity_of(simulator, rereads=reparse)
        study._bind(identity.simulator, identity.fingerprint, changed=changed, rereads=reparse)
    study._remaining_design(budget, bool(ways), at_once)
    _check_plan(study, simulator, budget, bool(rules), bool(ways))
    if shared and asynchronous:
        raise InputError("shared= needs whole batches, so it cannot be asynchronous.")
    pool = open_pool(workers, executor, isinstance(simulator, Command))
    if options.flag(asynchronous, "asynchronous") and not (pool.size or batch):
        raise InputError("asynchronous=True needs workers, to know how many to keep running.")
    usual = pool.size if workers or executor else None
    usual = usual or study.goal.batch
    batch = usual if batch is None else options.whole(batch, "batch")
    retries = options.whole(retries, "retries", 0)
    if reparse and isinstance(simulator, Command):
        read_again(study, simulator, accepted=changed == "accept")
    study._conclude("")  # the first write, now that nothing is left to refuse
    if len(study) == len(study.errors) > 0:
        study.reopen_failures()  # the set-up was at fault, and may have been repaired
    jobs = Dispatcher(study, simulator, pool, vectorized, retries, ways)
    started = time.perf_counter()
    failed_before = len(study.errors)
    with jobs.running(), progress_bar(budget, progress) as bar:
        pending = study.pending
        jobs.send(pending[study.cost + study.space.cost_of(pending).cumsum(0) <= budget + ROUNDING])
        spent = False
        if len(study) and not jobs.out:
            study.stop_reason = _reason(study, rules, 0)
        while True:
            designed, left = len(study._remaining_design()), budget - study._results.committed
            left = math.floor(left / study.space.costs[0] + ROUNDING)  # runs, at the most
            room = (pool.size or batch) - jobs.out if asynchronous else batch * (jobs.out == 0)
            if room > 0 and left > 0 and not (study.stop_reason or spent):
                count = min(left, room if shared else designed or room)
                spent = _ask(study, jobs, count, fixed, budget, shared)
            if not jobs.out:
                break
            jobs.collect()
            if bar.shown:
                bar.describe(_note(study), study.cost)
            if asynchronous or not jobs.out:
                if callback is not None:
                    callback(study)
                seconds = time.perf_counter() - started
                study.stop_reason = study.stop_reason or _reason(study, rules, seconds)
    whole = f"the cost of {budget} runs is" if study.space.levels else f"{budget} samples are"
    study._conclude(study.stop_reason or f"budget: {whole} spent")
    if failed := len(study.errors) - failed_before:
        warn(f"{failed} of {len(study)} runs failed. {_first_error(study)}")
    study._answer.conclude()
    return study


def _check_simulator(
    study: Study, simulator: Simulator | None, vectorized: bool, reparse: bool
) -> None:
    """Refuse a simulator that cannot be given the study's points."""
    if reparse and not (isinstance(simulator, Command) and simulator.outputs):
        raise InputError("reparse needs a program with outputs, whose patterns it looks for.")
    if isinstance(simulator, Command):
        inputs = study.space.inputs.items()
        varied = [name for name, entry in inputs if entry.width or isinstance(entry, Fidelity)]
        simulator.check(study.space.names, varied)
        simulator.expect_units(study.units)
        if vectorized:
            raise InputError("A Command takes one point at a time, so it cannot be vectorized.")
    elif not (callable(simulator) or (simulator is None and study._results.all_cheap)):
        raise InputError(f"simulator must be a function or a gs.Command, not {simulator!r}.")


def _check_plan(
    study: Study, simulator: Simulator | None, budget: int, may_stop: bool, gradients: bool
) -> None:
    """Refuse now whatever would go wrong after runs have been paid for."""
    if isinstance(simulator, Command):
        Formats.of(simulator, study.space).check(study)
    if gradients:
        study._check_gradients()
    check_cost(study._remaining_design(), study.space, budget)
    if study._strategy.needs_model and not (may_stop or study._results.all_cheap):
        size = study.space.size if study._candidates is None else len(study._candidates)
        study._check_size(int(min(budget, size)), gradients)


def _ask(
    study: Study,
    jobs: Dispatcher,
    count: int,
    fixed: Mapping[str, Any] | None,
    budget: int,
    shared: str | Sequence[str],
) -> bool:
    """Send up to `count` points, and say whether the next would have cost too much."""
    with contextlib.suppress(ExhaustedError):
        if room := study._room(count, fixed):
            jobs.send(x := study.ask(room, fixed=fixed, budget=budget, shared=shared))
            return len(x) < room and bool(study.space.levels)
    study.stop_reason = "exhausted: every point of the space has been tried"
    return False


def _reason(study: Study, rules: list[Rule], seconds: float) -> str:
    """Why the run should stop; empty if it should not."""
    designing = len(study._remaining_design()) > 0 or study._results.design_pending
    if len(study) == len(study.errors) > 0 and not designing:
        raise SimulatorError(f"All {len(study)} first runs failed. {_first_error(study)}")
    if study._results.all_cheap and study._steps:
        return "solved: every function is cheap"
    return next(filter(None, (rule.check(study, seconds) for rule in rules)), "")


def _note(study: Study) -> str:
    notes = study._answer.status()
    notes += [f"{len(study)} runs"] if study.space.levels else []
    notes += [f"{failed} failed"] if (failed := len(study.errors)) else []
    return ", ".join(notes)


def _first_error(study: Study) -> str:
    return f"The first: {next(iter(study.errors.values()))}"
