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
    """A function to minimise, with its domain and whatever is known of its optimum.

    Attributes:
        name: What tables and plots call it.
        function: Maps [..., d] in the space's units to [...], in torch or NumPy, without noise.
        space: The inputs, as for a `Study`.
        optimum: Its lowest feasible value, if known. This is for judging; no strategy reads it.
        optimizers: The points where it has that value.
        limits: Constraints by name, as functions of [..., d] which must not be positive.
        description: A sentence about it, for `gpsample list`.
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
        extends: Whether its functions also hold beyond the bounds, and have no better optimum
            there. Otherwise a shifted or rotated version keeps the values at the bounds.

    Examples:
        >>> def bowl(x):
        ...     return ((x - 0.3) ** 2).sum(-1)
        >>> problem = gs.problems.Problem("bowl", bowl, [(0, 1), (0, 1)], optimum=0)
        >>> values = problem([[0.3, 0.3], [1.0, 0.0]])
        >>> result = gs.compare(problem, "sobol", seeds=2, budget=8)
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
    extends: bool = field(default=False, repr=False)
    _calls: int = field(default=0, init=False, repr=False)  # seeds the noise of the next call

    def __post_init__(self) -> None:
        if not all(callable(function) for function in self.functions.values()):
            raise InputError(
                "A Problem takes a name, a function of [..., d] and a space, in order."
            )
        object.__setattr__(self, "space", Space(self.space))
        options.real(self.noise, "noise", least=0)

    def __call__(self, x: Values = None, /, **point: float) -> Tensor:
        """Return the noisy values [...] at `x` [..., d], or at one point given by name."""
        return self._with_noise(call_anywhere(self.function, self._read(x, point)))

    def simulate(self, x: Values = None, /, **point: float) -> dict[str, Tensor]:
        """Return every output [...] by name, as a simulator would. The objective is "y".

        All but the constraints have noise.
        """
        outputs = self.exactly(self._read(x, point))
        return {
            name: values if name in self.limits else self._with_noise(values)
            for name, values in outputs.items()
        }

    def exactly(self, x: Tensor) -> dict[str, Tensor]:
        """Return every output [...] by name at `x` [..., d], without noise."""
        return {name: call_anywhere(function, x) for name, function in self.functions.items()}

    def active(self, x: Tensor) -> Tensor:
        """Return the coordinates [..., a] of `x` [..., d] that the function depends on."""
        return x if self.projection is None else call_anywhere(self.projection, x)

    @property
    def functions(self) -> dict[str, Function]:
        """Every output's function, by name."""
        return {
            "y": self.function,
            **(self.objectives or {}),
            **self.limits,
            **(self.outputs or {}),
        }

    @property
    def constraints(self) -> list[Constraint]:
        """The constraints for a study that models them, as limits on the outputs of `simulate`."""
        return [Constraint(name, high=0) for name in self.limits]

    @property
    def cheap_constraints(self) -> list[Constraint]:
        """The constraints for a study that evaluates them directly, as cheap functions."""
        return [Constraint(function, high=0, name=name) for name, function in self.limits.items()]

    def identity(self) -> dict[str, str]:
        """Return what a stored study remembers of it, to notice that its simulator has changed."""
        name = f"{self.name} with noise {self.noise:g}"
        return {"problem": name, "optimum": str(self.optimizers)}

    def _with_noise(self, y: Tensor) -> Tensor:
        if not self.noise:
            return y
        stream = Stream.from_seeds(torch.tensor(self._calls, device=y.device))
        object.__setattr__(self, "_calls", self._calls + 1)
        return y + self.noise * stream.fork("problem").normal(y.numel()).view_as(y)

    def _read(self, x: Values, point: dict[str, float]) -> Tensor:
        x = self.space.read(point)[0] if x is None else as_tensor(x, "x")
        if x.shape[-1:] != (self.space.dim,):
            raise InputError(
                f"x must have shape [..., {self.space.dim}] for {self.name}, not {list(x.shape)}."
            )
        return x
