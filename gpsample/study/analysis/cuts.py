"""Lines and planes through the space, on which pictures show a model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from torch import Tensor

from gpsample.core import CPU, InputError, Values, unknown
from gpsample.io import plots
from gpsample.io.plots.style import Array
from gpsample.study.analysis.findings import Findings
from gpsample.study.analysis.marks import axis_of, points_of
from gpsample.study.analysis.view import StudyView

Names = str | Sequence[str] | None
_LONG_CURVES = 2000  # values in all
_FADE = 0.3  # the distance from a cut, in ranges, at which a sample has mostly faded


def leading_inputs(study: StudyView) -> list[str]:
    """The inputs that are not fixed; if there are over two, the most important first."""
    if len(study.space.free) <= 2:
        return [study.space.names[column] for column in study.space.free]
    names, _, total = study._assessment.sobol()
    return [names[index] for index in total.argsort(descending=True, stable=True).tolist()]


def anchor(study: Findings) -> Tensor:
    """The point [d] through which cuts go: the recommended one, or the most central sample."""
    if (best := study._answer.anchor()) is not None:
        return best.x
    middle = study.x[(study.space.to_unit(study.x) - 0.5).norm(dim=-1).argmin()]
    return study.space.at_level(study.space.nearest(middle))


def _side_of_map(study: StudyView) -> int:
    """The points along each side of a map: fewer where each prediction costs more."""
    curves = study._assessment.results.observed.sources or {}
    if sum(curve.values.shape[-1] for curve in curves.values()) > _LONG_CURVES:
        return 17
    return 41 if curves or study.window or study.space.dim > 100 else 81


class Cut(NamedTuple):
    """A line or a plane of points [m, d] through the space."""

    columns: list[int]
    axes: list[plots.Axis]
    x: Tensor
    held: Tensor  # [d]

    @classmethod
    def of(cls, study: Findings, inputs: Names, through: Values) -> "Cut":
        free = {study.space.names[column]: column for column in study.space.free}
        names = [inputs] if isinstance(inputs, str) else inputs or leading_inputs(study)[:2]
        for name in {*names} - {*free}:
            raise unknown("input that varies", name, free)
        if len({*names}) != len(names) or len(names) > 2:
            raise InputError(f"inputs must name one input or two different ones, not {inputs}.")
        columns = [free[name] for name in names]
        axes = [axis_of(study, column) for column in columns]
        count = 401 if len(axes) == 1 else _side_of_map(study)
        steps = [torch.from_numpy(axis.spaced(count)) for axis in axes]
        grid = torch.cartesian_prod(*steps).view(-1, len(axes))
        through = anchor(study)[None] if through is None else through
        held = study.space.read(through, "through", CPU, True)[0]
        x = study.space.as_indices(held).repeat(len(grid), 1)
        x[:, columns] = grid
        x = study.space.from_indices(x)
        if study.space.discrete:
            x[:, columns] = study.space.nearest(x)[:, columns]
        return cls(columns, axes, study._results.mixed(x, columns), held)

    def points(self, study: Findings, output: str | None = None) -> plots.Points:
        """The samples, with how near each is to the cut in the other inputs."""
        space, points = study.space, points_of(study, self.columns, output)
        others = [axis for axis, column in enumerate(space.axes) if column not in self.columns]
        gaps = (space.to_unit(study.x) - space.to_unit(self.held))[:, others].norm(dim=-1)
        return points._replace(
            nearness=(-(gaps / _FADE).square()).exp().numpy() if others else None
        )

    def shaped(self, values: Tensor) -> Array:
        side = len(self.x) if len(self.axes) == 1 else math.isqrt(len(self.x))
        return values.detach().to(CPU).numpy().reshape(side, *[side] * (len(self.axes) - 1))

    def draw(
        self, study: Findings, axes: Axes | None, values: Tensor, title: str, label: str
    ) -> Axes:
        axes, points = axes or plots.panels(1)[1][0], self.points(study)
        if len(self.axes) == 1:
            return plots.profile(axes, points, self.axes[0], self.shaped(values), title, label)
        return plots.shades(axes, points, self.axes, self.shaped(values), title, label)
