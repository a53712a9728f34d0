"""The runs that a model learns from. Studies, tables and comparisons all build theirs here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.engine.data.sampled import Sampled
from gpsample.engine.data.spread import widths_of
from gpsample.space.space import Space
from gpsample_kernels.transfers import upload

Columns = Mapping[str, Tensor]


@dataclass(frozen=True, eq=False)
class Dataset:
    """n runs of b seeds in the d axes of the unit cube, with k outputs. NaN is not known.

    Each run belongs to one of several `tasks`: related functions, of which the question is about
    the last. The levels of a `Fidelity` are tasks. The row of a curve in `outputs` holds its mean.
    """

    x: Tensor  # [b, n, d]
    outputs: Tensor  # [k, b, n]
    noise: Tensor | None = None  # [k, b, n]: the std of each result; None if none is known
    gradients: Tensor | None = None  # [k, b, n, d], along the axes; None if none is known
    task: Tensor | None = None  # [b, n], from 0; None if there is only one
    tasks: int = 1
    names: tuple[str, ...] = ()  # of the outputs
    sources: Mapping[str, Sampled] | None = None  # [b, n, p]: curves, and what is derived from
    source_noise: Columns | None = None  # [b, n]: the known stds of the numbers among those
    widths: Tensor | None = None  # [b, d]: how far each axis can vary, whatever the runs have done

    @staticmethod
    def build(
        space: Space,
        names: Sequence[str],
        x: Tensor,
        y: Columns,
        noise: Columns | None = None,
        gradients: Columns | None = None,
    ) -> "Dataset":
        """The runs `x` [b, n, d], with by name `y`, `noise` [b, n] and `gradients` [b, n, d].

        All are in the user's units, and a single seed may leave out b.
        """
        x = x if x.ndim == 3 else x[None]

        def stacked(columns: Columns, like: Tensor) -> Tensor:
            unknown = like.new_full((), torch.nan)
            own = (upload(columns.get(name, unknown), like.device) for name in names)
            table = torch.stack([column.to(like.dtype).expand_as(like) for column in own])
            return table.where(table.isfinite(), torch.nan)

        outputs, stds, slopes = stacked(y, x[..., 0]), None, None
        if noise and not noise.keys().isdisjoint(names):
            stds = stacked(noise, x[..., 0])
        if gradients and not gradients.keys().isdisjoint(names):
            slopes = space.slopes_in_unit(x, stacked(gradients, x))
            slopes = slopes.where(outputs.isfinite()[..., None], torch.nan)
        task = None if space.fidelity is None else space.level_of(x)
        unit, tasks = space.to_unit(x), len(space.costs)
        widths = widths_of(space, unit).expand(len(unit), -1)
        return Dataset(unit, outputs, stds, slopes, task, tasks, (*names,), widths=widths)

    def pick(self, name: str, rows: Tensor | slice) -> "Dataset":
        """The `rows` of the output `name` alone, so with k = 1."""
        own, task = self.names.index(name), None if self.task is None else self.task[:, rows]
        y = self.outputs[own, None, :, rows]
        told = self.noise, self.gradients
        noise, slopes = (None if field is None else field[own, None, :, rows] for field in told)
        return Dataset(
            self.x[:, rows], y, noise, slopes, task, self.tasks, (name,), widths=self.widths
        )

    def first(self, count: int) -> Self:
        """The first `count` runs."""

        def cut(name: str, own: Any) -> Any:
            if isinstance(own, Mapping):
                return {output: cut(name, each) for output, each in own.items()}
            if isinstance(own, Sampled):
                return own._replace(values=own.values[:, :count])
            if name == "widths":
                return own
            place = {"outputs": 2, "noise": 2, "gradients": 2, "ids": 0}.get(name, 1)
            return own.narrow(place, 0, count) if isinstance(own, Tensor) else own

        return replace(self, **{f.name: cut(f.name, getattr(self, f.name)) for f in fields(self)})

    def joined(self, others: Sequence[Self]) -> Self:
        """These seeds, and then those of `others` that have as many runs of the same outputs."""
        joined: dict[str, Any] = {}
        if self.sources and others:
            each = [part.sources or {} for part in (self, *others)]
            joined["sources"] = {
                name: own._replace(values=torch.cat([part[name].values for part in each]))
                for name, own in self.sources.items()
            }
        for name in (field.name for field in fields(self) if others):
            if isinstance(own := getattr(self, name), Tensor):
                seeds = int(name in ("outputs", "noise", "gradients"))
                joined[name] = torch.cat([own, *(getattr(part, name) for part in others)], seeds)
        return replace(self, **joined) if others else self
