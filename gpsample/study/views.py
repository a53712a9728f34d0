"""A study in words and in a picture."""

import math
from typing import TYPE_CHECKING

import torch

from gpsample.arrays import CPU
from gpsample.errors import GpsampleError
from gpsample.goals import Approximate, RegionGoal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from gpsample.study.study import Study

_RESOLUTION = 161


def summary(study: "Study") -> str:
    """The number of samples, the share inside the region, and the best design."""
    y, best = study.y, study.best
    failed = int(y.isnan().sum())
    counted = f"{len(y)} samples" + (f", of which {failed} failed" if failed else "")
    if failed == len(y):
        return f"{counted}; there is no result yet."
    lines = [f"{counted}."]
    if study.constraints:
        found = int(study.feasible.sum())
        lines.append(f"{found} are feasible." if found else "No feasible point was found.")
    if isinstance(study.goal, RegionGoal):
        inside, region = (
            int(study.inside.sum()),
            " and ".join(_between(name, *limits) for name, limits in study.all_limits.items()),
        )
        if inside:
            lines.append(f"{inside} ({inside / len(y):.0%}) lie inside the region {region}.")
        elif study.feasible.any():
            closest = y[study.goal.loss(y).where(study.feasible, math.inf).argmin()]
            lines.append(f"Nothing was found with {region}; the closest output is {closest:.6g}.")
    if best is not None and not isinstance(study.goal, Approximate):
        inputs = study.space.point(best.x).items()
        where = ", ".join(
            f"{k} = {v:.6g}" if isinstance(v, float) else f"{k} = {v}" for k, v in inputs
        )
        lines.append(f"Best: {study.output} = {best.y:.6g} at {where}.")
        if study.constraints:
            lines.append(f"Tight constraints: {', '.join(study.tight) or 'none'}.")
    if study.stop_reason:
        lines.append(f"Stopped by {study.stop_reason}.")
    return "\n".join(lines)


def figure(study: "Study") -> "Figure":
    """The results in order beside a curve, a map or parallel coordinates, by number of inputs."""
    from gpsample import plots  # matplotlib is slow to import

    space, y = study.space, study.y
    if not y.isfinite().any():
        raise GpsampleError("There is nothing to plot until the study has a result.")
    inputs = [(name, entry) for name, entry in space.inputs.items() if entry.width > 0]
    axes = [plots.Axis(name, entry.low, entry.high, entry.log) for name, entry in inputs]
    x = study.x[:, space.free].numpy()
    if isinstance(study.goal, RegionGoal):
        points = plots.Points(x, y.numpy(), study.inside.numpy(), study.output, study.limits)
    elif study.constraints:
        labels = "feasible", "infeasible"
        points = plots.Points(x, y.numpy(), study.feasible.numpy(), study.output, None, labels)
    elif isinstance(study.goal, Approximate):
        points = plots.Points(
            x, y.numpy(), study.feasible.numpy(), study.output, None, ("sample", "")
        )
    else:
        loss = study.goal.loss(y).nan_to_num(math.inf)
        leading, labels = (loss == loss.cummin(0).values) & study.feasible, ("best so far", "other")
        points = plots.Points(x, y.numpy(), leading.numpy(), study.output, None, labels)
    page, (left, right) = plots.panels(2)
    plots.history(left, points)
    if len(axes) > 2:
        plots.parallel_coordinates(right, points, axes)
        return page
    steps = torch.linspace(0, 1, _RESOLUTION, dtype=torch.float64, device=CPU)
    grid = space.from_shares(torch.stack(torch.meshgrid([steps] * len(axes), indexing="ij"), -1))
    mean, std = (values.to(CPU).numpy() for values in study.model.predict(grid))
    if len(axes) == 1:
        plots.curve(right, points, axes[0], grid[:, space.free[0]].numpy(), mean, std)
    else:
        plots.contours(right, points, axes, grid[..., space.free].numpy(), mean)
    return page


def _between(name: str, low: float, high: float) -> str:
    if math.isinf(low) or math.isinf(high):
        return f"{name} ≤ {high:.6g}" if math.isinf(low) else f"{name} ≥ {low:.6g}"
    return f"{low:.6g} ≤ {name} ≤ {high:.6g}"
