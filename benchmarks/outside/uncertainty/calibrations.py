"""Calibrations to imperfect data. The truth is the parameters that each measurement was made at."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import gpsample as gs
from benchmarks.outside.curves import Array
from benchmarks.outside.uncertainty.statement import Statement

_DECAY = {"size": (0.5, 3.0), "rate": (0.5, 5.0)}


def correlated_noise(rng: np.random.Generator, count: int, correlation: float) -> Array:
    """Autoregressive noise of std 1, with this `correlation` between neighbours."""
    shocks = rng.normal(size=count)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return lfilter([1], [1, -correlation], shocks)


def correlated(seed: int, quick: bool) -> list[Statement]:
    """A decay at 100 times, with noise of the stated size that has a correlation of 0.9."""
    rng = np.random.default_rng([seed, 1])
    decay = _decay(np.linspace(0, 3, 100))
    truth = rng.uniform([1, 1], [2, 3])
    data = decay(*truth) + 0.02 * correlated_noise(rng, 100, 0.9)
    return _statements(decay, _DECAY, gs.Match(data, 0.02), truth, seed, quick)


def offset(seed: int, quick: bool) -> list[Statement]:
    """A decay whose simulator lacks an offset of 0.03. The noise is 0.003, but stated as 0.02."""
    rng = np.random.default_rng([seed, 2])
    decay = _decay(np.linspace(0, 3, 200))
    truth = rng.uniform([1, 1], [2, 3])
    data = decay(*truth) + 0.03 + 0.003 * rng.normal(size=200)
    return _statements(decay, _DECAY, gs.Match(data, 0.02), truth, seed, quick)


def friction(seed: int, quick: bool) -> list[Statement]:
    """A machine whose simulator lacks friction (Brynjarsdóttir and O'Hagan 2014), with an offset.

    The noise is fitted.
    """
    rng = np.random.default_rng([seed, 3])
    effort = np.linspace(0.2, 4, 60)
    truth = rng.uniform([0.5, -0.2], [0.8, 0.2])
    data = truth[0] * effort / (1 + effort / 20) + truth[1] + 0.01 * rng.normal(size=60)

    def work(efficiency: float, level: float) -> Array:
        return efficiency * effort + level

    space = {"efficiency": (0.1, 1.5), "level": (-1.0, 1.0)}
    return _statements(work, space, gs.Match(data), truth, seed, quick)


def hum(seed: int, quick: bool) -> list[Statement]:
    """A decay whose simulator lacks a slow ripple of any phase. The noise is as stated."""
    rng = np.random.default_rng([seed, 4])
    times = np.linspace(0, 3, 60)
    decay = _decay(times)
    truth = rng.uniform([1, 1], [2, 3])
    ripple = 0.04 * np.sin(rng.uniform(2, 6) * times + rng.uniform(0, 2 * np.pi))
    data = decay(*truth) + ripple + 0.01 * rng.normal(size=60)
    return _statements(decay, _DECAY, gs.Match(data, 0.01), truth, seed, quick)


def ridge(seed: int, quick: bool) -> list[Statement]:
    """Two parameters that count only as their product, drawn from their prior."""
    rng = np.random.default_rng([seed, 5])
    times = np.linspace(0, 1.5, 40)
    truth = rng.uniform(0.5, 4, 2)

    def product(a: float, b: float) -> Array:
        return np.exp(-a * b * times)

    data = product(*truth) + 0.02 * rng.normal(size=40)
    space = {"a": (0.5, 4.0), "b": (0.5, 4.0)}
    return _statements(product, space, gs.Match(data, 0.02), truth, seed, quick)


def decades(seed: int, quick: bool) -> list[Statement]:
    """A decay over about twelve decades, with noise of 10% of each value."""
    rng = np.random.default_rng([seed, 6])
    decay = _decay(np.linspace(0.05, 1, 15))
    truth = rng.uniform([1, 20], [2, 40])
    data = decay(*truth) * (1 + 0.1 * rng.normal(size=15))
    space = {"size": (0.5, 3.0), "rate": (5.0, 100.0)}
    return _statements(decay, space, gs.Match(data, "10%"), truth, seed, quick)


def truss(loads: Array, modulus: Any, rise: Any) -> Array:
    """The deflections of a von Mises truss under rising `loads`, for parameters of any shape.

    With u the deflection over the rise, it carries modulus·rise³·u(1 − u)(2 − u). Past the peak of
    that, the `limit_load`, it snaps through.
    """
    share = loads / limit_load(modulus, rise)
    before = 1 - 2 / np.sqrt(3) * np.cos(np.arccos(-share.clip(max=1)) / 3)
    after = 1 + 2 / np.sqrt(3) * np.cosh(np.arccosh(share.clip(min=1)) / 3)
    return rise * np.where(share < 1, before, after)


def limit_load(modulus: Any, rise: Any) -> Any:
    """The most that the `truss` carries before it snaps through."""
    return 2 / np.sqrt(27) * modulus * rise**3


def snap_through(seed: int, quick: bool) -> list[Statement]:
    """A truss that snaps through between two of twelve loads, and within 1% of one of them."""
    rng = np.random.default_rng([seed, 7])
    loads = np.linspace(10, 120, 12)
    rise = rng.uniform(0.95, 1.05)
    limit = rng.choice([70, 80]) * rng.uniform(0.99, 1.01)
    truth = np.array([limit / limit_load(1, rise), rise])
    data = truss(loads, *truth) + 0.02 * rng.normal(size=12)

    def deflections(modulus: float, rise: float) -> Array:
        return truss(loads, modulus, rise)

    space = {"modulus": (120.0, 300.0), "rise": (0.8, 1.2)}
    return _statements(deflections, space, gs.Match(data, 0.02), truth, seed, quick)


CASES: dict[str, Callable[[int, bool], list[Statement]]] = {
    "Correlated noise": correlated,
    "A missing offset": offset,
    "Missing friction": friction,
    "A missing ripple": hum,
    "A ridge": ridge,
    "Twelve decades": decades,
    "Snap-through": snap_through,
}


def _decay(times: Array) -> Callable[[float, float], Array]:
    return lambda size, rate: size * np.exp(-rate * times)


def _statements(
    simulator: Callable[..., Array],
    space: dict[str, Any],
    goal: gs.Match,
    truth: Array,
    seed: int,
    quick: bool,
) -> list[Statement]:
    with warnings.catch_warnings(action="ignore", category=gs.GpsampleWarning):
        study = gs.run(simulator, space, goal, budget=8 if quick else 20, seed=seed)
    table = study.calibration().to_frame()
    rows = zip(truth.tolist(), table.fit, table.low, table.high, strict=True)
    return [Statement(*row) for row in rows]
