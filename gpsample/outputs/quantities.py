"""The kinds of `Quantity` that are modelled through a reduced basis: curves, and derived numbers.

Derived numbers are declared when a study is made. Which outputs are curves, and which the derived
numbers read, is known only from the results, and `with_sources` then adds those.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import Outputs, Quantity
from gpsample.engine.data.sampled import Sampled
from gpsample.outputs.derived import Derived
from gpsample.outputs.reconstruction import Reconstruction, remainder_name
from gpsample.outputs.scope import Derivation


@dataclass(frozen=True, eq=False)
class ReducedQuantity(Quantity, ABC):
    """A quantity whose model follows from those of principal components."""

    @abstractmethod
    def row_in(self, reconstruction: Reconstruction) -> Tensor:
        """Return the number [..., b, m] that its row holds, for some scores of the components."""


@dataclass(frozen=True, eq=False)
class ComponentQuantity(ReducedQuantity):
    """What the surrogate itself learns: a principal component, a remainder or a lone number."""

    def row_in(self, reconstruction: Reconstruction) -> Tensor:
        return reconstruction.scores[self.name]


@dataclass(frozen=True, eq=False)
class DerivedQuantity(ReducedQuantity):
    """A number that the `derivation` works out from other outputs, and from draws of theirs."""

    derivation: Derivation

    @property
    def is_derived(self) -> bool:
        return True

    def row_in(self, reconstruction: Reconstruction) -> Tensor:
        return reconstruction.derived(self.name) + reconstruction.scores[remainder_name(self.name)]


@dataclass(frozen=True, eq=False)
class SourceQuantity(ReducedQuantity):
    """An output whose values are among a dataset's `sources`, and whose model is of components.

    This kind itself is a number, which a derived number reads or which shares a basis.
    """

    def row_in(self, reconstruction: Reconstruction) -> Tensor:
        return reconstruction.outputs[self.name].values.nanmean(-1)


@dataclass(frozen=True, eq=False)
class CurveQuantity(SourceQuantity):
    """An array of the shape `values_shape`, or a curve on an `axis`. Its row holds its mean."""

    values_shape: tuple[int, ...]
    axis: NDArray[Any] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values_shape


def derived_quantities(derived: Derived) -> list[DerivedQuantity]:
    """Return a quantity for each of the `derived` numbers, in their order."""
    return [DerivedQuantity(name, derivation) for name, derivation in derived.functions.items()]


def source_quantity(name: str, values: Sampled) -> SourceQuantity:
    """Return the quantity of the output `name`, which is a curve if its `values` have a shape."""
    return CurveQuantity(name, values.shape, values.axis) if values.shape else SourceQuantity(name)


def with_sources(outputs: Outputs, data: Dataset) -> Outputs:
    """Return the `outputs`, in which each of the `sources` of `data` has its kind too."""
    sources = data.sources or {}
    return outputs.declaring(source_quantity(name, values) for name, values in sources.items())
