"""The run loop: ask, simulate, tell, until the budget is spent."""

import time
from collections.abc import Callable
from typing import Any

from gpsample import limits, options
from gpsample.errors import InputError, SimulatorError, warn
from gpsample.goals import Approximate, GoalLike, RegionGoal
from gpsample.running.progress import progress_bar
from gpsample.running.simulators import Simulator, evaluate
from gpsample.running.stopping import StopLike, as_rules
from gpsample.space import SpaceLike
from gpsample.strategies.catalogue import StrategyLike
from gpsample.study.study import Study


def run(
    simulator: Simulator | None,
    space: SpaceLike,
    goal: GoalLike,
    strategy: StrategyLike = None,
    *,
    budget: int,
    batch: int | None = None,
    vectorized: bool = False,
    stop: StopLike = None,
    progress: bool | None = None,
    callback: Callable[[Study], object] | None = None,
    **settings: Any,
) -> Study:
    """Make a `Study(space, goal, strategy, **settings)`, and `advance` it to `budget` samples.

    If the run is interrupted or fails, the exception's `study` attribute holds the results so far.
    """
    study = Study(space, goal, strategy, **settings)
    try:
        return advance(
            study,
            simulator,
            budget=budget,
            batch=batch,
            vectorized=vectorized,
            stop=stop,
            progress=progress,
            callback=callback,
        )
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
    stop: StopLike = None,
    progress: bool | None = None,
    callback: Callable[[Study], object] | None = None,
) -> Study:
    """Run `simulator` on the study's points, the pending ones first, until it has `budget`.

    Args:
        simulator: Called as `simulator(**point)` if the inputs are named, and otherwise on a 1-D
            NumPy array. It returns a number or a dict of them; NaN or an exception is a failed run.
            It may be None if every function is cheap.
        budget: The number of evaluations in all, with the initial design and the failures.
        batch: The points chosen at each step: by default 10 for a region, and otherwise 1.
        vectorized: Call `simulator` once per batch, on a [q, d] tensor.
        stop: Rules such as "target:0.5", or functions of the study, of which any ends the run.
        progress: Whether to show a bar. By default a terminal or a notebook gets one.
        callback: Called with the study after each batch.
    """
    if not (callable(simulator) or (simulator is None and study.all_cheap)):
        raise InputError(f"simulator must be a function, not {simulator!r}.")
    budget = options.whole(budget, "budget")
    usual = 10 if isinstance(study.goal, RegionGoal) else 1
    batch = usual if batch is None else options.whole(batch, "batch")
    designed = len(study.remaining_design(budget))
    if designed > budget:
        raise InputError(
            f"The initial design has {designed} points, more than the budget of {budget}, which "
            "counts them too; raise budget or lower initial."
        )
    rules, started = as_rules(stop, study.goal), time.perf_counter()
    if study.strategy.needs_model and not (rules or study.all_cheap):
        limits.require_model(1, budget, study.device)
    study.stop_reason, failed_before = "", int(study.y.isnan().sum())
    with progress_bar(budget, progress) as bar:
        while not study.stop_reason and (left := budget - len(study.y)) > 0:
            x, designing = study.pending[:left], len(study.remaining_design()) > 0
            if len(x) == 0:
                x = study.ask(min(left, len(study.remaining_design()) or batch))
            for _ in evaluate(study, simulator, x, vectorized):
                if bar.shown:
                    bar.describe(_note(study), len(study.y))
            if callback is not None:
                callback(study)
            if len(study.remaining_design()) == 0 and study.y.isnan().all():
                raise SimulatorError(f"All {len(study.y)} first runs failed. {_first_error(study)}")
            reasons = (rule.check(study, time.perf_counter() - started) for rule in rules)
            study.stop_reason = next(filter(None, reasons), "")
            if study.all_cheap and not designing:
                study.stop_reason = "solved: every function is cheap"
    study.stop_reason = study.stop_reason or f"budget: {budget} samples are spent"
    if failed := int(study.y.isnan().sum()) - failed_before:
        warn(f"{failed} of {len(study.y)} runs failed. {_first_error(study)}")
    return study


def _note(study: Study) -> str:
    best = None if isinstance(study.goal, Approximate) else study.best
    notes = [] if best is None else [f"best {study.output} = {best.y:.6g}"]
    notes += [f"{failed} failed"] if (failed := int(study.y.isnan().sum())) else []
    return ", ".join(notes)


def _first_error(study: Study) -> str:
    return f"The first: {next(iter(study.errors.values()))}"
