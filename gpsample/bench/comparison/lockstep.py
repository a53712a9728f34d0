"""Running one strategy on many seeds, and on problems of one size, as one batch."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.samples import Evaluations
from gpsample.bench.comparison.trace import OUTPUT, Trace
from gpsample.core import CPU, computing
from gpsample.core.errors import ExhaustedError, warn
from gpsample.core.scrubbing import scrubbed
from gpsample.engine.data.observed import Observed
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.study.analysis.optimum import best_predicted
from gpsample.study.sampler import StudySampler
from gpsample_kernels import threads_for

# Measuring a model may cost more than a step. While samples are counted to a target for it, that is
# done at every step up to this many, and then often; otherwise seldom, by growth of the samples.
_ALWAYS_UP_TO, _OFTEN, _SELDOM = 170, 1.04, 1.2


def traces(
    problems: ProblemSet, strategy: Strategy, runs: list[Run], advance: Callable[[float], object]
) -> Iterator[Trace]:
    """The trace of each of `runs` in turn. `advance` is told of each share of one that gets done.

    If the batch fails, its halves are tried, until the runs that fail stand alone. That also
    serves when memory runs out, or when a user's function takes only one seed.
    """
    groups = itertools.groupby(runs, problems.metrics)
    parts = [_Part(metrics, [run.seed for run in own]) for metrics, own in groups]
    batch, error = _Batch(parts, advance), ""
    try:
        batch.finish(strategy)
    except Exception as cause:  # a user's function may fail in any way, and the others go on
        error = error_text(cause)
    if error and len(runs) > 1:
        advance(-batch.done)
        del batch, parts
        halves, errors = (runs[: len(runs) // 2], runs[len(runs) // 2 :]), []
        for trace in (t for half in halves for t in traces(problems, strategy, half, advance)):
            errors.append(trace.error)
            yield trace
        if not any(errors):
            warn(f"A batch of seeds failed, so they ran in smaller ones, more slowly. {error}")
        return
    advance(len(runs) - batch.done)
    for part in parts:
        yield from part.traces(error)


def error_text(cause: BaseException) -> str:
    """What a run keeps of the error that ended it."""
    return scrubbed(f"{type(cause).__name__}: {cause}")


@dataclass(eq=False)
class _Part(Evaluations):
    """The b seeds of a batch that are on one problem: their samples, and what was measured."""

    steps: list[Columns] = field(default_factory=list)  # each holds [b, q], and x as [b, q, d]
    kept: Columns = field(default_factory=dict)

    def start(self, strategy: Strategy) -> Tensor:
        design = super().start(strategy)
        self.reached = torch.zeros_like(self.sampler.seeds, dtype=torch.bool)
        return design

    def points(self, unit: Tensor, levels: Tensor) -> Tensor:
        return self.metrics.problem.space.at_level(self.sampler.allowed.from_unit(unit), levels)

    def run(self, new: Tensor, step: int, seconds: float, shared_by: int) -> Observed:
        """Simulate and measure the points `new` [b, q, d].

        Choosing them took each of the batch's `shared_by` seeds a share of so many `seconds`.
        """
        old = self.x.shape[1]
        results = self.add(new, step)
        rules = self.sampler.rules
        y = rules.target.of((observed := self.observed).outputs)
        columns = {"x": new, "y": y[:, old:], "step": torch.full_like(y[:, old:], step)}
        objectives = rules.outputs.goal[1 : len(self.metrics.plan.goal.senses)]
        columns |= {f"y{number}": results[name] for number, name in enumerate(objectives, 2)}
        columns["seconds"] = torch.full_like(y[:, old:], seconds)
        columns["shared_by"] = torch.full_like(y[:, old:], shared_by)
        columns |= {OUTPUT + name: values for name, values in results.items()}
        if self.metrics.problem.space.levels:
            columns["cost"] = self.cost.round(decimals=10).where(self.afforded, math.nan)
        self.steps.append({})
        self._note(columns | self.metrics.of_samples(self.x, y, old, self.kept))
        for metric in (own for own in self.metrics.plan.metrics if not own.needs_model):
            so_far = ((self.x[:, :n], y[:, :n]) for n in range(old + 1, y.shape[1] + 1))
            values = [metric.of(self.metrics.problem, self.seeds, *own) for own in so_far]
            self._note({metric.name: torch.stack(values, 1)})
        return observed

    def note_model(self, scene: Scene) -> None:
        """Add the metrics of the model in `scene`."""
        self.note_last(self.metrics.of_model(scene))
        self.note_last(self.of_model(scene))

    def note_last(self, measured: Columns) -> None:
        """Add metrics [b] that were taken after the latest step."""
        blank = torch.full_like(self.steps[-1]["y"][:, 1:], math.nan)
        self._note({name: torch.cat([blank, v[:, None]], 1) for name, v in measured.items()})

    def traces(self, error: str) -> Iterator[Trace]:
        """Each seed's trace. A metric is NaN where it was not measured."""
        joined = {
            name: torch.cat([s.get(name, s["y"] * math.nan) for s in self.steps if s], 1).to(CPU)
            for name in dict.fromkeys(name for step in self.steps for name in step)
        }
        nothing = np.empty((0, self.metrics.problem.space.dim))
        for row, seed in enumerate(self.seeds):
            own = {name: values[row].numpy() for name, values in joined.items()}
            own = _within_budget(own) if "cost" in own else own
            yield Trace.from_arrays(seed, {"x": nothing, **own, "error": np.array(error)})

    def _note(self, columns: Columns) -> None:
        self.steps[-1].update(columns)
        if (measure := self.metrics.measure).name in columns:
            self.reached = self.reached | measure.reached(columns[measure.name]).any(-1)


@dataclass(eq=False)
class _Batch:
    """Parts that one sampler advances together. They are of a kind, so the first speaks for all."""

    parts: list[_Part]
    advance: Callable[[float], object]
    done: float = 0

    @threads_for()
    def finish(self, strategy: Strategy) -> None:
        parts, metrics, plan = self.parts, self.parts[0].metrics, self.parts[0].metrics.plan
        new, seconds, measured = [part.start(strategy) for part in parts], math.nan, 0
        seeds = torch.cat([part.sampler.seeds for part in parts])
        sampler = parts[0].sampler
        sampler = sampler if len(parts) == 1 else plan.sampler(metrics.problem, strategy, seeds)
        if not strategy.takes_design:
            new, seconds = self._propose(sampler, _joined([part.observed for part in parts]))
        while True:
            pairs = zip(parts, new, strict=True)
            step = sampler.progress.steps
            observed = _joined([part.run(x, step, seconds, len(seeds)) for part, x in pairs])
            n = observed.x.shape[1]
            self._progress(len(seeds) - self._left.relu().sum().item() / plan.budget)
            if not (last := self._runs_left <= 0 or self._arrived):
                new, seconds = self._propose(sampler, observed)
            by_model = metrics.measure.name not in parts[0].steps[-1]
            counting = by_model and not math.isnan(metrics.measure.target)
            growth = _SELDOM if not counting else 1 if n <= _ALWAYS_UP_TO else _OFTEN
            throughout = metrics.throughout or any(own.needs_model for own in plan.metrics)
            due = last or (throughout and n >= growth * measured)
            if due and sampler.can_model(observed):
                measured = n
                self._measure(sampler, observed)
            if last or self._arrived:
                return

    @property
    def _arrived(self) -> bool:
        ending = self.parts[0].metrics.plan.until_target
        return ending and all(part.reached.all() for part in self.parts)

    @property
    def _left(self) -> Tensor:
        return torch.cat([part.left for part in self.parts])

    @property
    def _runs_left(self) -> int:
        """The most that any seed can still afford."""
        cheapest = self.parts[0].metrics.problem.space.costs[0]
        return math.floor(self._left.max().item() / cheapest + ROUNDING)

    def _rows(self) -> Iterator[tuple[_Part, slice]]:
        ends = itertools.accumulate(len(part.seeds) for part in self.parts)
        for part, end in zip(self.parts, ends, strict=True):
            yield part, slice(end - len(part.seeds), end)

    def _propose(self, sampler: StudySampler, observed: Observed) -> tuple[list[Tensor], float]:
        """Each part's next points in its own units, and each seed's share of their time."""
        plan = self.parts[0].metrics.plan
        started = _clock(observed.x.device)
        count = min(plan.batch, self._runs_left)
        if (unit := sampler.propose(observed, observed.x[:, :0], count)).shape[1] < count:
            raise ExhaustedError("Every point of the space has been tried; lower the budget.")
        levels = sampler.levels_for(unit, observed, observed.x[:, :0], left=self._left)
        points = [part.points(unit[rows], levels[rows]) for part, rows in self._rows()]
        return points, (_clock(observed.x.device) - started) / len(unit)

    def _measure(self, sampler: StudySampler, observed: Observed) -> None:
        with computing():
            scene, first = sampler.scene(observed, observed.x[:, :0]), self.parts[0].metrics
            designs = best_predicted(scene.for_search(True))[0] if first.recommends else None
            for part, rows in self._rows():
                own = scene
                if len(self.parts) > 1:
                    own = part.sampler.scene(part.observed, part.x[:, :0])
                    own = replace(own, fit=lambda rows=rows: scene.model[:, rows])  # type: ignore[misc]
                part.note_model(own)
                if designs is not None:
                    x = part.sampler.allowed.from_unit(designs[rows])
                    part.note_last(part.metrics.of_recommended(x[:, 0]))
        sampler.adopt(observed)  # so that even a strategy with no model refits from the last one

    def _progress(self, done: float) -> None:
        self.advance(done - self.done)
        self.done = done


def _joined(parts: list[Observed]) -> Observed:
    return parts[0].joined(parts[1:])


def _clock(device: torch.device) -> float:
    """Seconds of CPU time, which other programs do not add to; on a GPU, the time that has passed.

    A GPU works while the CPU waits, so there the clock is read once the GPU has finished.
    """
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return time.perf_counter()
    if threading.current_thread() is threading.main_thread():
        return time.process_time()  # with that of torch's threads
    return time.thread_time()  # an executor's other threads are running other batches


def _within_budget(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """One seed's rows that it could afford. The last gets what was measured of its final model."""
    end = int(np.isfinite(columns["cost"]).sum())
    kept = {name: values[:end].copy() for name, values in columns.items()}
    for name in {*columns} - {"x", "y", "seconds"}:
        if np.isnan(kept[name][-1]) and not name.startswith(OUTPUT):
            kept[name][-1] = columns[name][-1]
    return kept
