"""What a derived number may read by name: the outputs, the inputs and the numbers before it."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from gpsample.core import InputError, unknown
from gpsample.engine.data.quantities import PARTS
from gpsample.engine.data.sampled import Sampled


@dataclass(frozen=True, eq=False)
class Scope:
    """Values [..., p] by name, at points with the batch shape `...`.

    Attributes:
        others: The inputs, and the numbers derived so far.
        read: The outputs that have been asked for, in order. Only its keys matter.
    """

    outputs: Mapping[str, Sampled]
    others: Mapping[str, Sampled] = field(default_factory=dict)
    read: dict[str, None] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Sampled:
        """Return the values of `name`. A complex output is put together from its two parts."""
        if name in self.outputs and name in self.others:
            raise InputError(
                f"{name!r} is an output and an input too; rename one to derive from it."
            )
        if name in self.outputs:
            self.read[name] = None
            return self.outputs[name]
        if name + PARTS[0] in self.outputs:
            real, imaginary = (self[name + part] for part in PARTS)
            return real._replace(values=torch.complex(real.values, imaginary.values))
        if name not in self.others:
            raise unknown("output", name, self.outputs)
        return self.others[name]


Derivation = Callable[[Scope], Tensor]
"""Works out a derived number [...] at all the points of a scope."""


def columns_of(names: Iterable[str], x: Tensor) -> dict[str, Sampled]:
    """Return the inputs `x` [..., d] by name, as a `Scope` takes them."""
    return {name: Sampled(column) for name, column in zip(names, x.split(1, -1), strict=True)}


def require_real_number(name: str, values: Tensor, shape: tuple[int, ...]) -> None:
    """Refuse the `values` of the derived `name` if they are complex, or one run's has a `shape`."""
    if shape or values.is_complex():
        kind = "a curve; reduce it, as max(y) does" if shape else "complex; take its abs"
        raise InputError(f"The derived {name!r} must be one real number, but it is {kind}.")
