"""The results so far, in the unit cube. The letters are those of `Scene`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.question.rules import Rules


@dataclass(frozen=True, eq=False)
class Observed:
    """The finished samples of b seeds, the failed too. It unpacks as its first three fields."""

    x: Tensor  # [b, n, d]
    outputs: Tensor  # [k, b, n]; NaN where the run failed, or did not give that output
    feasible: Tensor  # [b, n]: true where the run gave the first output and obeys every constraint
    noise: Tensor | None = None  # [k, b, n]: the stds that are known, and otherwise NaN
    failed: Tensor | None = None  # [b, n]; by default the runs without the first output
    admitted: Tensor | None = None  # [b, n]: within the present bounds and the cheap constraints
    levels: Tensor | None = None  # [b, n]: of fidelity. Only the last is admitted.
    gradients: Tensor | None = None  # [k, b, n, d] in the cube; NaN where not known

    @classmethod
    def of(
        cls,
        x: Tensor,
        outputs: Tensor,
        rules: Rules,
        noise: Tensor | None = None,
        failed: Tensor | None = None,
        gradients: Tensor | None = None,
    ) -> "Observed":
        """From `x` in its own units, and the simulator's `outputs` and their `gradients`."""
        outputs = outputs.where(outputs.isfinite(), torch.nan)
        if rules.objective is not None:
            cheap = rules.objective.at(x)
            ran = cheap.isfinite() & (outputs[1:].isfinite().any(0) | (len(outputs) == 1))
            outputs = torch.cat([cheap.where(ran, torch.nan)[None], outputs[1:]])
        within = (rules.modelled.excess(outputs[1:]) <= 0).all(-1) & outputs[0].isfinite()
        space, admitted = rules.space, rules.admits(x)
        levels = None if space.fidelity is None else space.level_of(x)
        if gradients is not None:
            gradients = space.slopes_in_unit(x, gradients)
            gradients = gradients.where(outputs.isfinite()[..., None], torch.nan)
        more = noise, failed, admitted, levels, gradients
        return cls(space.to_unit(x), outputs, within & admitted, *more)

    def only(self, kept: Tensor) -> "Observed":
        """The same samples, of which only the `kept` [b, n] may be an answer."""
        admitted = kept if self.admitted is None else kept & self.admitted
        return replace(self, feasible=self.feasible & kept, admitted=admitted)

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.x, self.outputs, self.feasible))

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    @property
    def failures(self) -> Tensor:
        """[b, n], true for the runs that proposals should keep away from."""
        return self.outputs[0].isnan() if self.failed is None else self.failed

    @property
    def counted(self) -> Tensor:
        """The outputs [k, b, n], with NaN for the infeasible samples unless all are."""
        return self.outputs.where(self.feasible | ~self.feasible.any(-1, True), torch.nan)
