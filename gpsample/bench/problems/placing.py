"""Hiding any problem among more inputs, rotating it and shifting it, so that it keeps its optimum.

The problem's a continuous inputs, as shares u of their ranges, come from d new ones v:

    u = ½ + δ + s·Aᵀ(v − ½)

The columns of A [d, a] are orthonormal, and δ is the shift. The stretch s is 1 unless the optimum
would then be out of reach.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample.bench.problems.foreign import is_adapted, on_tensors
from gpsample.bench.problems.problem import Function, Problem
from gpsample.core import CPU, InputError, limits, options
from gpsample.space.inputs import Real
from gpsample.space.space import Space
from gpsample_kernels import Stream

_LARGEST_SHIFT = 0.25  # of each range
_MARGIN = 0.05  # of each range, which a shift or a rotation leaves beyond the optimizer


class Placement(NamedTuple):
    """What is to be done to a problem. `gs.problems.get` documents these options."""

    embed: int | None = None
    rotate: bool = False
    shift: bool = False

    @classmethod
    def read(cls, embed: Any, rotate: Any, shift: Any) -> "Placement":
        """Return a user's options, checked."""
        if embed is not None:
            embed = options.whole(embed, "embed", most=limits.MOST_INPUTS)
        return cls(embed, options.flag(rotate, "rotate"), options.flag(shift, "shift"))

    def name_of(self, name: str) -> str:
        """Return what a problem of this `name` is then called."""
        kinds = ["rotated"] * self.rotate + ["shifted"] * self.shift
        return ", ".join([name if self.embed is None else f"{name} in {self.embed}", *kinds])


def placed(problem: Problem, placement: Placement, seed: int | None) -> Problem:
    """Return the `problem` as the `seed` places it; with None, as each run's own seed does."""
    if not any(placement):
        return problem
    if seed is not None:
        seed = options.whole(seed, "seed", least=0, most=2**63 - 1)
    of_seed = partial(_of_seed, problem, placement, seed)
    varies = seed is None or problem.instance is not None
    return replace(of_seed(0), instance=of_seed) if varies else of_seed(0)


def _of_seed(problem: Problem, placement: Placement, fixed: int | None, seed: int) -> Problem:
    """The placed problem of one run's `seed`, unless the placement's is `fixed`."""
    if problem.instance is not None:
        problem = replace(on_tensors(problem.instance(seed)), noise=problem.noise)
    if problem.candidates is not None:
        raise InputError(
            f"{problem.name} has values only at its listed points, so it cannot be embedded, "
            "rotated or shifted."
        )
    mapping = PlacedInputs(problem, placement, seed if fixed is None else fixed)

    def moved(functions: Any) -> Any:
        if not functions:
            return functions
        return {name: partial(_through, mapping, f) for name, f in functions.items()}

    result = replace(
        problem,
        name=placement.name_of(problem.name),
        function=partial(_through, mapping, problem.function),
        space=mapping.space,
        optimizers=mapping.optimizers,
        limits=moved(problem.limits),
        objectives=moved(problem.objectives),
        outputs=moved(problem.outputs),
        projection=mapping.active,
        instance=None,
        prior=None,
    )
    return on_tensors(result) if is_adapted(problem) else result


def _through(mapping: "PlacedInputs", function: Function, x: Tensor) -> Tensor:
    return function(mapping.original(x))


@dataclass(frozen=True, eq=False)
class PlacedInputs:
    """The map from the points of the placed `problem` to its own.

    Inputs that are not plain continuous ones stay as they are. They follow any new inputs.
    """

    problem: Problem
    placement: Placement
    seed: int

    @cached_property
    def space(self) -> Space:
        """The inputs of the placed problem."""
        old = self.problem.space
        if self.placement.embed is None and not self.placement.rotate:
            return Space(old)
        kept = {name: old.inputs[name] for name in old.names if name not in self._moved.names}
        count = (self.placement.embed or old.dim) - len(kept)
        if count < self._moved.dim:
            raise InputError(f"embed must be at least the {old.dim} inputs of {self.problem.name}.")
        names = (f"x{number}" for number in range(1, count + len(kept) + 1))
        new = dict.fromkeys([name for name in names if name not in kept][:count], (0, 1))
        return Space(new | kept if kept or old.named else list(new.values()))

    def original(self, x: Tensor) -> Tensor:
        """Return the problem's own points for the placed one's `x` [..., d]."""
        moved = _from_shares(self._moved, self._shares(x))
        columns = torch.cat([moved, x[..., self._kept_columns(self.space)]], -1)
        return columns[..., self._order]

    def active(self, x: Tensor) -> Tensor:
        """Return the coordinates of `x` [..., d] that the function depends on."""
        if self.problem.projection is None:
            return self._shares(x)
        return self.problem.active(self.original(x))

    @cached_property
    def optimizers(self) -> tuple[tuple[float, ...], ...]:
        """For each optimizer that is within reach, its nearest point to the centre."""
        if not self.problem.optimizers:
            return ()
        old = torch.tensor(self.problem.optimizers, dtype=torch.float64, device=CPU)
        shares = 0.5 + (self._optimal_shares - 0.5 - self._shift) @ self._axes.T / self._stretch
        x = old.new_empty(len(old), self.space.dim)
        x[:, self._new_columns] = _from_shares(self._new, shares.clamp(0, 1))
        x[:, self._kept_columns(self.space)] = old[:, self._kept_columns(self.problem.space)]
        within_reach = (shares - 0.5).abs().amax(-1) <= 0.5 + 1e-9
        return tuple(map(tuple, x[within_reach].tolist()))

    def _shares(self, x: Tensor) -> Tensor:
        """u [..., a]. Beyond its own bounds a problem keeps their values, unless it `extends`."""
        offsets = self._new.to_unit(x[..., self._new_columns]) - 0.5
        shares = 0.5 + self._shift.to(x) + self._stretch * offsets @ self._axes.to(x)
        return shares if self.problem.extends else shares.clamp(0, 1)

    # The random placement

    @cached_property
    def _stream(self) -> Stream:
        return Stream.from_seeds(torch.tensor(self.seed, device=CPU)).fork("placement")

    @cached_property
    @torch.inference_mode(False)
    def _axes(self) -> Tensor:
        """A [d, a]: uniformly random directions, or some of the cube's own axes."""
        dim = self._new.dim
        if self.placement.rotate:
            q, r = torch.linalg.qr(self._stream.fork("rotation").normal(dim, self._moved.dim))
            return q * r.diagonal().sign()
        columns = torch.arange(dim, device=CPU)
        if self.placement.embed is not None:
            columns = self._stream.fork("axes").bits(dim).argsort(stable=True)
        return torch.nn.functional.one_hot(columns[: self._moved.dim], dim).T.double()

    @cached_property
    @torch.inference_mode(False)
    def _shift(self) -> Tensor:
        """δ [a], uniform among those that keep the first optimizer clear of the bounds."""
        level = self._stream.fork("shift").uniform(self._moved.dim)
        if not self.placement.shift:
            return 0 * level
        low = 0 * level - _LARGEST_SHIFT
        high = 0 * level + _LARGEST_SHIFT
        if self.problem.optimizers:
            low = low.maximum(self._optimal_shares[0] - (1 - _MARGIN))
            high = high.minimum(self._optimal_shares[0] - _MARGIN)
        return low.lerp(high, level)

    @cached_property
    def _stretch(self) -> float:
        """The least s that reaches the first optimizer; the whole box, if its place is unknown."""
        if self.problem.optimizers:
            if not self.placement.rotate:
                return 1.0
            reach = (self._axes @ (self._optimal_shares[0] - 0.5 - self._shift)).abs()
            return max(1.0, reach.max().item() / (0.5 - _MARGIN))
        if math.isnan(self.problem.optimum):
            return 1.0
        reach = self._axes.abs().sum(-1) / 2 + (self._axes @ self._shift).abs()
        return max(1.0, 2 * reach.max().item())

    @cached_property
    def _optimal_shares(self) -> Tensor:
        optimizers = torch.tensor(self.problem.optimizers, dtype=torch.float64, device=CPU)
        return self._moved.to_unit(optimizers[:, self._old_columns])

    # The columns

    @cached_property
    def _moved(self) -> Space:
        """The problem's plain continuous inputs."""
        inputs = self.problem.space.inputs
        deciding = {name for entry in inputs.values() for name in dict(entry.when or {})}
        moved = {name: inputs[name] for name in inputs if _is_plain(inputs[name])}
        moved = {name: entry for name, entry in moved.items() if name not in deciding}
        if not moved:
            raise InputError(f"{self.problem.name} has no continuous input to move.")
        return Space(moved)

    @cached_property
    def _old_columns(self) -> list[int]:
        return [self.problem.space.names.index(name) for name in self._moved.names]

    @cached_property
    def _kept_names(self) -> list[str]:
        return [name for name in self.problem.space.names if name not in self._moved.inputs]

    def _kept_columns(self, space: Space) -> list[int]:
        return [space.names.index(name) for name in self._kept_names]

    @cached_property
    def _new_columns(self) -> list[int]:
        kept = self._kept_columns(self.space)
        return [column for column in range(self.space.dim) if column not in kept]

    @cached_property
    def _new(self) -> Space:
        """The inputs that take the place of the `_moved` ones."""
        entries = list(self.space.inputs.values())
        return Space([entries[column] for column in self._new_columns])

    @cached_property
    def _order(self) -> list[int]:
        """For each of the problem's columns, its place among the moved and then the kept ones."""
        columns = self._old_columns + self._kept_columns(self.problem.space)
        return sorted(range(len(columns)), key=columns.__getitem__)


def _is_plain(entry: Any) -> bool:
    if type(entry) is not Real:
        return False
    is_special = entry.discrete or entry.std or entry.periodic or entry.when
    return entry.low < entry.high and not is_special


def _from_shares(space: Space, shares: Tensor) -> Tensor:
    """The points of a `space` of plain inputs, which may lie beyond its bounds."""
    inside = shares.clamp(0, 1)
    widths = shares.new_tensor([entry.high - entry.low for entry in space.inputs.values()])
    return space.from_unit(inside) + (shares - inside) * widths
