"""Pictures of how good a model is, and of what matters in it."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from gpsample.io.plots import scales
from gpsample.io.plots.style import FOUND, MODEL, OTHER, Array, finish, literal, star

_MOST_BARS = 12


def parity(
    axes: Axes,
    y: Array,
    predicted: Array,
    missed: Array,
    output: str,
    stretch: scales.Stretch | None = None,
    marked: int | None = None,
) -> Axes:
    """The results [n] against what the others predict, with those that their interval `missed`."""
    for side in "xy":
        scales.stretch(axes, side, stretch)
    groups = (~missed, MODEL, "o", "within its 95% interval"), (missed, FOUND, "^", "outside")
    for chosen, colour, marker, label in groups:
        if chosen.any():
            axes.scatter(predicted[chosen], y[chosen], 12, colour, marker=marker, label=label)
    if marked is not None:
        star(axes, predicted[marked], y[marked])
    axes.plot(ends := [y.min(), y.max()], ends, color=OTHER, lw=0.8)
    return finish(axes, "Each result, predicted from the others", f"predicted {output}", output)


def calibration(axes: Axes, standardised: Array) -> Axes:
    """How many of the errors [n], each over its std, lie within intervals of every width."""
    promised = np.linspace(0, 0.99, 100)
    widths = np.array([NormalDist().inv_cdf(0.5 + share / 2) for share in promised])
    held = (np.abs(standardised) <= widths[:, None]).mean(-1)
    axes.plot(100 * promised, 100 * held, color=MODEL, label="this model")
    axes.plot([0, 100], [0, 100], "--", color=OTHER, lw=0.8, label="ideal; below is too sure")
    return finish(axes, "Calibration", "stated probability of an interval [%]", "results in it [%]")


def bars(axes: Axes, names: Sequence[str], alone: Array, total: Array, output: str) -> Axes:
    """The Sobol indices [d] of the inputs that matter most."""
    order = np.argsort(-total, kind="stable")[:_MOST_BARS]
    places = -np.arange(len(order))
    axes.barh(places + 0.19, 100 * total[order], 0.38, color=MODEL, label="with interactions")
    axes.barh(places - 0.19, 100 * alone[order], 0.38, color=FOUND, hatch="//", label="alone")
    axes.set_yticks(places, [literal(names[index], 24) for index in order])
    return finish(axes, f"What {output} depends on", "share of the variance [%]", "")


def learning(axes: Axes, counts: Sequence[int], errors: Sequence[float], output: str) -> Axes:
    """A model's error against the number of its samples."""
    axes.plot(counts, errors, "o-", color=MODEL)
    axes.set_yscale("log" if 0 < 10 * min(errors) < max(errors) else "linear")
    return finish(axes, "Leave-one-out error", "samples", f"RMSE of {output}")


def variogram(axes: Axes, lag: Array, seen: Array, model: Array, output: str) -> Axes:
    """The experimental variogram [k] that was `seen`, beside the `model`'s."""
    axes.plot(lag, seen, "o", color=FOUND, label="experimental")
    axes.plot(lag, model, color=MODEL, label="the model's")
    axes.set(xlim=(0, None), ylim=(0, None))
    return finish(axes, "Variogram", "distance in lengthscales", f"semivariance of {output}")
