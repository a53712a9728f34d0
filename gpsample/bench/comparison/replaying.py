"""Telling whether a user's strategy has changed, by putting a stored run's samples to it again.

A late step of a batch cannot be repeated exactly: it depends on all the fits before it, and their
rounding on the size of the batch. So when a series gets its first run, a fresh sampler is asked for
three of that run's steps, and its answers are stored. Later it is asked in the very same way.
"""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from gpsample.bench.comparison.metrics import Metrics
from gpsample.bench.comparison.repeating import as_array, as_batch, or_none
from gpsample.bench.comparison.samples import Evaluations, no_pending
from gpsample.bench.comparison.trace import Arrays, Trace
from gpsample.core import computing
from gpsample.engine.data.observed import Observed
from gpsample.engine.loop.progress import Progress
from gpsample.engine.search.strategy import Strategy
from gpsample.study.sampler import StudySampler
from gpsample.study.strategies import as_strategy
from gpsample_kernels import threads_for

_SCORED_POINTS = 32
_STEPS_PER_MISS = 5  # one in so many may differ, where a run has no stored answers
_NO_ANSWER = np.zeros(0)


def step_answers(metrics: Metrics, strategy: Strategy, run: Trace) -> Iterator[NDArray[Any]]:
    """Yield the initial design, and the strategy's answers at the first, middle and last step.

    An answer is the proposed points in the unit cube, and the criterion at some others.
    """
    steps = [step for step in run.steps if step > 0]
    chosen = sorted({steps[0], steps[len(steps) // 2], steps[-1]}) if steps else []
    for step in [0, *chosen]:
        answer = _answer(metrics, strategy, run, step)
        yield _NO_ANSWER if answer is None else answer


def model_metrics(metrics: Metrics, run: Trace) -> Arrays:
    """Return the user's metrics that take a model, for a fresh one of all the run's samples."""
    if not any(metric.needs_model for metric in metrics.plan.metrics):
        return {}
    neutral = as_strategy("random", metrics.plan.goal)
    return _of_model(metrics, neutral, run, step=max(run.steps) + 1) or {}


@or_none
def first_model_repeats(metrics: Metrics, strategy: Strategy, run: Trace) -> bool:
    """Return whether the user's metrics of the first model of `run` are those stored."""
    for metric in metrics.plan.metrics:
        if not metric.needs_model:
            continue
        stored = run.columns[metric.name]
        row = np.isfinite(stored).argmax()
        now = _of_model(metrics, strategy, run, step=int(run.columns["step"][row]) + 1) or {}
        if not np.allclose(now[metric.name], stored[row], rtol=1e-3, atol=1e-9):
            return False
    return True


@or_none
def starts_alike(metrics: Metrics, strategy: Strategy, run: Trace) -> bool:
    """Return whether `run` began with today's initial design."""
    design = as_array(Evaluations(metrics, [run.seed]).start(strategy)[0])
    stored = run.x[run.steps.get(0, slice(0))]
    return design.shape == stored.shape and np.allclose(design, stored, rtol=1e-9, atol=0)


@or_none
def steps_repeat(
    metrics: Metrics, strategy: Strategy, run: Trace, count: int, tolerance: float
) -> bool:
    """Return whether the strategy takes the run's first `count` steps again, within `tolerance`.

    This serves runs that have no stored answers. A fifth of the steps may differ, since rounding
    can tip the choice between two points that are nearly as good.
    """
    samples = Evaluations(metrics, [run.seed])
    samples.start(strategy)
    steps = [step for step in run.steps if step <= count]
    misses_left = sum(step > 0 for step in steps) // _STEPS_PER_MISS
    with threads_for():
        for step in steps:
            if step > 0 and _distance_from_stored(samples, run, step) > tolerance:
                misses_left -= 1
            if misses_left < 0:
                return False
            _tell(samples, run, step)
    return True


def _distance_from_stored(samples: Evaluations, run: Trace, step: int) -> float:
    """Take the next step, and return by how much of any input's range it differs from the run's."""
    sampler = samples.sampler
    space = sampler.rules.space
    stored = as_batch(run.x[run.steps[step]], samples.metrics)
    observed = samples.observed
    unit = sampler.propose(observed, no_pending(observed), stored.shape[1])
    proposed = sampler.allowed.from_unit(unit)
    return (space.to_unit(proposed) - space.to_unit(stored)).abs().max().item()


@or_none
def _answer(metrics: Metrics, strategy: Strategy, run: Trace, step: int) -> NDArray[Any]:
    if step == 0:
        samples = Evaluations(metrics, [run.seed])
        return as_array(metrics.problem.space.to_unit(samples.start(strategy)).flatten())
    with _seeded(), threads_for():
        samples = _before(metrics, strategy, run, step)
        observed = samples.observed  # one object, so that one fit serves both
        scores = _scores(samples.sampler, observed) if strategy.needs_model else None
        count = len(run.x[run.steps[step]])
        points = samples.sampler.propose(observed, no_pending(observed), count)
    return np.concatenate([as_array(points.flatten()), _NO_ANSWER if scores is None else scores])


@or_none
def _scores(sampler: StudySampler, observed: Observed) -> NDArray[Any]:
    """Return the criterion at fixed points, from 0 to 1, to show a change that moves no maximum."""
    with computing():
        unit = sampler.allowed.sample(_SCORED_POINTS, sampler.stream.fork("scored"))
        scene = sampler.scene(observed, no_pending(observed)).for_search(True)
        scores = sampler.strategy.appraise(scene, unit)
    if scores is None:
        return _NO_ANSWER
    values = as_array(scores[0])
    finite = values[np.isfinite(values)]
    return (values - finite.min()) / max(np.ptp(finite), 1e-6 * abs(finite).max(), 1e-300)


@or_none
def _of_model(metrics: Metrics, strategy: Strategy, run: Trace, step: int) -> Arrays:
    """Return the user's metrics of the model that `strategy` would have before this `step`."""
    with _seeded(), threads_for():
        samples = _before(metrics, strategy, run, step)
        observed = samples.observed
        with computing():
            scene = samples.sampler.scene(observed, no_pending(observed))
            measured = samples.user_metrics_of_model(scene)
    return {name: as_array(value) for name, value in measured.items()}


def _before(metrics: Metrics, strategy: Strategy, run: Trace, step: int) -> Evaluations:
    """Return the run's samples before this `step`, with a sampler that has only counted steps."""
    samples = Evaluations(metrics, [run.seed])
    design_size = samples.start(strategy).shape[1]
    for earlier in run.steps:
        if earlier < step:
            _tell(samples, run, earlier)
    proposed = max(0, samples.x.shape[1] - design_size)
    samples.sampler.progress = Progress(steps=step - 1, iterations=proposed)
    return samples


def _tell(samples: Evaluations, run: Trace, step: int) -> None:
    """Add a step of `run`. It is simulated again only if the run has not kept all its outputs."""
    metrics = samples.metrics
    rows = run.steps[step]
    outputs = None
    if run.outputs and not metrics.simulation.has_sources:
        outputs = {name: as_batch(values[rows], metrics) for name, values in run.outputs.items()}
    samples.add(as_batch(run.x[rows], metrics), step, outputs)


@contextmanager
def _seeded() -> Iterator[None]:
    """Seed the global generators for a while, so that code which draws from them repeats itself."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    try:
        with torch.random.fork_rng(devices=gpus):
            random.seed(0)
            np.random.seed(0)
            torch.default_generator.manual_seed(0)
            for gpu in gpus:
                torch.cuda.default_generators[gpu].manual_seed(0)
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
