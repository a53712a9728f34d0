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

_FADE = 0.3  # the distance from a cut, in ranges, at which a sample has mostly faded

# The points along a line, and along each side of a map: fewer where a prediction costs more.
_LINE_POINTS = 401
_FINE_SIDE = 81
_COARSE_SIDE = 41
_COARSEST_SIDE = 17
_MANY_INPUTS = 100
_LONG_CURVES = 2000  # values in all


def leading_inputs(study: StudyView) -> list[str]:
    """Return the inputs that are not fixed; if there are over two, the most important first."""
    space = study.space
    if len(space.free) <= 2:
        return [space.names[column] for column in space.free]
    importance = study._assessment.sobol()
    order = importance.total.argsort(descending=True, stable=True)
    return [importance.names[index] for index in order.tolist()]


def anchor(study: Findings) -> Tensor:
    """Return the point [d] that cuts go through: the recommendation, or the most central sample."""
    design = study._answer.anchor()
    if design is not None:
        return design.x
    space = study.space
    from_centre = (space.to_unit(study.x) - 0.5).norm(dim=-1)
    return space.at_level(space.nearest(study.x[from_centre.argmin()]))


class Cut(NamedTuple):
    """A line or a plane of points through the space."""

    columns: list[int]  # of the one or two inputs that vary
    axes: list[plots.Axis]  # of those inputs
    x: Tensor  # [m, d]
    through: Tensor  # [d], the point at which the other inputs are held

    @classmethod
    def of(cls, study: Findings, inputs: Names, through: Values) -> "Cut":
        """Return the cut along the `inputs`; by default the leading two, through the `anchor`."""
        space = study.space
        columns = _columns_of(study, inputs)
        axes = [axis_of(study, column) for column in columns]
        count = _LINE_POINTS if len(axes) == 1 else _side_of_map(study)
        steps = [torch.from_numpy(axis.spaced(count)) for axis in axes]
        grid = torch.cartesian_prod(*steps).view(-1, len(axes))

        if through is None:
            through = anchor(study)[None]
        point = space.read(through, "through", device=CPU, query=True)[0]
        indices = space.as_indices(point).repeat(len(grid), 1)
        indices[:, columns] = grid
        x = space.from_indices(indices)
        if space.discrete:
            x[:, columns] = space.nearest(x)[:, columns]
        x = study._results.onto_equalities(x, frozen=columns)
        return cls(columns=columns, axes=axes, x=x, through=point)

    def points(self, study: Findings, output: str | None = None) -> plots.Points:
        """Return the samples, with how near each is to the cut in the other inputs."""
        space = study.space
        points = points_of(study, self.columns, output)
        others = [axis for axis, column in enumerate(space.axes) if column not in self.columns]
        if not others:
            return points
        offsets = space.to_unit(study.x) - space.to_unit(self.through)
        distances = offsets[:, others].norm(dim=-1)
        nearness = (-(distances / _FADE).square()).exp()
        return points._replace(nearness=nearness.numpy())

    def shaped(self, values: Tensor) -> Array:
        """Return the `values` [m] at its points as an array, which for a plane is square."""
        array = values.detach().to(CPU).numpy()
        if len(self.axes) == 1:
            return array.reshape(len(self.x))
        side = math.isqrt(len(self.x))
        return array.reshape(side, side)

    def draw(
        self, study: Findings, axes: Axes | None, values: Tensor, *, title: str, label: str
    ) -> Axes:
        """Draw the `values` [m] at its points as a curve or a map, and return the axes."""
        if axes is None:
            _, (axes,) = plots.panels(1)
        points = self.points(study)
        array = self.shaped(values)
        if len(self.axes) == 1:
            return plots.profile(axes, points, self.axes[0], array, title=title, label=label)
        return plots.shades(axes, points, self.axes, array, title=title, label=label)


def _columns_of(study: StudyView, inputs: Names) -> list[int]:
    """The columns of the one or two `inputs` that a user has named, or of the leading two."""
    free = {study.space.names[column]: column for column in study.space.free}
    names = [inputs] if isinstance(inputs, str) else inputs or leading_inputs(study)[:2]
    for name in names:
        if name not in free:
            raise unknown("input that varies", name, free)
    if len(set(names)) != len(names) or len(names) > 2:
        raise InputError(f"inputs must name one input or two different ones, not {inputs}.")
    return [free[name] for name in names]


def _side_of_map(study: StudyView) -> int:
    """The number of points along each side of a map."""
    models = study._assessment.output_models
    if models.reconstructed_values > _LONG_CURVES:
        return _COARSEST_SIDE
    if models.by_draws or study.window or study.space.dim > _MANY_INPUTS:
        return _COARSE_SIDE
    return _FINE_SIDE
