"""The goal of finding the best trade-offs between several outputs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import torch
from torch import Tensor

from gpsample.core import InputError, options, unknown
from gpsample.engine.goal import Goal

_MOST_OBJECTIVES = 6
_MOST_FOR_EHVI = 4  # objectives; its boxes grow as the size of the front to half that power


@dataclass(frozen=True)
class Pareto(Goal):
    """Which feasible inputs are the best trade-offs between two to six outputs?

    Args:
        minimize: The names of the outputs that should be small.
        maximize: Those of the outputs that should be large.
        reference: By name, the worst value that is still of interest, which focuses the search.
            For an objective without one, it lies a little beyond the front found so far.
    """

    minimize: str | Sequence[str] = ()
    maximize: str | Sequence[str] = ()
    reference: Any = None
    output: str | None = field(default=None, init=False, repr=False)

    answer = metrics = "trade-off"

    def __post_init__(self) -> None:
        for side in ("minimize", "maximize"):
            names = (given,) if isinstance(given := getattr(self, side), str) else given
            if not (isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)):
                raise InputError(
                    f"Pareto's {side} must be a list of outputs' names, not {given!r}."
                )
            object.__setattr__(self, side, (*names,))
        if twice := [name for name in self.outputs if self.outputs.count(name) > 1]:
            raise InputError(f"Pareto names the objective {twice[0]!r} twice.")
        if not 2 <= len(self.outputs) <= _MOST_OBJECTIVES:
            advice = "use Minimize or Maximize for one, as in pareto:min=mass:max=range for two"
            advice = advice if len(self.outputs) < 2 else "make the others constraints"
            raise InputError(
                f"Pareto takes 2 to {_MOST_OBJECTIVES} objectives, not {len(self.outputs)}; "
                f"{advice}."
            )
        object.__setattr__(self, "output", self.outputs[0])
        object.__setattr__(self, "reference", (*self.read_reference(self.reference).items(),))

    @property
    def outputs(self) -> tuple[str, ...]:
        """The objectives: those to minimise, and then those to maximise."""
        return (*self.minimize, *self.maximize)

    @property
    def default_strategy(self) -> str:
        """`ehvi` up to four objectives, and `parego` beyond."""
        return "ehvi" if len(self.outputs) <= _MOST_FOR_EHVI else "parego"

    @property
    def senses(self) -> tuple[int, ...]:
        return (1,) * len(self.minimize) + (-1,) * len(self.maximize)

    def design_size(self, dim: int) -> int:
        return min(2 * dim + 2, 30)

    def renamed(self, rename: Callable[[str], str]) -> Self:
        low, high = ([*map(rename, names)] for names in (self.minimize, self.maximize))
        return type(self)(low, high, {rename(name): value for name, value in self.reference})

    def loss(self, y: Tensor) -> Tensor:
        """The first objective, negated if larger is better."""
        return y if self.minimize else -y

    def losses(self, y: Tensor) -> Tensor:
        """The objectives `y` [g, ...], with those to maximise negated. It is its own inverse."""
        count = len(self.minimize)
        return torch.cat([y[:count], -y[count:]]) if self.maximize else y

    def read_reference(self, reference: Any) -> dict[str, float]:
        """A reference point by name, checked. It may leave objectives out."""
        try:
            given = {} if reference is None else dict(reference)
        except (TypeError, ValueError):
            raise InputError(
                f"reference must give values by name, as {{{self.outputs[0]!r}: 10}}, not "
                f"{reference!r}."
            ) from None
        for name in (name for name in given if name not in self.outputs):
            raise unknown("objective in the reference", name, self.outputs)
        named = (name for name in self.outputs if name in given)
        return {name: options.real(given[name], f"The reference of {name}") for name in named}

    def wanted(self, losses: Tensor, front: Tensor) -> Tensor:
        """Those [b, n] of a `front` that beat the user's reference, or all of it if none does."""
        wanted = front & ~(losses >= self._given(losses)).any(0)
        return wanted.where(wanted.any(-1, keepdim=True), front)

    def reference_for(self, losses: Tensor, front: Tensor, margin: Tensor | float = 0.1) -> Tensor:
        """The reference [g, b, 1] for `losses` [g, b, n], of which `front` [b, n] are the best.

        One that is not given lies a `margin` of the front's extent beyond it, or if that is less,
        the extent of all the samples.
        """
        given, front = self._given(losses), self.wanted(losses, front)
        worst = losses.where(front, -math.inf).amax(-1, keepdim=True)
        best = losses.where(front, math.inf).amin(-1, keepdim=True)
        whole = (losses - best).nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
        whole = whole.where(whole > 0, 1)
        extent = (worst - best).where(worst > best, whole)  # a front of one point has none
        return (worst + whole.minimum(margin * extent)).where(given.isnan(), given)

    def _given(self, like: Tensor) -> Tensor:
        values = [dict(self.reference).get(name, math.nan) for name in self.outputs]
        return self.losses(like.new_tensor(values))[:, None, None]


def read_pareto(text: str) -> Pareto | None:
    """Return the goal of "pareto:min=mass:max=range:reference.mass=5", where a key may come again.

    A short form with a comma after its name is left to the usual rules.
    """
    if "," in text.partition(":")[0]:
        return None
    sides: dict[str, list[str]] = {"min": [], "max": []}
    reference = {}
    for part in text.split(":")[1:]:
        key, _, value = (piece.strip() for piece in part.partition("="))
        if key.startswith("reference."):
            reference[key.removeprefix("reference.")] = options.literal(value)
        elif (side := key.removesuffix("imize")) in sides and value:
            sides[side].append(value)
        else:
            raise InputError(
                f"Cannot read {part!r} in the goal {text!r}; write it as "
                "pareto:min=mass:max=range, and add :reference.mass=5 to focus it."
            )
    return Pareto(sides["min"], sides["max"], reference)
