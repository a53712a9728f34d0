"""The runs of related studies, and their models in this study's cube.

A pair is one output of one source. The letters are p pairs, m points and a axes of the cube.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU
from gpsample.engine.gp.kriging import Kriging
from gpsample.engine.models.model import Model
from gpsample.space.space import Space
from gpsample.transfer.placing import MIDDLE, PlacedRuns, in_cube
from gpsample_kernels.transfers import upload

FEWEST_RUNS = 3
_MOST_RUNS = 500  # of a pair, beyond which they are thinned evenly


class Source(NamedTuple):
    """A related study's runs: columns by name of its inputs and outputs, with None for no value.

    `senses` has 1 for each output that it minimised, and −1 for each that it maximised.
    """

    label: str
    inputs: dict[str, list[Any]]
    outputs: dict[str, list[float | None]]
    senses: dict[str, int]


class _PairRuns(NamedTuple):
    """The usable `runs` of one pair, and their results `y` [n]."""

    source: int
    output: str
    runs: PlacedRuns
    y: Tensor


@dataclass(frozen=True, eq=False)
class SourceModels:
    """A frozen model of each pair. It is constant along any axis that its source has not varied.

    Attributes:
        pairs: The index of each one's source, and the name of its output.
        model: The models [p], which take the a axes and then the source's further inputs.
        has: [p, 1, a], true for the axes that its source varied.
        others: The usual values [p, 1, e] of the source's further inputs, at which it is asked.
        std: That [p, 1] of its `results`.
        runs: Where [p, n, a] its source has run.
        results: What [p, n] it got there, padded with NaN.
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
        """Return a model of each output in `names` that a source has varied; None if none has."""
        pairs = list(_usable_pairs(sources, space, names))
        if not pairs:
            return None

        def batched(tensors: list[Tensor], fill: float) -> Tensor:
            return upload(_padded(tensors, fill), device)

        x = batched([pair.runs.x for pair in pairs], fill=MIDDLE)
        y = batched([pair.y for pair in pairs], fill=math.nan)
        kriging = Kriging(nugget="evident", warp="auto", starts=2)
        model = kriging.fit(x, y, mask=y.isfinite(), warn=False, precise=False)
        return cls(
            pairs=[(pair.source, pair.output) for pair in pairs],
            model=model.in_cube,
            has=batched([pair.runs.varied[None] for pair in pairs], fill=0),
            others=batched([pair.runs.usual[None] for pair in pairs], fill=MIDDLE),
            std=batched([pair.y.std()[None] for pair in pairs], fill=0),
            runs=x[..., : len(space.axes)],
            results=y,
        )

    def __call__(self, x: Tensor) -> Tensor:
        """Return the predictions [p, m] at `x` [p, m, a], differentiably."""
        others = self.others.expand(-1, x.shape[1], -1)
        return self.model.predict_mean(torch.cat([x.where(self.has, MIDDLE), others], -1))

    def only(self, indices: list[int]) -> "SourceModels":
        """Return the models of the pairs at these `indices`."""
        return SourceModels(
            pairs=[self.pairs[index] for index in indices],
            model=self.model[indices],
            has=self.has[indices],
            others=self.others[indices],
            std=self.std[indices],
            runs=self.runs[indices],
            results=self.results[indices],
        )

    def of_source(self, source: int) -> "SourceModels":
        """Return the models of all the outputs of one `source`."""
        return self.only([index for index, (owner, _) in enumerate(self.pairs) if owner == source])


def _usable_pairs(
    sources: Sequence[Source], space: Space, names: Sequence[str]
) -> Iterator[_PairRuns]:
    """The pairs that have enough runs with a place in the cube, and results that differ."""
    for index, source in enumerate(sources):
        placed = in_cube(source.inputs, space)
        for name in names:
            if name not in source.outputs:
                continue
            y = torch.tensor(np.array(source.outputs[name], float), device=CPU)
            rows = (y.isfinite() & placed.x.isfinite().all(-1)).nonzero()[:, 0]
            stride = max(math.ceil(len(rows) / _MOST_RUNS), 1)
            rows = rows[::stride]
            if len(rows) >= FEWEST_RUNS and y[rows].std() > 0:
                yield _PairRuns(index, name, runs=placed._replace(x=placed.x[rows]), y=y[rows])


def _padded(tensors: Sequence[Tensor], fill: float) -> Tensor:
    """The `tensors` stacked, each filled up at its ends to the largest size in every dimension."""
    shape = np.max([tensor.shape for tensor in tensors], 0).tolist()
    table = tensors[0].new_full((len(tensors), *shape), fill)
    for row, tensor in zip(table, tensors, strict=True):
        row[tuple(slice(size) for size in tensor.shape)] = tensor
    return table
