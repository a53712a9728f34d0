"""The runs of related studies, and their models in this study's cube.

A pair is one output of one source. The letters are p pairs, m points and a axes of the cube.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.data.spread import unmoved_axes
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.model import Model
from gpsample.space.inputs import Choice, Input
from gpsample.space.runs import unmoved_inputs
from gpsample.space.space import Space
from gpsample_kernels.transfers import upload

FEWEST_RUNS, _MOST_RUNS = 3, 500


class Source(NamedTuple):
    """A related study's runs: columns by name of its inputs and outputs, with None for no value.

    `senses` has 1 for each output that it minimised, and −1 for each that it maximised.
    """

    label: str
    inputs: dict[str, list[Any]]
    outputs: dict[str, list[float | None]]
    senses: dict[str, int]


@dataclass(frozen=True, eq=False)
class SourceModels:
    """A frozen model of each pair. It is constant along any axis that its source has not varied.

    Attributes:
        pairs: The index of each one's source, and the name of its output.
        has: [p, 1, a], true for the axes that its source varied.
        others: [p, 1, e], the usual values of the source's further inputs, at which it is asked.
        std: [p, 1], of its source's `results` [p, n], which are at the `runs` [p, n, a].
    """

    pairs: list[tuple[int, str]]
    model: Model
    has: Tensor
    others: Tensor
    std: Tensor
    runs: Tensor
    results: Tensor

    @classmethod
    def fit(
        cls, sources: Sequence[Source], space: Space, names: Sequence[str], device: torch.device
    ) -> "SourceModels | None":
        """Of each of those outputs that a source has varied; None if there is no such pair."""
        pairs, tables = [], []
        for index, source in enumerate(sources):
            x, has, others = _in_cube(source, space)
            for name in (name for name in names if name in source.outputs):
                y = torch.tensor(np.array(source.outputs[name], float), device=CPU)
                rows = (y.isfinite() & x.isfinite().all(-1)).nonzero()[:, 0]
                rows = rows[:: max(-(-len(rows) // _MOST_RUNS), 1)]
                if len(rows) >= FEWEST_RUNS and y[rows].std() > 0:
                    pairs.append((index, name))
                    tables.append((x[rows], y[rows], has[None], others[None], y[rows].std()[None]))
        if not pairs:
            return None
        x, y, has, others, std = (
            upload(_padded(field, fill), device)
            for field, fill in zip(
                zip(*tables, strict=True), (0.5, math.nan, 0, 0.5, 0), strict=True
            )
        )
        settings = Kriging(nugget="evident", warp="auto", starts=2)
        model = settings.fit(x, y, mask=y.isfinite(), warn=False, precise=False)
        return cls(pairs, model.in_cube, has, others, std, x[..., : len(space.axes)], y)

    def __call__(self, x: Tensor) -> Tensor:
        """The predictions [p, m] at `x` [p, m, a], differentiably."""
        others = self.others.expand(-1, x.shape[1], -1)
        return self.model.predict_mean(torch.cat([x.where(self.has, 0.5), others], -1))

    def only(self, places: list[int]) -> "SourceModels":
        """Those pairs."""
        own = {name: value[places] for name, value in vars(self).items() if name != "pairs"}
        return replace(self, pairs=[self.pairs[place] for place in places], **own)


def held_by(source: Source, space: Space) -> dict[int, float]:
    """By column, the values for which the `source` speaks, of the inputs that it has not varied.

    Those are the ones that it held, and the ones that it lacks but its own inputs depend on.
    """
    x = _points(source, space)
    x = x[space.to_unit(x).isfinite().all(-1) & x.isfinite().all(-1)]
    if len(x) == 0:
        return {}
    usual = space.nearest(x.median(0).values).tolist()
    spoken_for = _given(source, space) | {*_implied(source, space)}
    columns = map(space.names.index, unmoved_inputs(space, space.to_unit(x)))
    return {column: usual[column] for column in columns if column in spoken_for}


def _given(source: Source, space: Space) -> set[int]:
    """The columns of the inputs for which the `source` has a value."""
    return {i for i, name in enumerate(space.names) if {*source.inputs.get(name, ())} - {None}}


def _implied(source: Source, space: Space) -> dict[int, float]:
    """By column, a value of each input that the `source` lacks, for which its own inputs exist."""
    given = _given(source, space)
    suitable: dict[int, list[float]] = {}
    for column, parent, numbers in reversed(space.conditions.needs):
        if (column in given or column in suitable) and parent not in given:
            so_far = suitable.get(parent, [*numbers])
            suitable[parent] = [number for number in so_far if number in numbers] or so_far
    return {column: numbers[0] for column, numbers in suitable.items()}


def _points(source: Source, space: Space) -> Tensor:
    """Its runs [n, d] as points of the `space`. An input that it lacks has one value in all."""
    count = len(next(iter(source.inputs.values())))
    middle = space.from_unit(torch.full((len(space.axes),), 0.5, device=CPU).double()).tolist()
    defaults = dict(enumerate(middle)) | _implied(source, space)
    columns = [
        [
            defaults[column] if value is None else _number(value, entry)
            for value in source.inputs.get(name, [None] * count)
        ]
        for column, (name, entry) in enumerate(space.inputs.items())
    ]
    return torch.tensor(columns, dtype=torch.float64, device=CPU).T


def _in_cube(source: Source, space: Space) -> tuple[Tensor, Tensor, Tensor]:
    """Its runs [n, a + e], which axes [a] it has varied, and its further inputs' usual values [e].

    A run is NaN if it has an option that the `space` lacks, or no place on a log scale.
    """
    x = _points(source, space)
    unit = space.to_unit(x)
    placed = x.isfinite().all(-1) & unit.isfinite().all(-1)
    varied = ~unmoved_axes(unit[placed], space.widths(unit))
    unit = unit.where(varied, 0.5).where(placed[:, None], math.nan)
    further = [
        axis for k, own in source.inputs.items() if k not in space.inputs for axis in _axes(own)
    ]
    others = x.new_tensor(np.array(further)).view(-1, len(x)).T
    return torch.cat([unit, others], -1), varied, others.quantile(0.5, 0) if further else x[0, :0]


def _number(value: Any, entry: Input) -> float:
    if not isinstance(entry, Choice):
        return math.nan if isinstance(value, str) else float(value)
    options = [*map(str, entry.options + entry.former)]
    label = f"{value:g}" if isinstance(value, float) and str(value) not in options else str(value)
    return entry.codes[options.index(label)] if label in options else math.nan


def _axes(values: list[Any]) -> list[Any]:
    """An input that this study lacks, as axes from 0 to 1: one, one for each option, or none."""
    if len({*values}) < 2:
        return []
    if any(isinstance(value, str) for value in values):
        return [[float(value == option) for value in values] for option in dict.fromkeys(values)]
    numbers = np.array(values, float)
    numbers = np.nan_to_num(numbers, nan=np.nanmedian(numbers))
    return [(numbers - numbers.min()) / (np.ptp(numbers) or 1)]


def _padded(tensors: Sequence[Tensor], fill: float) -> Tensor:
    shape = np.max([own.shape for own in tensors], 0).tolist()
    table = tensors[0].new_full((len(tensors), *shape), fill)
    for place, own in zip(table, tensors, strict=True):
        place[(*map(slice, own.shape),)] = own
    return table
