"""The joint distribution of a space's actual values, as a map from independent standard normals."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, InputError, unknown
from gpsample.space.inputs import Input
from gpsample.space.scattered_inputs import Scattered
from gpsample.space.space import Space
from gpsample_kernels.transfers import upload

_UNCORRELATED = 1e-12  # a correlation that is only rounding


@dataclass(frozen=True, eq=False)
class Scatter:
    """The s inputs of a `space` that scatter, joined by a Gaussian copula (the Nataf map).

    Attributes:
        entries: Those inputs, by column.
        root: The Cholesky factor [s, s] of the correlations of their normal scores.
        nominal: Every input as a design has it, with a random one fixed at its median.
        designs: The space of the nominal inputs; None if there is nothing to choose.
    """

    space: Space
    entries: dict[int, Scattered]
    root: Tensor
    nominal: dict[str, Input]
    designs: Space | None

    @classmethod
    def of(cls, space: Space) -> "Scatter | None":
        """Return the scatter of the inputs of `space`, or None if none scatters."""
        if not space.scattered:
            return None
        by_name = {space.names[column]: entry for column, entry in space.scattered.items()}
        nominal = space.inputs | {name: entry.nominal for name, entry in by_name.items()}
        has_choice = any(entry.width for entry in nominal.values())
        return cls(
            space=space,
            entries=dict(space.scattered),
            root=_correlation_root(by_name),
            nominal=nominal,
            designs=space.with_inputs(nominal) if has_choice else None,
        )

    @property
    def dim(self) -> int:
        """The number s of inputs that scatter."""
        return len(self.entries)

    @property
    def groups(self) -> dict[str, list[int]]:
        """The places among the s of each set of correlated inputs, under their names."""
        is_linked = (self.root @ self.root.T).abs() > _UNCORRELATED
        for _ in range(self.dim.bit_length()):  # each squaring follows chains twice as long
            is_linked = is_linked.double() @ is_linked.double() > 0
        names = [self.space.names[column] for column in self.entries]
        groups = [row.nonzero()[:, 0].tolist() for row in is_linked]
        return {" and ".join(names[place] for place in group): group for group in groups}

    def only_design(self, like: Tensor) -> Tensor:
        """Return the design [d] where there is nothing to choose, at any fidelity's last level."""
        return like.new_tensor([entry.high for entry in self.nominal.values()])

    def actual(self, design: Tensor, normal: Tensor) -> Tensor:
        """Return the values [..., d] around `design` [..., d] for independent `normal` [..., s]."""
        scores = normal @ upload(self.root, normal.device).T
        columns = list(design.unbind(-1))
        for score, (column, entry) in zip(scores.unbind(-1), self.entries.items(), strict=True):
            columns[column] = entry.actual(columns[column], score)
        return torch.stack(torch.broadcast_tensors(*columns), -1)


def _correlation_root(entries: dict[str, Scattered]) -> Tensor:
    """The Cholesky factor [s, s] of the correlations that the `entries` state."""
    names = list(entries)
    stated = np.full((len(names), len(names)), np.nan)
    for row, (name, entry) in enumerate(entries.items()):
        others = [other for other in names if other != name]
        for other, value in entry.correlation or ():
            if other not in others:
                raise unknown(f"scattering input in the correlation of {name}", other, others)
            column = names.index(other)
            if not np.isnan(stated[row, column]) and stated[row, column] != value:
                raise InputError(f"{name} and {other} state different correlations; keep one.")
            stated[row, column] = stated[column, row] = value
    correlations = torch.tensor(np.nan_to_num(stated) + np.eye(len(names)), device=CPU)
    root, failed = torch.linalg.cholesky_ex(correlations)
    if failed:
        raise InputError("No inputs can have all those correlations at once; weaken some of them.")
    return root
