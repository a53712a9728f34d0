"""Running one strategy on many seeds, and on problems of one size, as one batch."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.analysis.optimum import best_predicted
from gpsample.comparison.metrics import Columns, Metrics
from gpsample.comparison.problem_set import ProblemSet, Run
from gpsample.comparison.reduced import Reduced
from gpsample.core import CPU, computing
from gpsample.core.errors import ExhaustedError, warn
from gpsample.models.units import in_units
from gpsample.question.cheap import Cheap
from gpsample.question.sampled import Sampled
from gpsample.search import ROUNDING, Observed, Scene, Strategy
from gpsample.study.sampler import Sampler
from gpsample_kernels import threads_for

# Measuring a model may cost more than a step. While samples are counted to a target for it, that is
# done at every step up to this many, and then often; otherwise seldom, by growth of the samples.
_ALWAYS_UP_TO, _OFTEN, _SELDOM = 170, 1.04, 1.2


class Trace(NamedTuple):
    """One seed's run: its samples [n, d], columns [n] by name, and what cut it short."""

    seed: int
    x: NDArray[Any]
    columns: dict[str, NDArray[Any]]
    error: str = ""

    @property
    def spent(self) -> NDArray[Any]:
        """The cost [n] after each run: with no fidelity, their number."""
        return self.columns.get("cost", np.arange(1.0, len(self.x) + 1))

    @property
    def ticks(self) -> NDArray[Any]:
        """The least whole budget [n] within which each run falls."""
        return np.ceil(self.spent - ROUNDING).astype(int)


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
        error = f"{type(cause).__name__}: {cause}"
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


@dataclass(eq=False)
class _Part:
    """The b seeds of a batch that are on one problem: their samples, and what was measured."""

    metrics: Metrics
    seeds: list[int]
    steps: list[Columns] = field(default_factory=list)  # each holds [b, q], and x as [b, q, d]
    kept: Columns = field(default_factory=dict)
    y: Columns = field(default_factory=dict)  # [b, n], by output
    gradients: Columns = field(default_factory=dict)  # [b, n, d]
    sources: dict[str, Sampled] = field(default_factory=dict)  # [b, n, p]

    def start(self, strategy: Strategy) -> Tensor:
        """The initial design [b, n, d]."""
        problem, device = self.metrics.problem, self.metrics.stream.device
        numbers = torch.tensor(self.seeds, device=device)
        self.sampler, design = self.metrics.plan.start(problem, strategy, numbers)
        self.x, self.reached = design[:, :0], numbers < 0
        self.cost = design.new_zeros(len(design), 1)
        return design

    @property
    def observed(self) -> Observed:
        """The samples so far, in the unit cube."""
        observed = Observed.told(self.x, self.y, self.sampler.rules, gradients=self.gradients)
        return replace(observed, sources=self.sources) if self.sources else observed

    @property
    def left(self) -> Tensor:
        """The cost [b] that each seed may still spend."""
        return self.metrics.plan.budget - self.cost[:, -1]

    def points(self, unit: Tensor, levels: Tensor) -> Tensor:
        return self.metrics.problem.space.at_level(self.sampler.allowed.from_unit(unit), levels)

    def run(self, new: Tensor, step: int, seconds: float) -> Observed:
        """Simulate and measure the points `new` [b, q, d], which took `seconds` to choose."""
        results, old = self._simulate(new, step), self.x.shape[1]
        # Seeds spend at different rates. One that is done goes on in the batch, but learns nothing.
        self.cost = self.cost[:, -1:] + self.metrics.problem.space.cost_of(new).cumsum(-1)
        afforded = self.cost <= self.metrics.plan.budget + ROUNDING
        self.x, rules = torch.cat([self.x, new], 1), self.sampler.rules
        results = {name: values.where(afforded, math.nan) for name, values in results.items()}
        self.y = _appended(self.y, results)
        self.gradients = _appended(self.gradients, self._differentiate(new))
        y = rules.target.of((observed := self.observed).outputs)
        columns = {"x": new, "y": y[:, old:], "step": torch.full_like(y[:, old:], step)}
        objectives = rules.outputs.goal[1 : len(self.metrics.plan.goal.senses)]
        columns |= {f"y{number}": results[name] for number, name in enumerate(objectives, 2)}
        columns["seconds"] = torch.full_like(y[:, old:], seconds)
        if self.metrics.problem.space.levels:
            columns["cost"] = self.cost.round(decimals=10).where(afforded, math.nan)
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
        for metric in (own for own in self.metrics.plan.metrics if own.needs_model):
            models = (
                in_units(scene.marginal[row], scene.rules.space) for row in range(len(self.x))
            )
            given = self.metrics.problem, self.seeds, self.x, self.y[scene.rules.target.name]
            self.note_last({metric.name: metric.of(*given, models)})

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
            yield Trace(seed, own.pop("x", nothing), own, error)

    def _note(self, columns: Columns) -> None:
        self.steps[-1].update(columns)
        if (measure := self.metrics.measure).name in columns:
            self.reached = self.reached | measure.reached(columns[measure.name]).any(-1)

    def _simulate(self, x: Tensor, step: int) -> Columns:
        """The modelled outputs [b, q] at `x` [b, q, d]. Their curves join the `sources`."""
        problem, noise = self.metrics.problem, self.sampler.stream.fork("noise").fork(step)
        if isinstance(problem, Reduced):
            outputs, new = problem.run(x, noise, self.sampler.rules.outputs.names)
            self.sources = {name: own.after(self.sources.get(name)) for name, own in new.items()}
            return outputs
        outputs = problem.exactly(x)
        for name in ("y", *(problem.objectives or ())) if problem.noise else ():
            draws = (noise if name == "y" else noise.fork(name)).normal(x.shape[1])
            outputs[name] = outputs[name] + problem.noise * draws
        return {name: outputs[name] for name in self.sampler.rules.outputs.names}

    @cached_property
    def _differentiable(self) -> list[Cheap]:
        problem, names = self.metrics.problem, self.sampler.rules.outputs.names
        return [Cheap(problem.functions[n], n, problem.space, self.x.device) for n in names]

    def _differentiate(self, x: Tensor) -> Columns:
        """The gradients [b, q, d], if the plan has them; NaN in the discrete inputs."""
        if not self.metrics.plan.gradients:
            return {}
        space = self.metrics.problem.space
        discrete = x.new_tensor([entry.discrete for entry in space.inputs.values()]).bool()
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            values = {f.name: f(space.to_unit(x)).sum() for f in self._differentiable}
            slopes = {name: torch.autograd.grad(y, x)[0] for name, y in values.items()}
        return {name: slope.masked_fill(discrete, math.nan) for name, slope in slopes.items()}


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
            observed = _joined([part.run(x, sampler.progress.steps, seconds) for part, x in pairs])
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

    def _propose(self, sampler: Sampler, observed: Observed) -> tuple[list[Tensor], float]:
        """Each part's next points in its own units, and the seconds they took for each seed."""
        plan, started = self.parts[0].metrics.plan, time.perf_counter()
        count = min(plan.batch, self._runs_left)
        if (unit := sampler.propose(observed, observed.x[:, :0], count)).shape[1] < count:
            raise ExhaustedError("Every point of the space has been tried; lower the budget.")
        levels = sampler.levels_for(unit, observed, observed.x[:, :0], left=self._left)
        points = [part.points(unit[rows], levels[rows]) for part, rows in self._rows()]
        if unit.is_cuda:
            torch.cuda.synchronize(unit.device)
        return points, (time.perf_counter() - started) / len(unit)

    def _measure(self, sampler: Sampler, observed: Observed) -> None:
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


def _appended(old: Columns, new: Columns) -> Columns:
    return {name: torch.cat([old[name], more], 1) if old else more for name, more in new.items()}


def _within_budget(columns: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """One seed's rows that it could afford. The last gets what was measured of its final model."""
    end = int(np.isfinite(columns["cost"]).sum())
    kept = {name: values[:end].copy() for name, values in columns.items()}
    for name in {*columns} - {"x", "y", "seconds"}:
        if np.isnan(kept[name][-1]):
            kept[name][-1] = columns[name][-1]
    return kept
