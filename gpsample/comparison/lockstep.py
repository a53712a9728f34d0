"""Running the seeds of one problem and strategy as one batch."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.comparison.metrics import Columns, Metrics
from gpsample.core.arrays import CPU, computing
from gpsample.core.errors import ExhaustedError, warn
from gpsample.question.goals import Pareto
from gpsample.search.scene import Observed
from gpsample.strategies.catalogue import StrategyLike
from gpsample.study.sampler import Sampler
from gpsample_kernels.threads import threads_for

# Measuring a model may cost more than a step. While samples are counted to a target for it, that is
# done at every step up to this many, and then often; otherwise seldom, by growth of the samples.
_ALWAYS_UP_TO, _OFTEN, _SELDOM = 170, 1.04, 1.2


class Trace(NamedTuple):
    """One seed's run: its samples [n, d], columns [n] by name, and what cut it short."""

    seed: int
    x: NDArray[Any]
    columns: dict[str, NDArray[Any]]
    error: str = ""


def traces(
    metrics: Metrics, strategy: StrategyLike, seeds: list[int], advance: Callable[[float], object]
) -> Iterator[Trace]:
    """Run `seeds`, and tell `advance` of each share of a run that gets done.

    If the batch fails, its halves are tried, until the seeds that fail stand alone. That also
    serves when memory runs out, or when a user's function takes only one seed.
    """
    run, error = _Run(metrics, advance), ""
    try:
        run.finish(strategy, seeds)
    except Exception as cause:  # a user's function may fail in any way, and the others go on
        error = f"{type(cause).__name__}: {cause}"
    if error and len(seeds) > 1:
        advance(-run.done)
        del run
        halves, errors = (seeds[: len(seeds) // 2], seeds[len(seeds) // 2 :]), []
        for trace in (
            trace for half in halves for trace in traces(metrics, strategy, half, advance)
        ):
            errors.append(trace.error)
            yield trace
        if not any(errors):
            warn(f"A batch of seeds failed, so they ran in smaller ones, more slowly. {error}")
        return
    advance(len(seeds) - run.done)
    for row, seed in enumerate(seeds):
        yield Trace(seed, *run.rows(row), error)


@dataclass(eq=False)
class _Run:
    metrics: Metrics
    advance: Callable[[float], object]
    done: float = 0
    steps: list[Columns] = field(default_factory=list)  # each holds [b, q], and x as [b, q, d]

    @threads_for()
    def finish(self, strategy: StrategyLike, seeds: list[int]) -> None:
        metrics, plan, problem = self.metrics, self.metrics.plan, self.metrics.problem
        numbers = torch.tensor(seeds, device=metrics.stream.key.device)
        sampler, new = plan.start(problem, strategy, numbers)
        x, outputs, kept = new[:, :0], None, dict[str, Tensor]()
        seconds, measured, reached = 0.0, 0, numbers < 0
        while True:
            results = self._simulate(sampler, new)
            old, x = x.shape[1], torch.cat([x, new], 1)
            outputs = results if outputs is None else torch.cat([outputs, results], -1)
            observed, n = Observed.of(x, outputs, sampler.allowed.rules), x.shape[1]
            y = observed.outputs[0]
            columns = {
                "x": new,
                "y": y[:, old:],
                "step": torch.full_like(y[:, old:], sampler.steps),
            }
            if isinstance(plan.goal, Pareto):
                others = enumerate(sampler.allowed.rules.of_goal(results)[1:], 2)
                columns |= {f"y{number}": values for number, values in others}
            columns["seconds"] = torch.full_like(y[:, old:], seconds if old else math.nan)
            self.steps.append(columns := columns | metrics.of_samples(x, y, old, kept))
            self._progress(len(seeds) * n / plan.budget)

            by_model = metrics.measure.name not in columns
            if not by_model:
                reached = reached | metrics.measure.reached(columns[metrics.measure.name]).any(-1)
            if not (last := n == plan.budget or (plan.until_target and bool(reached.all()))):
                new, seconds = _propose(sampler, observed, min(plan.batch, plan.budget - n))
            counting = by_model and not math.isnan(metrics.measure.target)
            growth = _SELDOM if not counting else 1 if n <= _ALWAYS_UP_TO else _OFTEN
            if (last or (metrics.throughout and n >= growth * measured)) and sampler.can_model(
                observed
            ):
                measured = n
                self._measure(sampler, observed)
                if by_model:
                    reached = reached | metrics.measure.reached(
                        columns[metrics.measure.name][:, -1]
                    )
            if last or (plan.until_target and reached.all()):
                return

    def rows(self, row: int) -> tuple[NDArray[Any], dict[str, NDArray[Any]]]:
        """The samples and the columns of one seed. A metric is NaN where it was not measured."""
        names = dict.fromkeys(name for step in self.steps for name in step)
        joined = {
            name: torch.cat([s.get(name, s["y"] * math.nan)[row] for s in self.steps])
            .to(CPU)
            .numpy()
            for name in names
        }
        return joined.pop("x", np.empty((0, self.metrics.problem.space.dim))), joined

    def _simulate(self, sampler: Sampler, x: Tensor) -> Tensor:
        """The modelled outputs [k, b, q] at `x` [b, q, d]."""
        goal, noise = self.metrics.plan.goal, sampler.stream.fork("noise").fork(sampler.steps)
        outputs = self.metrics.problem.exactly(x)
        if self.metrics.problem.noise:
            for name in "y", *(self.metrics.problem.objectives or ()):
                draws = (noise if name == "y" else noise.fork(name)).normal(x.shape[1])
                outputs[name] = outputs[name] + self.metrics.problem.noise * draws
        first, *others = goal.outputs or ["y"]
        names = [first, *sampler.allowed.rules.modelled.intervals, *others]
        return torch.stack([outputs[name] for name in names])

    def _measure(self, sampler: Sampler, observed: Observed) -> None:
        with computing():
            measured = self.metrics.of_model(sampler.scene(observed, observed.x[:, :0]))
        sampler.adopt(observed)  # so that even a strategy with no model refits from the last one
        step = self.steps[-1]
        for name, values in measured.items():
            step[name] = torch.full_like(step["y"], math.nan)
            step[name][:, -1] = values

    def _progress(self, done: float) -> None:
        self.advance(done - self.done)
        self.done = done


def _propose(sampler: Sampler, observed: Observed, count: int) -> tuple[Tensor, float]:
    """The next points [b, count, d] in their own units, and the seconds they took for each seed."""
    started = time.perf_counter()
    x = sampler.allowed.from_unit(sampler.propose(observed, observed.x[:, :0], count))
    if x.shape[1] < count:
        raise ExhaustedError("Every point of the space has been tried; lower the budget.")
    if x.is_cuda:
        torch.cuda.synchronize(x.device)
    return x, (time.perf_counter() - started) / len(x)
