"""Classical designs of experiments, and how well models recover a noisy quadratic from them."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

import gpsample as gs

Array = NDArray[np.float64]
LEAST_SQUARES = "Least squares"
_MODELS = {"gpsample": gs.Kriging("flexible", warp="auto"), "Plain Kriging": gs.Kriging()}


def factorial(dim: int, levels: int = 2) -> Array:
    """Every combination of evenly spaced levels in ±1."""
    return np.array([*itertools.product(np.linspace(-1, 1, levels), repeat=dim)])


def composite(dim: int, star: float, centres: int) -> Array:
    """A central composite design, whose axial points lie at ±`star`."""
    return np.r_[factorial(dim), star * np.eye(dim), -star * np.eye(dim), np.zeros((centres, dim))]


def box_behnken(dim: int, centres: int) -> Array:
    """A 2² factorial in each pair of inputs, and some runs at the centre."""
    grid = factorial(dim, 3)
    return np.r_[grid[np.abs(grid).sum(1) == 2], np.zeros((centres, dim))]


DESIGNS = {
    "Central composite, 2 inputs": composite(2, 2**0.5, 5),
    "Central composite, 3 inputs": composite(3, 8**0.25, 6),
    "Central composite, 4 inputs": composite(4, 2, 7),
    "Face-centred, 3 inputs": composite(3, 1, 6),
    "Box-Behnken, 3 inputs": box_behnken(3, 3),
    "Box-Behnken, 4 inputs": box_behnken(4, 3),
    "3³ factorial": factorial(3, 3),
}


def terms(x: Array) -> Array:
    """The monomials [n, t] of a full quadratic."""
    first, second = np.triu_indices(x.shape[1])
    return np.c_[np.ones(len(x)), x, x[:, first] * x[:, second]]


def quadratic_trials(seed: int, count: int) -> Iterator[dict[str, Any]]:
    """For each design and model, the RMSE in ±1 and the noise found, on `count` quadratics."""
    random = np.random.default_rng(seed)
    for design, x in DESIGNS.items():
        anywhere, (n, size) = random.uniform(-1, 1, (1000, x.shape[1])), terms(x).shape
        truth = 2 * random.normal(size=(count, size))
        y = 80 + truth @ terms(x).T + random.normal(size=(count, n))
        fitted, squares, *_ = np.linalg.lstsq(terms(x), y.T)
        found = {}
        for name, kriging in _MODELS.items():
            model = kriging.fit(x, y, warn=False)
            found[name] = model.predict_median(anywhere).numpy(), model.noise_std.numpy()
        found[LEAST_SQUARES] = (terms(anywhere) @ fitted).T, np.sqrt(squares / (n - size))
        for name, (mean, noises) in found.items():
            errors = np.sqrt(np.square(mean - 80 - truth @ terms(anywhere).T).mean(1))
            for rmse, noise in zip(errors, noises, strict=True):
                yield {"problem": design, "strategy": name, "rmse": rmse, "noise": noise}
