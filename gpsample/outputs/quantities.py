"""The kinds of `Quantity` that are modelled through a reduced basis: curves, and derived numbers.

Derived numbers are declared when a study is made. Which outputs are curves, and which the derived
numbers read, is known only from the results, and `with_sources` then adds those.
"""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from gpsample.engine.data.dataset import Dataset
from gpsample.engine.data.quantities import Outputs, Quantity
from gpsample.outputs.derived import Derivation, Derived


@dataclass(frozen=True, eq=False)
class DerivedQuantity(Quantity):
    """A number that the `derivation` works out from other outputs, and from draws of theirs."""

    derivation: Derivation

    @property
    def is_derived(self) -> bool:
        return True


@dataclass(frozen=True, eq=False)
class SourceQuantity(Quantity):
    """An output whose values are among a dataset's `sources`, and whose model is of components.

    This kind itself is a number, which a derived number reads or which shares a basis.
    """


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


def with_sources(outputs: Outputs, data: Dataset) -> Outputs:
    """Return the `outputs`, in which each of the `sources` of `data` has its kind too."""
    return outputs.declaring(
        CurveQuantity(name, source.shape, source.axis) if source.shape else SourceQuantity(name)
        for name, source in (data.sources or {}).items()
    )
