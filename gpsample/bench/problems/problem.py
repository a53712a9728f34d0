"""A test function together with its domain, its constraints and its optimum."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from gpsample.core import InputError, Values, as_tensor, options
from gpsample.core.devices import call_anywhere
from gpsample.space.constraints import Constraint
from gpsample.space.space import Space
from gpsample_kernels import Stream

Function = Callable[[Tensor], Tensor]


@dataclass(frozen=True, eq=False)
class Problem:
    """A function to minimise, callable on [..., d].

    Attributes:
        function: Maps [..., d] in the space's units to [...], in torch or NumPy, without noise.
        space: As for a `Study`.
        optimum: Its lowest feasible value, if known. This is for judging; no strategy reads it.
        optimizers: The points where it has that value.
        limits: Functions of [..., d] by name, which must not be positive.
        noise: The standard deviation of normal noise on each objective.
        projection: Maps [..., d] to the few coordinates that the function depends on, if any.
        candidates: The only points that `compare` may run, as a `Study` takes them.
        objectives: For a trade-off, the further functions to minimise, by name. The first is "y".
        reference: The point by name up to which the hypervolume is taken. `optimum` is then the
            largest that can be had.
        instance: Maps a seed to the variant of the problem that `compare` runs with that seed.
        precision: The regret at which it counts as solved; by default 1% of the optimum.
        prior: If it is a draw from a Gaussian process, the arguments of `Kriging` that state it.
        outputs: Further functions by name, which like `function` may give arrays [..., p]. A goal
            takes those through `derived`, or matches or approximates them.
    """

    name: str
    function: Function
    space: Any
    optimum: float = math.nan
    optimizers: tuple[tuple[float, ...], ...] = ()
    limits: Mapping[str, Function] = field(default_factory=dict)
    description: str = ""
    noise: float = 0.0
    projection: Function | None = None
    candidates: Values = None
    objectives: Mapping[str, Function] | None = None
    reference: Mapping[str, float] | None = None
    instance: "Callable[[int], Problem] | None" = None
    precision: float | None = None
    prior: Mapping[str, Any] | None = None
    outputs: Mapping[str, Function] | None = None
    _calls: int = field(default=0, init=False, repr=False)

    def __post_init__(self) -> None:
        if not all(map(callable, self.functions.values())):
            raise InputError(
                "A Problem takes a name, a function of [..., d] and a space, in order."
            )
        object.__setattr__(self, "space", Space(self.space))
        options.real(self.noise, "noise", least=0)

    def __call__(self, x: Values = None, /, **point: float) -> Tensor:
        """The values [...] at `x` [..., d], or at one point given by its inputs' names."""
        return self._noisy(call_anywhere(self.function, self._read(x, point)))

    def simulate(self, x: Values = None, /, **point: float) -> dict[str, Tensor]:
        """The objective as "y", any others, and the constrained quantities: a simulator."""
        outputs = self.exactly(self._read(x, point))
        return {k: y if k in self.limits else self._noisy(y) for k, y in outputs.items()}

    @property
    def functions(self) -> dict[str, Function]:
        """Every output's function, by name."""
        return {
            "y": self.function,
            **(self.objectives or {}),
            **self.limits,
            **(self.outputs or {}),
        }

    def identity(self) -> dict[str, str]:
        """What a stored study remembers of it."""
        name = f"{self.name} with noise {self.noise:g}"
        return {"problem": name, "optimum": str(self.optimizers)}

    def exactly(self, x: Tensor) -> dict[str, Tensor]:
        """`simulate` without the noise."""
        return {name: call_anywhere(f, x) for name, f in self.functions.items()}

    def active(self, x: Tensor) -> Tensor:
        """The coordinates of `x` [..., d] in which distances are judged."""
        return x if self.projection is None else call_anywhere(self.projection, x)

    def active_unit(self, x: Tensor) -> Tensor:
        """The inputs of `x` [..., d] that matter, as shares of their ranges."""
        return self.space.to_unit(x) if self.projection is None else self.active(x)

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints, as limits on the outputs of `simulate`."""
        return [Constraint(name, high=0) for name in self.limits]

    @property
    def cheap_constraints(self) -> list[Constraint]:
        """The problem's constraints, as cheap functions."""
        return [Constraint(g, high=0, name=name) for name, g in self.limits.items()]

    def _noisy(self, y: Tensor) -> Tensor:
        if not self.noise:
            return y
        stream = Stream.from_seeds(torch.tensor(self._calls, device=y.device))
        vars(self).update(_calls=self._calls + 1)
        return y + self.noise * stream.fork("problem").normal(y.numel()).view_as(y)

    def _read(self, x: Values, point: dict[str, float]) -> Tensor:
        x = self.space.read(point)[0] if x is None else as_tensor(x, "x")
        if x.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"x must have shape [..., {self.space.dim}] for {self.name}, not {list(x.shape)}."
            )
        return x
