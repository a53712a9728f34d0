"""Running one strategy on many seeds, and on problems of one size, as one batch."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.recording import MeasuredRuns
from gpsample.bench.comparison.samples import no_pending
from gpsample.bench.comparison.trace import Trace
from gpsample.core import computing
from gpsample.core.errors import ExhaustedError, warn
from gpsample.core.scrubbing import scrubbed
from gpsample.engine.data.observed import Observed
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.study.sampler import StudySampler
from gpsample_kernels import threads_for

# Measuring a model may cost more than a step, so it waits until the samples have grown by a factor.
_GROWTH = 1.2
# While samples are counted to a target for the model, it is measured at every step, and then often.
_EVERY_STEP_UP_TO = 170  # samples
_GROWTH_WHILE_COUNTING = 1.04


def run_in_lockstep(
    problems: ProblemSet, strategy: Strategy, runs: list[Run], advance: Callable[[float], object]
) -> Iterator[Trace]:
    """Yield the trace of each of `runs` in turn, and tell `advance` of each share of one done.

    If the batch fails, its halves are tried, until the runs that fail stand alone. That also
    serves when memory runs out, or when a user's function takes only one seed.
    """
    parts = [
        MeasuredRuns(metrics, seeds=[run.seed for run in group])
        for metrics, group in itertools.groupby(runs, problems.metrics)
    ]
    batch = _Seeds(parts, advance)
    error = ""
    try:
        batch.finish(strategy)
    except Exception as cause:  # a user's function may fail in any way, and the others go on
        error = error_text(cause)

    if not error or len(runs) == 1:
        advance(len(runs) - batch.done)
        for part in parts:
            yield from part.traces(error)
        return

    advance(-batch.done)
    del batch, parts  # the halves may need their memory
    middle = len(runs) // 2
    failed_alone = False
    for half in (runs[:middle], runs[middle:]):
        for trace in run_in_lockstep(problems, strategy, half, advance):
            failed_alone |= bool(trace.error)
            yield trace
    if not failed_alone:
        warn(f"A batch of seeds failed, so they ran in smaller ones, more slowly. {error}")


def error_text(cause: BaseException) -> str:
    """Return what a run keeps of the error that ended it."""
    return scrubbed(f"{type(cause).__name__}: {cause}")


@dataclass(eq=False)
class _Seeds:
    """The runs that one sampler advances together, in a part for each problem.

    Attributes:
        advance: Is told of each further share of a run that is done.
        done: The sum of those shares.
    """

    parts: list[MeasuredRuns]
    advance: Callable[[float], object]
    done: float = 0

    @threads_for()
    def finish(self, strategy: Strategy) -> None:
        """Take steps until the budget is spent, or every seed has reached a target that ends it."""
        new = [part.start(strategy) for part in self.parts]
        seconds = math.nan
        sampler = self._sampler(strategy)
        if not strategy.takes_design:
            new, seconds = self._propose(sampler, _joined([part.observed for part in self.parts]))

        last_measured = 0  # the number of samples that the model then had
        while True:
            observed = self._simulate(new, sampler.progress.steps, seconds)
            self._report_progress()
            is_last = self._runs_left <= 0 or self._ends_at_target
            if not is_last:
                new, seconds = self._propose(sampler, observed)
            n = observed.x.shape[1]
            if (is_last or self._model_is_due(n, last_measured)) and sampler.can_model(observed):
                last_measured = n
                self._measure_model(sampler, observed)
            if is_last or self._ends_at_target:
                return

    def _sampler(self, strategy: Strategy) -> StudySampler:
        """Return the sampler of all the seeds."""
        if len(self.parts) == 1:
            return self.parts[0].sampler
        seeds = torch.cat([part.sampler.seeds for part in self.parts])
        return self._metrics.plan.sampler(self._metrics.problem, strategy, seeds)

    def _propose(self, sampler: StudySampler, observed: Observed) -> tuple[list[Tensor], float]:
        """Return each part's next points in its own units, and each seed's share of their time."""
        started = _clock(observed.x.device)
        count = min(self._metrics.plan.batch, self._runs_left)
        unit = sampler.propose(observed, no_pending(observed), count)
        if unit.shape[1] < count:
            raise ExhaustedError("Every point of the space has been tried; lower the budget.")
        levels = sampler.levels_for(unit, observed, no_pending(observed), left=self._budget_left)
        points = [part.points(unit[rows], levels[rows]) for part, rows in self._rows()]
        seconds = _clock(observed.x.device) - started
        return points, seconds / self._size

    def _simulate(self, new: list[Tensor], step: int, seconds: float) -> Observed:
        """Run each part's `new` points, and return the samples of all the seeds."""
        observed = [
            part.run(x, step=step, seconds=seconds, shared_by=self._size)
            for part, x in zip(self.parts, new, strict=True)
        ]
        return _joined(observed)

    def _model_is_due(self, n: int, last_measured: int) -> bool:
        """Return whether the model of `n` samples is to be measured, though the run goes on."""
        metrics = self._metrics
        if not (metrics.throughout or any(metric.needs_model for metric in metrics.plan.metrics)):
            return False
        ranks_by_model = metrics.measure.name not in self.parts[0].steps[-1]
        if ranks_by_model and not math.isnan(metrics.measure.target):
            return n <= _EVERY_STEP_UP_TO or n >= _GROWTH_WHILE_COUNTING * last_measured
        return n >= _GROWTH * last_measured

    def _measure_model(self, sampler: StudySampler, observed: Observed) -> None:
        with computing():
            scene = sampler.scene(observed, no_pending(observed))
            designs = self._metrics.recommended(scene)
            for part, rows in self._rows():
                part.measure_model(scene if len(self.parts) == 1 else _scene_of(part, scene, rows))
                if designs is not None:
                    part.measure_recommended(designs[rows])
        if sampler.fit(observed).done:  # even a strategy with no model then refits from this one
            sampler.adopt(observed)

    def _report_progress(self) -> None:
        done = self._size - self._budget_left.relu().sum().item() / self._metrics.plan.budget
        self.advance(done - self.done)
        self.done = done

    def _rows(self) -> Iterator[tuple[MeasuredRuns, slice]]:
        """Yield each part, with the rows that its seeds have in the batch."""
        start = 0
        for part in self.parts:
            yield part, slice(start, start + len(part.seeds))
            start += len(part.seeds)

    @property
    def _metrics(self) -> Metrics:
        """Those of the first part, whose plan and kind of problem the others share."""
        return self.parts[0].metrics

    @property
    def _size(self) -> int:
        return sum(len(part.seeds) for part in self.parts)

    @property
    def _ends_at_target(self) -> bool:
        return self._metrics.plan.until_target and all(part.reached.all() for part in self.parts)

    @property
    def _budget_left(self) -> Tensor:
        return torch.cat([part.budget_left for part in self.parts])

    @property
    def _runs_left(self) -> int:
        """The most evaluations that any seed can still afford."""
        cheapest = self._metrics.problem.space.costs[0]
        return math.floor(self._budget_left.max().item() / cheapest + ROUNDING)


def _joined(parts: list[Observed]) -> Observed:
    return parts[0].joined(parts[1:])


def _scene_of(part: MeasuredRuns, whole: Scene, rows: slice) -> Scene:
    """Return the scene of one `part`, whose model is those `rows` of the `whole` batch's."""
    observed = part.observed
    scene = part.sampler.scene(observed, no_pending(observed))
    return replace(scene, fit=lambda: whole.model[:, rows])


def _clock(device: torch.device) -> float:
    """Return seconds of CPU time, which other programs do not add to; on a GPU, elapsed time.

    A GPU works while the CPU waits, so there the clock is read once the GPU has finished.
    """
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return time.perf_counter()
    if threading.current_thread() is threading.main_thread():
        return time.process_time()  # with that of torch's threads
    return time.thread_time()  # an executor's other threads are running other batches
