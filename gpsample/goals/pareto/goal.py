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

    Examples:
        >>> goal = gs.Pareto(minimize="mass", maximize="range", reference={"mass": 5})
    """

    minimize: str | Sequence[str] = ()
    maximize: str | Sequence[str] = ()
    reference: Any = None
    output: str | None = field(default=None, init=False, repr=False)

    answer = "trade-off"
    metrics = "trade-off"

    def __post_init__(self) -> None:
        object.__setattr__(self, "minimize", _as_names(self.minimize, "minimize"))
        object.__setattr__(self, "maximize", _as_names(self.maximize, "maximize"))
        _check_objectives(self.outputs)
        object.__setattr__(self, "output", self.outputs[0])
        reference = self.read_reference(self.reference)
        object.__setattr__(self, "reference", tuple(reference.items()))  # which can be hashed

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
        return type(self)(
            minimize=[rename(name) for name in self.minimize],
            maximize=[rename(name) for name in self.maximize],
            reference={rename(name): value for name, value in self.reference},
        )

    def loss(self, y: Tensor) -> Tensor:
        """Return the first objective, negated if larger is better."""
        return y if self.minimize else -y

    def losses(self, y: Tensor) -> Tensor:
        """Return the objectives `y` [g, ...], with those to maximise negated; or the reverse."""
        count = len(self.minimize)
        return torch.cat([y[:count], -y[count:]]) if self.maximize else y

    def read_reference(self, reference: Any) -> dict[str, float]:
        """Return a checked `reference` by name, in the objectives' order. It may leave some out."""
        try:
            given = {} if reference is None else dict(reference)
        except (TypeError, ValueError):
            raise InputError(
                f"reference must give values by name, as {{{self.outputs[0]!r}: 10}}, not "
                f"{reference!r}."
            ) from None
        for name in given:
            if name not in self.outputs:
                raise unknown("objective in the reference", name, self.outputs)
        return {
            name: options.real(given[name], f"The reference of {name}")
            for name in self.outputs
            if name in given
        }

    def wanted(self, losses: Tensor, front: Tensor) -> Tensor:
        """Return the part [b, n] of a `front` [b, n] that beats the user's reference.

        If no point does, it is the whole front. The `losses` are [g, b, n].
        """
        beats_reference = front & ~(losses >= self._user_reference(losses)).any(0)
        return beats_reference.where(beats_reference.any(-1, keepdim=True), front)

    def reference_for(self, losses: Tensor, front: Tensor, margin: Tensor | float = 0.1) -> Tensor:
        """Return the reference [g, b, 1] for `losses` [g, b, n], whose best are the `front` [b, n].

        Where the user gave none, it lies beyond the front by a `margin` of the front's extent, or
        by the extent of all the samples if that is less.
        """
        given = self._user_reference(losses)
        front = self.wanted(losses, front)
        worst = losses.where(front, -math.inf).amax(-1, keepdim=True)
        best = losses.where(front, math.inf).amin(-1, keepdim=True)
        whole_extent = (losses - best).nan_to_num(0, 0, 0).abs().amax(-1, keepdim=True)
        whole_extent = whole_extent.where(whole_extent > 0, 1)
        extent = (worst - best).where(worst > best, whole_extent)  # a front of one point has none
        return (worst + whole_extent.minimum(margin * extent)).where(given.isnan(), given)

    def _user_reference(self, losses: Tensor) -> Tensor:
        """The user's reference as losses [g, 1, 1] on the same device; NaN where there is none."""
        reference = dict(self.reference)
        values = [reference.get(name, math.nan) for name in self.outputs]
        return self.losses(losses.new_tensor(values))[:, None, None]


def _as_names(given: Any, argument: str) -> tuple[str, ...]:
    """The outputs' names in an `argument`, which is one name or a list of them."""
    names = (given,) if isinstance(given, str) else given
    if not (isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)):
        raise InputError(f"Pareto's {argument} must be a list of outputs' names, not {given!r}.")
    return tuple(names)


def _check_objectives(names: tuple[str, ...]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Pareto names the objective {name!r} twice.")
    if 2 <= len(names) <= _MOST_OBJECTIVES:
        return
    if len(names) < 2:
        advice = "use Minimize or Maximize for one, as in pareto:min=mass:max=range for two"
    else:
        advice = "make the others constraints"
    raise InputError(
        f"Pareto takes 2 to {_MOST_OBJECTIVES} objectives, not {len(names)}; {advice}."
    )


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
        side = key.removesuffix("imize")
        if key.startswith("reference."):
            reference[key.removeprefix("reference.")] = options.literal(value)
        elif side in sides and value:
            sides[side].append(value)
        else:
            raise InputError(
                f"Cannot read {part!r} in the goal {text!r}; write it as "
                "pareto:min=mass:max=range, and add :reference.mass=5 to focus it."
            )
    return Pareto(minimize=sides["min"], maximize=sides["max"], reference=reference)
