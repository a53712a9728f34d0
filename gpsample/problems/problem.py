"""A test function together with its domain and its optimum."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from gpsample.arrays import Values, as_tensor
from gpsample.errors import InputError
from gpsample.space import Space


@dataclass(frozen=True)
class Problem:
    """A function to minimise, callable on [..., d].

    Attributes:
        optimum: Its lowest value. This is for judging a run; no strategy reads it.
        optimizers: The points where it has that value.
    """

    name: str
    function: Callable[[Tensor], Tensor]
    space: Space
    optimum: float
    optimizers: tuple[tuple[float, ...], ...]

    def __call__(self, x: Values = None, /, **point: float) -> Tensor:
        """The values [...] at `x` [..., d], or at one point given by its inputs' names."""
        x = self.space.read(point)[0] if x is None else as_tensor(x, "x")
        if x.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"x must have shape [..., {self.space.dim}] for {self.name}, not {list(x.shape)}."
            )
        return self.function(x)
