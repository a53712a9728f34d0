"""Calling a user's function, and recording what comes of it."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from torch import Tensor

from gpsample.errors import InputError
from gpsample.study.study import Study

Simulator = Callable[..., Any]


def evaluate(
    study: Study, simulator: Simulator | None, x: Tensor, vectorized: bool
) -> Iterator[None]:
    """Run `simulator` on `x` [q, d], telling `study` and yielding after each call."""
    if simulator is None:
        study.tell(x)
        yield
        return
    for points in [x] if vectorized else x.split(1):
        started, error = time.perf_counter(), ""
        failure = [math.nan] * len(points)
        try:
            result = _call(study, simulator, points.clone(), vectorized)
        except Exception as cause:  # a simulator may fail in any way, and the run goes on
            result, error = failure, f"{type(cause).__name__}: {cause}"
        seconds = (time.perf_counter() - started) / len(points)
        try:
            study.tell(points, failure if result is None else result, seconds=seconds, error=error)
        except InputError as cause:
            # Before any success this is a mistake in the set-up, and not worth another run.
            if not study.y.isfinite().any():
                raise InputError(f"Cannot use the simulator's result {result!r}. {cause}") from None
            study.tell(points, failure, seconds=seconds, error=str(cause))
        yield


def _call(study: Study, simulator: Simulator, points: Tensor, vectorized: bool) -> Any:
    if vectorized:
        return simulator(points)
    if study.space.named:
        return simulator(**dict(zip(study.space.names, points[0].tolist(), strict=True)))
    return simulator(points[0].numpy())
