"""A dataset with the question's verdict on each run. The letters are those of `Scene`."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from gpsample.engine.data.dataset import Columns, Dataset
from gpsample.space.rules import Rules


@dataclass(frozen=True, eq=False, init=False, kw_only=True)
class Observed(Dataset):
    """The finished runs of b seeds, the failed too. It unpacks as `x`, `outputs` and `feasible`."""

    feasible: Tensor  # [b, n]: the run gave the goal's output, and obeys every constraint
    failed: Tensor  # [b, n]: proposals should keep away from it
    ids: Tensor | None  # [n], which tell the runs apart, unless each new one comes last
    admitted: Tensor | None  # [b, n]: of the last task, within the bounds and cheap constraints
    confirmed: Tensor | None  # [b, n]: it failed, and is known to be no accident

    def __init__(
        self,
        x: Tensor,
        outputs: Tensor,
        feasible: Tensor,
        noise: Tensor | None = None,
        failed: Tensor | None = None,
        admitted: Tensor | None = None,
        levels: Tensor | None = None,
        gradients: Tensor | None = None,
        ids: Tensor | None = None,
        confirmed: Tensor | None = None,
        **more: Any,
    ) -> None:
        """By default a run has failed if it lacks the first output. `levels` is the `task`."""
        failed = outputs[0].isnan() if failed is None else failed
        more |= {} if levels is None else {"task": levels, "tasks": max(int(levels.max()) + 1, 2)}
        super().__init__(x, outputs, noise, gradients, **more)
        vars(self).update(feasible=feasible, failed=failed, admitted=admitted)
        vars(self).update(ids=ids, confirmed=confirmed)

    @classmethod
    def told(
        cls,
        x: Tensor,
        y: Columns,
        rules: Rules,
        noise: Columns | None = None,
        gradients: Columns | None = None,
    ) -> "Observed":
        """The runs, in the user's units as `Dataset.build` takes them, judged by `rules`."""
        x, target = x if x.ndim == 3 else x[None], rules.target
        if rules.objective is not None:  # its value counts only if the simulator has run
            given = [y[name].isfinite() for name in rules.outputs.names if name != target.name]
            ran = torch.stack(given).any(0) if given else torch.tensor(True, device=x.device)
            y = {**y, target.name: rules.objective.at(x).where(ran.to(x.device), torch.nan)}
        data = Dataset.build(rules.space, rules.outputs.names, x, y, noise, gradients)
        failed, admitted = target.of(data.outputs).isnan(), rules.admits(x)
        if rules.scatter is not None:
            failed = data.outputs.isnan().any(0)
        feasible = rules.modelled.holds(data.outputs) & ~failed & admitted
        return cls(**vars(data), feasible=feasible, failed=failed, admitted=admitted)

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
        """`told`, from tensors that have a row for each of the outputs of `rules`."""
        y, stds, slopes = (
            {} if rows is None else dict(zip(rules.outputs.names, rows, strict=True))
            for rows in (outputs, noise, gradients)
        )
        observed = cls.told(x, y, rules, stds, slopes)
        return observed if failed is None else replace(observed, failed=failed)

    def only(self, kept: Tensor) -> "Observed":
        """These samples, of which only the `kept` [b, n] may be an answer."""
        admitted = kept if self.admitted is None else kept & self.admitted
        return replace(self, feasible=self.feasible & kept, admitted=admitted)

    def failing(self, runs: Tensor) -> "Observed":
        """These samples, of which the `runs` [b, n] have failed too, and by no accident."""
        confirmed = runs if self.confirmed is None else runs | self.confirmed
        return replace(
            self, feasible=self.feasible & ~runs, failed=self.failed | runs, confirmed=confirmed
        )

    def __iter__(self) -> Iterator[Tensor]:
        return iter((self.x, self.outputs, self.feasible))

    def __getitem__(self, index: Any) -> Any:
        return (*self,)[index]

    @property
    def counted(self) -> Tensor:
        """The outputs [k, b, n], with NaN for the infeasible samples unless all are."""
        return self.outputs.where(self.feasible | ~self.feasible.any(-1, True), torch.nan)

    levels = property(lambda self: self.task, doc="Another name for `task`.")
    failures = property(lambda self: self.failed, doc="Another name for `failed`.")
