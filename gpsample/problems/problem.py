"""A test function together with its domain, its constraints and its optimum."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from gpsample.arrays import Values, as_tensor
from gpsample.constraints import Constraint
from gpsample.errors import InputError
from gpsample.space import Space


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, callable on [..., d].

    Attributes:
        optimum: Its lowest feasible value. This is for judging a run; no strategy reads it.
        optimizers: The points where it has that value.
        limits: Functions of [..., d] by name, which must not be positive.
    """

    name: str
    function: Callable[[Tensor], Tensor]
    space: Space
    optimum: float
    optimizers: tuple[tuple[float, ...], ...]
    limits: Mapping[str, Callable[[Tensor], Tensor]] = field(default_factory=dict)
    description: str = ""

    def __call__(self, x: Values = None, /, **point: float) -> Tensor:
        """The values [...] at `x` [..., d], or at one point given by its inputs' names."""
        return self.function(self._read(x, point))

    def simulate(self, x: Values = None, /, **point: float) -> dict[str, Tensor]:
        """The objective as "y", and the constrained quantities: a simulator for `constraints`."""
        x = self._read(x, point)
        return {"y": self.function(x)} | {name: g(x) for name, g in self.limits.items()}

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints, as limits on the outputs of `simulate`."""
        return [Constraint(name, high=0) for name in self.limits]

    @property
    def cheap_constraints(self) -> list[Constraint]:
        """The same constraints, as cheap functions."""
        return [Constraint(g, high=0, name=name) for name, g in self.limits.items()]

    def _read(self, x: Values, point: dict[str, float]) -> Tensor:
        x = self.space.read(point)[0] if x is None else as_tensor(x, "x")
        if x.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"x must have shape [..., {self.space.dim}] for {self.name}, not {list(x.shape)}."
            )
        return x
