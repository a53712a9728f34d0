"""The runs that a model learns from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.engine.data.sampled import Sampled

Columns = Mapping[str, Tensor]

_BY_OUTPUT = ("outputs", "noise", "gradients")  # the fields that start with the k outputs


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

    @property
    def succeeded(self) -> Tensor:
        """[b, n], true for the runs that are not known to have failed."""
        return torch.ones_like(self.x[..., 0], dtype=torch.bool)

    def pick(self, name: str, rows: Tensor | slice) -> "Dataset":
        """Return the runs `rows` of the output `name` alone, so with k = 1."""
        output = self.names.index(name)

        def of_output(values: Tensor) -> Tensor:
            return values[output, None, :, rows]

        return Dataset(
            x=self.x[:, rows],
            outputs=of_output(self.outputs),
            noise=None if self.noise is None else of_output(self.noise),
            gradients=None if self.gradients is None else of_output(self.gradients),
            task=None if self.task is None else self.task[:, rows],
            tasks=self.tasks,
            names=(name,),
            widths=self.widths,
        )

    def first(self, count: int) -> Self:
        """Return the first `count` runs."""

        def cut(name: str, value: Any) -> Any:
            if isinstance(value, Mapping):
                return {output: cut(name, column) for output, column in value.items()}
            if isinstance(value, Sampled):
                return value._replace(values=value.values[:, :count])
            if not isinstance(value, Tensor) or name == "widths":
                return value
            runs_dim = 0 if name == "ids" else _seeds_dim(name) + 1
            return value.narrow(runs_dim, 0, count)

        shortened = {part.name: cut(part.name, getattr(self, part.name)) for part in fields(self)}
        return replace(self, **shortened)

    def joined(self, others: Sequence[Self]) -> Self:
        """Return these seeds, and then those of `others` with as many runs of the same outputs."""
        if not others:
            return self
        datasets = [self, *others]
        joined: dict[str, Any] = {}
        for part in fields(self):
            if isinstance(getattr(self, part.name), Tensor):
                tensors = [getattr(data, part.name) for data in datasets]
                joined[part.name] = torch.cat(tensors, _seeds_dim(part.name))
        if self.sources:
            all_sources = [data.sources or {} for data in datasets]
            joined["sources"] = {
                name: curve._replace(values=torch.cat([part[name].values for part in all_sources]))
                for name, curve in self.sources.items()
            }
        return replace(self, **joined)


def _seeds_dim(field_name: str) -> int:
    """The dimension of that field's tensor which runs over the seeds."""
    return 1 if field_name in _BY_OUTPUT else 0
