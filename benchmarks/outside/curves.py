"""Simulators of curves, each with a measurement to match; and the problems of Moré and Wild."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

Array = NDArray[np.float64]
T = np.linspace(0, 1, 61)[1:]


def _logistic(size: Array, rate: Array, middle: Array) -> Array:
    return size / (1 + np.exp(rate * (middle - T)))


def _hardening(start: Array, saturation: Array, rate: Array, slope: Array) -> Array:
    return start + saturation * -np.expm1(-rate * T) + slope * T


def _lag(gain: Array, slow: Array, fast: Array, delay: Array) -> Array:
    t = (T - delay).clip(0)
    return gain * (1 - (slow * np.exp(-t / slow) - fast * np.exp(-t / fast)) / (slow - fast))


def _decay(first: Array, slow: Array, second: Array, fast: Array, level: Array) -> Array:
    return first * np.exp(-slow * T) + second * np.exp(-fast * T) + level


def _ringing(size: Array, damping: Array, frequency: Array, phase: Array, level: Array) -> Array:
    return size * np.exp(-damping * T) * np.cos(frequency * T + phase) + level


def _impedance(
    series: Array, first: Array, quick: Array, second: Array, slow: Array, power: Array
) -> Array:
    s = 1j * np.geomspace(0.1, 1e4, 30)
    z = series + first / (1 + s * quick) + second / (1 + (s * slow) ** power)
    return np.concatenate([z.real, z.imag], -1)


def _integrated(slope: Callable[..., Any], state: Any) -> Array:
    """The states at 30 times up to 1, by Runge and Kutta."""
    state, step, states = np.array(np.broadcast_arrays(*state)), 1 / 30, []
    for _ in range(30):
        a = np.array(slope(*state))
        b = np.array(slope(*(state + step / 2 * a)))
        c = np.array(slope(*(state + step / 2 * b)))
        d = np.array(slope(*(state + step * c)))
        states.append(state := state + step / 6 * (a + 2 * b + 2 * c + d))
    return np.concatenate(states, -1)


def _epidemic(infection: Array, recovery: Array, seeded: Array, reported: Array) -> Array:
    def slope(s: Array, i: Array) -> Any:
        return -infection * s * i, (infection * s - recovery) * i

    return reported * _integrated(slope, (1 - seeded, seeded))[1]


def _predators(
    birth: Array, eaten: Array, death: Array, fed: Array, prey: Array, hunters: Array
) -> Array:
    def slope(u: Array, v: Array) -> Any:
        return birth - eaten * np.exp(v), fed * np.exp(u) - death

    return np.concatenate(np.exp(_integrated(slope, np.log([prey, hunters]))), -1)


def _two_peaks(*p: Array) -> Array:
    peaks = (p[i] * np.exp(-(((T - p[i + 1]) / p[i + 2]) ** 2) / 2) for i in (0, 3))
    return sum(peaks) + p[6] + p[7] * T


def _three_lines(*p: Array) -> Array:
    return sum(p[i] / (1 + ((T - p[i + 1]) / p[i + 2]) ** 2) for i in (0, 3, 6)) + p[9]


def _chirp(size: Array, frequency: Array, sweep: Array) -> Array:
    return size * np.sin((frequency + sweep * T) * T)


_PEAK, _LINE = (0.4, 2), (0.02, 0.1)
# A range of more than a factor of 6 that starts above 0 is on a log scale.
SIMULATORS = {
    "Logistic": (_logistic, [(0.5, 2), (4, 30), (0.2, 0.8)]),
    "Chirp": (_chirp, [(0.5, 2), (6, 24), (0, 12)]),
    "Hardening, noisy": (_hardening, [(100, 400), (50, 300), (3, 40), (0, 200)]),
    "Delayed lag": (_lag, [(0.5, 2), (0.1, 0.5), (0.02, 0.09), (0.05, 0.4)]),
    "Epidemic, noisy": (_epidemic, [(14, 30), (3, 9), (1e-3, 3e-2), (0.3, 1)]),
    "Two decays": (_decay, [(0.5, 2), (0.7, 5), (0.5, 2), (8, 50), (0, 0.5)]),
    "Ringing": (_ringing, [(0.5, 2), (0.5, 4), (10, 40), (-1.5, 1.5), (-0.3, 0.3)]),
    "Impedance": (_impedance, [(0.2, 1), _PEAK, (3e-4, 1e-2), (1, 4), (0.03, 1), (0.6, 1)]),
    "Predators": (_predators, [(6, 14), (4, 12), (6, 14), (4, 12), (1.5, 3), (0.3, 1)]),
    "Two peaks": (
        _two_peaks,
        [_PEAK, (0.1, 0.5), _LINE, _PEAK, (0.5, 0.9), _LINE, (0, 0.5), (-0.3, 0.3)],
    ),
    "Three lines": (
        _three_lines,
        [*(end for at in (0.1, 0.38, 0.66) for end in (_PEAK, (at, at + 0.24), _LINE)), (0, 0.5)],
    ),
}
_MEASURED_NOISE, _SIMULATED_NOISE = 0.01, 0.3  # of the curve's peak, and of the measurement's


@dataclass(frozen=True)
class Fitting:
    """The `residuals` [..., p] at points [..., d] of the unit cube, in stds of the noise.

    Attributes:
        truth: The point that the measurement was made at, or that has the least χ².
        noise: The std that each run of the simulator adds to each residual.
    """

    name: str
    residuals: Callable[[Array], Array]
    truth: Array
    noise: float = 0

    def chi2(self, x: Array) -> Array:
        """The noise-free sum of squares [...]."""
        return np.square(self.residuals(x)).sum(-1)

    @cached_property
    def best(self) -> Array:
        """The point with the least χ², by SciPy from the truth."""
        return least_squares(self.residuals, self.truth, bounds=(0, 1), xtol=1e-12).x


def curve(name: str, unit: Array) -> Array:
    """The simulator's values [..., p] at points [..., d] of the unit cube."""
    simulate, (low, high) = SIMULATORS[name][0], np.array(SIMULATORS[name][1]).T
    log = (low > 0) & (high > 6 * low)
    x = np.where(log, low * np.abs(high / np.where(log, low, 1)) ** unit, low + (high - low) * unit)
    return simulate(*np.moveaxis(x[..., None], -2, 0))


def measured(name: str, seed: int) -> Fitting:
    """The simulator against its own curve at a random point, with 1% of noise added."""
    rng = np.random.default_rng([seed, len(name)])
    exact = curve(name, truth := rng.uniform(0.05, 0.95, len(SIMULATORS[name][1])))
    data = exact + (std := _MEASURED_NOISE * np.abs(exact).max()) * rng.normal(size=exact.shape)
    noise = _SIMULATED_NOISE * name.endswith("noisy")
    return Fitting(name, partial(_residuals, name, data, std), truth, noise)


def more_wild(seed: int) -> list[tuple[Fitting, float]]:
    """Those of up to 10 parameters with their usual start and a known solution, and its χ².

    Each box is centred near the start, and reaches at least twice as far as the solution.
    """
    from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

    found, rng = [], np.random.default_rng(seed)
    for name, problem in MORE_WILD_PROBLEMS.items():
        start, solution = np.array(problem["start_x"], float), problem["solution_x"]
        if "bad" in name or len(start) > 10 or solution is None or np.isnan(solution).any():
            continue
        reach = np.maximum(2 * np.abs(solution - start), 0.5 * np.maximum(abs(start), 0.1))
        low = start - reach * rng.uniform(0.95, 1.05, len(start))
        residuals = partial(_in_box, problem["fun"], low, 2 * reach)
        fitting = Fitting(name, residuals, (solution - low) / (2 * reach))
        found.append((fitting, problem["solution_criterion"]))
    return found


def _residuals(name: str, data: Array, std: float, unit: Array) -> Array:
    return (curve(name, np.asarray(unit)) - data) / std


def _in_box(function: Callable[[Array], Array], low: Array, width: Array, unit: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.apply_along_axis(function, -1, low + width * np.asarray(unit))
