"""Other ways to fit residuals in the unit cube, and to sample their posterior."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

Array = NDArray[np.float64]
Residuals = Callable[[Array], Array]
Fitter = Callable[[Residuals, Array, bool], object]


class _SpentError(Exception):
    pass


def dfo_ls(radius: float, last: float) -> Fitter:
    """DFO-LS, from a trust region of this `radius` down to the `last`. It is told of any noise."""

    def fit(residuals: Residuals, start: Array, noisy: bool) -> None:
        import dfols

        bounds = np.zeros_like(start), np.ones_like(start)
        radii = {"rhobeg": radius, "rhoend": last, "maxfun": 10_000, "do_logging": False}
        dfols.solve(residuals, start, bounds=bounds, objfun_has_noise=noisy, **radii)

    return fit


def least_squares(residuals: Residuals, start: Array, noisy: bool) -> None:
    """SciPy's, with wide differences if there is noise."""
    step = 0.05 if noisy else None
    optimize.least_squares(residuals, start, bounds=(0, 1), diff_step=step, xtol=1e-6)


def points_of(
    fit: Fitter, residuals: Residuals, dim: int, noise: float, budget: int, seed: int
) -> Array:
    """The points [budget, d] that `fit` runs: from the centre, and again from random points."""
    points, rng, start = list[Array](), np.random.default_rng(seed), np.full(dim, 0.5)
    np.random.seed(seed)

    def simulate(x: Array) -> Array:
        if len(points) == budget:
            raise _SpentError
        points.append(x.copy())
        return (exact := residuals(x)) + noise * rng.normal(size=exact.shape)

    with contextlib.suppress(_SpentError), warnings.catch_warnings(action="ignore"):
        while True:
            fit(simulate, start, noise > 0)
            start = rng.uniform(0.1, 0.9, dim)
    return np.array(points)


def stretch_draws(chi2: Residuals, best: Array, steps: int, seed: int) -> Array:
    """Draws [m, d] from exp(−χ²/2) in the cube, by Goodman and Weare's ensemble of 128 walkers."""
    rng, dim, kept = np.random.default_rng(seed), len(best), []
    halves = (best + 1e-4 * rng.normal(size=(2, 64, dim))).clip(0, 1)
    levels = chi2(halves)
    for step in range(2 * steps):
        own, other, level = halves[step % 2], halves[1 - step % 2], levels[step % 2]
        stretch, partner = (1 + rng.uniform(size=64)) ** 2 / 2, other[rng.integers(64, size=64)]
        moved = partner + stretch[:, None] * (own - partner)
        new = np.where(((moved >= 0) & (moved <= 1)).all(-1), chi2(moved.clip(0, 1)), np.inf)
        taken = np.log(rng.uniform(size=64)) < (dim - 1) * np.log(stretch) + (level - new) / 2
        own[taken], level[taken] = moved[taken], new[taken]
        kept += [own.copy()] * (step >= steps and step % 5 == 0)
    return np.concatenate(kept)
