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


@dataclass(frozen=True, eq=False)
class Scatter:
    """The s inputs of a `space` that scatter, joined by a Gaussian copula (the Nataf map).

    Attributes:
        entries: Those inputs, by column.
        root: [s, s], the Cholesky factor of the correlations of their normal scores.
        nominal: Every input as a design has it, with a random one fixed at its median.
        designs: The space of those; None if there is nothing to choose.
    """

    space: Space
    entries: dict[int, Scattered]
    root: Tensor
    nominal: dict[str, Input]
    designs: Space | None

    @classmethod
    def of(cls, space: Space) -> "Scatter | None":
        """None if nothing scatters."""
        named = {k: entry for k, entry in space.inputs.items() if isinstance(entry, Scattered)}
        if not named:
            return None
        nominal = space.inputs | {name: entry.nominal for name, entry in named.items()}
        designs = space.with_inputs(nominal) if any(e.width for e in nominal.values()) else None
        entries = {space.names.index(name): entry for name, entry in named.items()}
        return cls(space, entries, _root(named), nominal, designs)

    @property
    def dim(self) -> int:
        """s."""
        return len(self.entries)

    @property
    def groups(self) -> dict[str, list[int]]:
        """The places among the s of each set of correlated inputs, under their names."""
        linked, names = (self.root @ self.root.T).abs() > 1e-12, self.space.names
        for _ in range(self.dim.bit_length()):
            linked = linked.double() @ linked.double() > 0
        sets = dict.fromkeys((*row.nonzero()[:, 0].tolist(),) for row in linked)
        return {" and ".join(names[[*self.entries][i]] for i in own): [*own] for own in sets}

    def only_design(self, like: Tensor) -> Tensor:
        """The design [d] if there is nothing to choose, at the last level of any fidelity."""
        return like.new_tensor([entry.high for entry in self.nominal.values()])

    def actual(self, design: Tensor, normal: Tensor) -> Tensor:
        """The values [..., d] around each `design` [..., d] for independent `normal` [..., s]."""
        scores = normal @ upload(self.root, normal.device).T
        columns = [*design.unbind(-1)]
        for score, (column, entry) in zip(scores.unbind(-1), self.entries.items(), strict=True):
            columns[column] = entry.actual(columns[column], score)
        return torch.stack(torch.broadcast_tensors(*columns), -1)


def _root(entries: dict[str, Scattered]) -> Tensor:
    names, matrix = [*entries], np.full((len(entries),) * 2, np.nan)
    for row, (name, entry) in enumerate(entries.items()):
        for other, value in entry.correlation or ():
            if other not in entries or other == name:
                others = [own for own in names if own != name]
                raise unknown(f"scattering input in the correlation of {name}", other, others)
            if abs(matrix[row, column := names.index(other)] - value) > 0:
                raise InputError(f"{name} and {other} state different correlations; keep one.")
            matrix[row, column] = matrix[column, row] = value
    factor, failed = torch.linalg.cholesky_ex(
        torch.tensor(np.nan_to_num(matrix) + np.eye(len(names)), device=CPU)
    )
    if failed:
        raise InputError("No inputs can have all those correlations at once; weaken some of them.")
    return factor
