"""Plots of how good a model is, and of what matters in it. Each returns the axes it drew on."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from gpsample.io.plots import scales
from gpsample.io.plots.style import HIGHLIGHT, MODEL, OTHER, Array, finish, literal, star

_MOST_BARS = 12
_BAR_HEIGHT = 0.38  # as a share of the distance between two inputs


def parity(
    axes: Axes,
    y: Array,
    predicted: Array,
    missed: Array,
    output: str,
    stretch: scales.Stretch | None = None,
    marked: int | None = None,
) -> Axes:
    """Draw the results `y` [n] against their leave-one-out predictions [n].

    Args:
        missed: [n], true for the results outside their 95% interval.
        marked: The row of the recommended design, if it is a sample.
    """

    def scatter(chosen: Array, colour: str, marker: str, label: str) -> None:
        if chosen.any():
            axes.scatter(predicted[chosen], y[chosen], 12, colour, marker=marker, label=label)

    scales.stretch(axes, "x", stretch)
    scales.stretch(axes, "y", stretch)
    scatter(~missed, MODEL, marker="o", label="within its 95% interval")
    scatter(missed, HIGHLIGHT, marker="^", label="outside")
    if marked is not None:
        star(axes, predicted[marked], y[marked])
    diagonal = [y.min(), y.max()]
    axes.plot(diagonal, diagonal, color=OTHER, lw=0.8)
    return finish(axes, "Each result, predicted from the others", f"predicted {output}", output)


def calibration(axes: Axes, standardised: Array) -> Axes:
    """Draw the share of the errors [n], each over its std, within intervals of every width."""
    stated = np.linspace(0, 0.99, 100)
    half_widths = np.array([NormalDist().inv_cdf(0.5 + share / 2) for share in stated])
    coverage = (np.abs(standardised) <= half_widths[:, None]).mean(-1)
    axes.plot(100 * stated, 100 * coverage, color=MODEL, label="this model")
    axes.plot([0, 100], [0, 100], "--", color=OTHER, lw=0.8, label="ideal; below is too sure")
    return finish(axes, "Calibration", "stated probability of an interval [%]", "results in it [%]")


def bars(axes: Axes, names: Sequence[str], alone: Array, total: Array, output: str) -> Axes:
    """Draw the first-order (`alone`) and `total` Sobol indices [d] of the leading inputs."""
    order = np.argsort(-total, kind="stable")[:_MOST_BARS]
    places = -np.arange(len(order))
    above = places + _BAR_HEIGHT / 2
    below = places - _BAR_HEIGHT / 2
    axes.barh(above, 100 * total[order], _BAR_HEIGHT, color=MODEL, label="with interactions")
    axes.barh(below, 100 * alone[order], _BAR_HEIGHT, color=HIGHLIGHT, hatch="//", label="alone")
    axes.set_yticks(places, [literal(names[index], 24) for index in order])
    return finish(axes, f"What {output} depends on", "share of the variance [%]", "")


def learning(axes: Axes, counts: Sequence[int], errors: Sequence[float], output: str) -> Axes:
    """Draw a model's error against the number of its samples."""
    axes.plot(counts, errors, "o-", color=MODEL)
    axes.set_yscale("log" if 0 < 10 * min(errors) < max(errors) else "linear")
    return finish(axes, "Leave-one-out error", "samples", f"RMSE of {output}")


def variogram(axes: Axes, lag: Array, seen: Array, model: Array, output: str) -> Axes:
    """Draw the experimental variogram `seen` [k] and the `model`'s [k] against the `lag` [k]."""
    axes.plot(lag, seen, "o", color=HIGHLIGHT, label="experimental")
    axes.plot(lag, model, color=MODEL, label="the model's")
    axes.set(xlim=(0, None), ylim=(0, None))
    return finish(axes, "Variogram", "distance in lengthscales", f"semivariance of {output}")
