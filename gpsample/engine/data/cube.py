"""All that the engine knows of a space of inputs. A study's `Space` implements both protocols."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

from gpsample.core import Values
from gpsample_kernels.transfers import constant


class Cube(Protocol):
    """The unit cube of some inputs, as a search needs it.

    It has a axes for d inputs. The two differ where an input is fixed, a choice or an angle.
    """

    @property
    def names(self) -> list[str]:
        """The names of the d inputs."""

    @property
    def axes(self) -> Sequence[int]:
        """For each axis, the column of its input."""

    @property
    def snaps(self) -> bool:
        """Whether some points of the cube stand for others, to which `snap` takes them."""

    @property
    def costs(self) -> list[float]:
        """The cost of a run at each level of fidelity, in runs of the last level."""

    def from_unit(self, unit: Tensor) -> Tensor:
        """Return the points `unit` [..., a] in the inputs' own units [..., d], differentiably."""

    def snap(self, unit: Tensor) -> Tensor:
        """Return the points [..., a] at which `unit` would really be evaluated."""

    def evened(self, uniform: Tensor) -> Tensor:
        """Return `uniform` points [..., a], moved so that all levels of an input are as likely."""

    def is_discrete(self, like: Tensor) -> Tensor:
        """Return [a], true for each axis that is not continuous, on the device of `like`."""

    def widths(self, like: Tensor) -> Tensor:
        """Return how far [a] each axis usually varies, on the device of `like`."""


class UserSpace(Cube, Protocol):
    """A `Cube` with the map from the user's units, as a model that takes those needs it."""

    @property
    def dim(self) -> int:
        """The number d of inputs."""

    def read(
        self,
        points: Values,
        name: str = "x",
        device: torch.device | None = None,
        query: bool = False,
    ) -> Tensor:
        """Return a user's `points` as a checked tensor [..., n, d]."""

    def to_unit(self, x: Tensor) -> Tensor:
        """Return the points `x` [..., d] in the cube [..., a], differentiably."""

    def with_level(self, unit: Tensor, x: Tensor) -> Tensor:
        """Return `unit` with one more column, which holds the level of fidelity of `x`."""

    def stretch(self, lengths: Tensor) -> Tensor:
        """Return `lengths` [..., a] along the axes in the inputs' own units, as [..., d]."""

    def mean_on_cube(self, mean: Any) -> Any:
        """Return a prior `mean`, with each function or formula of the inputs as one of the cube."""

    def to_stored(self) -> dict[str, Any]:
        """Return the "inputs", and whether they were "named", as JSON data for a model's file."""


@dataclass(frozen=True)
class UnitCube:
    """The `Cube` of `dim` continuous inputs that run from 0 to 1, and are called x1, x2, …."""

    dim: int

    snaps = False

    @property
    def names(self) -> list[str]:
        return [f"x{axis + 1}" for axis in self.axes]

    @property
    def axes(self) -> range:
        return range(self.dim)

    @property
    def costs(self) -> list[float]:
        return [1.0]

    def from_unit(self, unit: Tensor) -> Tensor:
        return unit

    def snap(self, unit: Tensor) -> Tensor:
        return unit

    def evened(self, uniform: Tensor) -> Tensor:
        return uniform

    def is_discrete(self, like: Tensor) -> Tensor:
        return torch.zeros(self.dim, dtype=torch.bool, device=like.device)

    def widths(self, like: Tensor) -> Tensor:
        return constant((1,) * self.dim, like)
