"""Telling whether a problem and a user's metrics have changed, by repeating stored evaluations."""

import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy  # which imports `stats` on first use
import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.problem_set import ProblemSet, Run
from gpsample.bench.comparison.samples import further_objectives, simulate
from gpsample.bench.comparison.trace import Arrays, Trace
from gpsample.bench.comparison.user_metrics import UserMetric
from gpsample.bench.problems.table import Lookup
from gpsample.core import CPU
from gpsample.study.sampler import StudySampler
from gpsample_kernels import Stream

P = ParamSpec("P")
T = TypeVar("T")

_SPREAD_EVALUATIONS = 4  # that are repeated, beside the best
_REPEATS = 5  # of a function that does not repeat itself
_FALSE_ALARM = 1e-5  # the chance of taking such a function's normal noise for a change
METRIC = "metric "  # begins the name of a user's metric, where it is kept among other things


def or_none(check: Callable[P, T]) -> Callable[P, T | None]:
    """Return `check` made silent: it gives None if it fails, as a user's code may in any way."""

    @functools.wraps(check)
    def silent(*arguments: P.args, **named: P.kwargs) -> T | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return check(*arguments, **named)
        except Exception:
            return None

    return silent


def outline(problems: ProblemSet, label: str) -> list[float]:
    """Return numbers that change with a problem's domain, candidates, table or optimum."""
    problem = problems.problems[label]
    unit = Stream.from_seeds(torch.tensor(0, device=CPU)).uniform(16, len(problem.space.axes))
    weights = torch.linspace(1, 2, problem.space.dim, dtype=torch.float64, device=CPU)
    numbers = (problem.space.from_unit(unit).nan_to_num() @ weights).tolist()
    if problem.candidates is not None:
        rows = problem.candidates.to(CPU).nan_to_num()
        numbers += [len(rows), (rows @ weights).mean().item()]
    unadapted = getattr(problem.function, "function", problem.function)
    if isinstance(unadapted, Lookup):
        values = unadapted.values.to(CPU).nan_to_num()
        shares = Stream.from_seeds(torch.tensor(1, device=CPU)).uniform(len(values))
        numbers.append((values.asinh() @ shares).item())
    numbers += [problem.optimum, *(problem.reference or {}).values()]
    if problems.plan.until_target:  # then the target decides how long a run is
        numbers.append(problem.precision or 0)
    return [float(number) for number in numbers if math.isfinite(number)]


def same_outline(before: list[float], now: list[float]) -> bool:
    """Return whether two results of `outline` agree, to rounding."""
    return len(before) == len(now) and np.allclose(before, now, rtol=1e-9, atol=0)


@or_none
def has_other_bounds(metrics: Metrics, run: Trace) -> bool:
    """Return whether the run began with today's initial design, but over other bounds."""
    seeds = torch.tensor([run.seed], device=metrics.stream.device)
    _, designs = metrics.plan.start(metrics.problem, "random", seeds)
    design = as_array(designs[0])
    stored = run.x[run.steps[0]]
    same_order = np.array_equal(design.argsort(0, "stable"), stored.argsort(0, "stable"))
    return same_order and not is_close(design, stored)


@or_none
def problem_repeats(problems: ProblemSet, label: str, runs: list[Trace]) -> bool:
    """Return whether the problem gives a few stored results of `runs`, and judges them alike.

    The user's metrics that need no model are taken again too, where the runs have them.
    """
    evaluations = _chosen_evaluations(problems, label, runs)
    best = evaluations[0]
    if best.run.outputs and not set(best.metrics.problem.functions) <= set(best.run.outputs):
        return False  # it has a new output
    names = [name for name in best.columns if all(name in other.columns for other in evaluations)]

    def by_name(rows: list[dict[str, float]]) -> Arrays:
        return {name: np.array([row[name] for row in rows]) for name in names}

    def repeat() -> Arrays:
        return by_name([evaluation.repeat() for evaluation in evaluations])

    stored = by_name([evaluation.stored() for evaluation in evaluations])
    spreads = {name: _spread(best.columns[name]) for name in names}
    first = repeat()
    differing = [name for name in names if not is_close(first[name], stored[name], spreads[name])]
    if not differing:
        return _judged_alike(best.metrics, best.run)

    second = repeat()
    if any(is_close(first[name], second[name], spreads[name]) for name in differing):
        return False  # it repeats itself, so the difference is no noise
    repeats = [first, second] + [repeat() for _ in range(_REPEATS - 2)]
    return all(
        _within_noise(stored[name], np.array([values[name] for values in repeats]))
        for name in differing
    )


def is_close(now: NDArray[Any], stored: NDArray[Any], spread: float = 0) -> bool:
    """Return whether numbers agree to rounding, as values of something that varies by `spread`."""
    finite = np.isfinite(stored)
    if now.shape != stored.shape or not np.array_equal(np.isfinite(now), finite):
        return False
    now = now[finite]
    stored = stored[finite]
    single_precision = np.array_equal(stored.astype(np.float32), stored) and (stored % 1).any()
    if single_precision:
        allowed = 1e-5 * (spread + abs(stored))
    else:
        allowed = 1e-6 * spread + 1e-10 * abs(stored)
    return bool((abs(now - stored) <= allowed).all())


def as_array(values: Tensor) -> NDArray[Any]:
    """Return a tensor of any device as a NumPy array."""
    return values.detach().to(CPU).numpy()


def as_batch(values: NDArray[Any], metrics: Metrics) -> Tensor:
    """Return one run's stored `values` as a batch of one, on the device of `metrics`."""
    return torch.tensor(values, device=metrics.stream.device)[None]


@dataclass(frozen=True, eq=False)
class _StoredEvaluation:
    """One `row` of a stored `run`, on the problem that `metrics` judges."""

    metrics: Metrics
    run: Trace
    row: int

    @functools.cached_property
    def columns(self) -> Arrays:
        """The run's outputs and the user's metrics [n]. Up to 0.3.0, only the goal's outputs."""
        columns = self.run.columns
        outputs = dict(self.run.outputs)
        if not outputs:
            objectives = further_objectives(self._sampler)
            outputs = {name: columns[column] for column, name in objectives.items()}
            outputs[self._sampler.rules.target.name] = columns["y"]
        return outputs | {METRIC + user.name: columns[user.name] for user in self._user_metrics}

    def stored(self) -> dict[str, float]:
        """Return what its row of the `columns` holds."""
        return {name: values[self.row] for name, values in self.columns.items()}

    def repeat(self) -> dict[str, float]:
        """Return what that row would hold today."""
        step = int(self.run.columns["step"][self.row])
        x = as_batch(self.run.x[: self.row + 1], self.metrics)
        y = as_batch(self.run.columns["y"][: self.row + 1], self.metrics)
        place = self.row - self.run.steps[step].start
        values, _ = simulate(self.metrics, self._sampler, x[:, -1:], step=step, first=place)
        for metric in self._user_metrics:
            values[METRIC + metric.name] = metric.of(self.metrics.problem, [self.run.seed], x, y)
        return {name: value.item() for name, value in values.items()}

    @property
    def _user_metrics(self) -> list[UserMetric]:
        """Those that the run has, and that need no model."""
        of_samples = [metric for metric in self.metrics.plan.metrics if not metric.needs_model]
        return [metric for metric in of_samples if metric.name in self.run.columns]

    @functools.cached_property
    def _sampler(self) -> StudySampler:
        seeds = torch.tensor([self.run.seed], device=self.metrics.stream.device)
        return self.metrics.plan.sampler(self.metrics.problem, "random", seeds)


def _chosen_evaluations(
    problems: ProblemSet, label: str, runs: list[Trace]
) -> list[_StoredEvaluation]:
    """Return the best evaluation, and some from the start of the first run to the last's end."""
    rows = [_best_row(runs, problems.metrics(Run(label, runs[0].seed)))]
    for share in np.linspace(0, 1, _SPREAD_EVALUATIONS):
        run = runs[round(share * (len(runs) - 1))]
        rows.append((run, round(share * (len(run.x) - 1))))
    distinct = {(run.seed, row): run for run, row in rows}
    return [
        _StoredEvaluation(problems.metrics(Run(label, seed)), run, row)
        for (seed, row), run in distinct.items()
    ]


def _best_row(runs: list[Trace], metrics: Metrics) -> tuple[Trace, int]:
    """Return the best evaluation of all the `runs`; where the goal has no best, the lowest."""
    name = "best" if "best" in runs[0].columns else "y"
    sign = -1 if metrics.plan.goal.senses == (-1,) else 1
    losses = [np.nan_to_num(sign * run.columns[name], nan=math.inf) for run in runs]
    index = int(np.argmin([loss.min() for loss in losses]))
    return runs[index], int(losses[index].argmin())


def _judged_alike(metrics: Metrics, run: Trace) -> bool:
    """Return whether the run's samples get the stored metrics, which see the optimum too."""
    x = as_batch(run.x, metrics)
    y = as_batch(run.columns["y"], metrics)
    first = metrics.of_samples(x, y, 0, {})
    for name in first.keys() & run.columns.keys():
        stored = run.columns[name]
        measured = ~np.isnan(stored)
        now = as_array(first[name][0])[measured]
        if not is_close(now, stored[measured], 100 * _spread(stored) + _largest(stored)):
            again = as_array(metrics.of_samples(x, y, 0, {})[name][0])[measured]
            if is_close(again, now):  # otherwise it is noise that the few evaluations did not show
                return False
    return True


def _within_noise(stored: NDArray[Any], repeats: NDArray[Any]) -> bool:
    """Return whether `stored` [m] could be one more row of `repeats` [r, m].

    Each evaluation has a t-test with its own variance, and Fisher's method combines them.
    """
    usable = np.isfinite(stored) & np.isfinite(repeats).all(0)
    gap = abs(stored - repeats.mean(0))[usable]
    std = repeats.std(0, ddof=1)[usable] * math.sqrt(1 + 1 / len(repeats))
    rounding = 1e-10 * abs(stored[usable]) + np.finfo(float).tiny
    log_p = math.log(2) + scipy.stats.t.logsf(gap / (std + rounding), len(repeats) - 1)
    return not scipy.stats.chi2.sf(-2 * log_p.sum(), 2 * usable.sum()) < _FALSE_ALARM


def _spread(values: NDArray[Any]) -> float:
    """Return the median absolute deviation of the finite `values`."""
    finite = values[np.isfinite(values)]
    return float(np.median(abs(finite - np.median(finite)))) if finite.size else 0.0


def _largest(values: NDArray[Any]) -> float:
    return float(abs(values[np.isfinite(values)]).max(initial=0))
