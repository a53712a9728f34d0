"""The run loop: ask, simulate, tell, until the budget is spent."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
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
from gpsample.study.running.calls import Caller, ways_of
from gpsample.study.running.command import Command
from gpsample.study.running.dispatcher import Dispatcher
from gpsample.study.running.formats import Formats
from gpsample.study.running.gradients import Way
from gpsample.study.running.identity import Simulator, identity_of
from gpsample.study.running.pools import open_pool
from gpsample.study.running.progress import Bar, progress_bar
from gpsample.study.running.reparse import reparse as read_again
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
    """Make a `Study`, `advance` it to `budget` samples, and return it.

    It takes the arguments of both. If the run is interrupted or fails, the exception's `study`
    attribute holds the results so far. With `path`, the same call resumes.

    Example:
        >>> def drag(angle, chord):
        ...     return (angle - 3) ** 2 + 10 * (chord - 0.6) ** 2
        >>> study = gs.run(drag, {"angle": (0, 10), "chord": (0.2, 1)}, "min", budget=8)
        >>> best = study.best
    """
    run_settings = {
        name: settings.pop(name) for name in options.parameters_of(advance) if name in settings
    }
    surrogate = settings.get("surrogate")
    if isinstance(surrogate, str) and surrogate == "true":
        settings["surrogate"] = true_model(getattr(simulator, "__self__", simulator))
    if callable(simulator) or isinstance(simulator, Command):
        settings["identity"] = identity_of(simulator, rereads=bool(run_settings.get("reparse")))
    with Study(space, goal, strategy, changed=run_settings.get("changed"), **settings) as study:
        try:
            return advance(study, simulator, budget=budget, **run_settings)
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

    It returns the same `study`.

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
    budget = options.whole(budget, "budget")
    rules = as_rules(stop, study.goal)
    ways = ways_of(gradients, simulator, vectorized)
    _check_simulator(study, simulator, vectorized, reparse=options.flag(reparse, "reparse"))
    if simulator is not None:
        identity = identity_of(simulator, rereads=reparse)
        study._bind(identity.simulator, identity.fingerprint, changed=changed, rereads=reparse)
    study._remaining_design(budget, bool(ways), _runs_at_once(batch, workers))  # this draws it
    _check_plan(study, simulator, budget, may_stop=bool(rules), gradients=bool(ways))

    if shared and asynchronous:
        raise InputError("shared= needs whole batches, so it cannot be asynchronous.")
    pool = open_pool(workers, executor, external=isinstance(simulator, Command))
    if options.flag(asynchronous, "asynchronous") and not (pool.size or batch):
        raise InputError("asynchronous=True needs workers, to know how many to keep running.")
    if batch is not None:
        batch = options.whole(batch, "batch")
    elif (workers or executor) and pool.size:
        batch = pool.size
    else:
        batch = study.goal.batch
    retries = options.whole(retries, "retries", 0)
    if reparse and isinstance(simulator, Command):
        read_again(study, simulator, accepted=changed == "accept")

    study._conclude("")  # the first write, now that nothing is left to refuse
    if _all_have_failed(study):
        study.reopen_failures()  # the set-up was at fault, and may have been repaired
    failed_before = len(study.errors)
    caller = Caller(study=study, simulator=simulator, vectorized=vectorized, ways=ways)
    dispatcher = Dispatcher(study=study, caller=caller, pool=pool, retries=retries)
    loop = _Loop(
        study=study,
        dispatcher=dispatcher,
        budget=budget,
        batch=batch,
        asynchronous=asynchronous,
        rules=rules,
        callback=callback,
        fixed=fixed,
        shared=shared,
    )
    with dispatcher.running(), progress_bar(budget, progress) as bar, _known(study, budget):
        loop.run(bar)
    _conclude(study, budget, failed=len(study.errors) - failed_before)
    return study


@contextlib.contextmanager
def _known(study: Study, budget: int) -> Iterator[None]:
    """Let the `study`'s strategy plan by this `budget`, for the length of one call."""
    study._ledger.sampler.budget = budget
    try:
        yield
    finally:
        study._ledger.sampler.budget = None


@dataclass(eq=False, kw_only=True)
class _Loop:
    """One call of `advance`, whose arguments have been checked.

    Attributes:
        next_is_too_costly: Whether the study has a point to run that the budget cannot pay for.
    """

    study: Study
    dispatcher: Dispatcher
    budget: int
    batch: int
    asynchronous: bool
    rules: list[Rule]
    callback: Callable[[Study], object] | None
    fixed: Mapping[str, Any] | None
    shared: str | Sequence[str]
    started: float = field(default_factory=time.perf_counter)
    next_is_too_costly: bool = False

    def run(self, bar: Bar) -> None:
        """Ask and collect until nothing is running, and nothing more is to be sent."""
        study = self.study
        dispatcher = self.dispatcher
        pending = study.pending
        total_cost = study.cost + study.space.cost_of(pending).cumsum(0)
        dispatcher.send(pending[total_cost <= self.budget + ROUNDING])
        if len(study) and not dispatcher.outstanding:
            study.stop_reason = self._reason_to_stop(seconds=0)

        while True:
            count = self._count_to_ask()
            if count > 0:
                self._ask(count)
            if not dispatcher.outstanding:
                return
            dispatcher.collect()
            if bar.shown:
                bar.describe(_status(study), study.cost)
            if self.asynchronous or not dispatcher.outstanding:
                self._end_batch()

    def _count_to_ask(self) -> int:
        """How many points to ask for now. The initial design is asked for as a whole."""
        study = self.study
        outstanding = self.dispatcher.outstanding
        designed = len(study._remaining_design())
        if self.asynchronous:
            free = (self.dispatcher.pool.size or self.batch) - outstanding
        else:
            free = 0 if outstanding else self.batch
        if free <= 0 or study.stop_reason or self.next_is_too_costly:
            return 0
        cost_left = self.budget - study._results.committed
        most_runs = math.floor(cost_left / study.space.costs[0] + ROUNDING)
        return min(most_runs, designed if designed and not self.shared else free)

    def _ask(self, count: int) -> None:
        """Send up to `count` points, or stop if the space has none left."""
        study = self.study
        with contextlib.suppress(ExhaustedError):
            room = study._room(count, self.fixed)
            if room:
                x = study.ask(room, fixed=self.fixed, budget=self.budget, shared=self.shared)
                self.dispatcher.send(x)
                self.next_is_too_costly = len(x) < room and bool(study.space.levels)
                return
        study.stop_reason = "exhausted: every point of the space has been tried"

    def _end_batch(self) -> None:
        if self.callback is not None:
            self.callback(self.study)
        if not self.study.stop_reason:
            self.study.stop_reason = self._reason_to_stop(time.perf_counter() - self.started)

    def _reason_to_stop(self, seconds: float) -> str:
        """Why the run should stop; empty if it should not."""
        study = self.study
        in_design = len(study._remaining_design()) > 0 or study._results.design_pending
        if _all_have_failed(study) and not in_design:
            raise SimulatorError(f"All {len(study)} first runs failed. {_first_error(study)}")
        if study._results.all_cheap and study._steps:
            return "solved: every function is cheap"
        for rule in self.rules:
            reason = rule.check(study, seconds)
            if reason:
                return reason
        return ""


def _runs_at_once(batch: Any, workers: Any) -> int:
    """The size of a batch, as far as these arguments say before they are checked."""
    for count in (batch, workers):
        if isinstance(count, int) and count > 0:
            return count
    return 1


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


def _conclude(study: Study, budget: int, failed: int) -> None:
    """Store why the run has ended, and warn of its `failed` runs and of doubts of the answer."""
    spent = f"the cost of {budget} runs is" if study.space.levels else f"{budget} samples are"
    study._conclude(study.stop_reason or f"budget: {spent} spent")
    if failed:
        warn(f"{failed} of {len(study)} runs failed. {_first_error(study)}")
    study._answer.conclude()


def _status(study: Study) -> str:
    """The note beside the progress bar."""
    notes = list(study._answer.status())
    if study.space.levels:
        notes.append(f"{len(study)} runs")
    if study.errors:
        notes.append(f"{len(study.errors)} failed")
    return ", ".join(notes)


def _all_have_failed(study: Study) -> bool:
    return len(study) > 0 and len(study.errors) == len(study)


def _first_error(study: Study) -> str:
    return f"The first: {next(iter(study.errors.values()))}"
