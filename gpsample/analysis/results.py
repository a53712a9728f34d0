"""What a study was asked and told: its samples and their results, which need no model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.analysis.trade_off import SampledFront
from gpsample.core import CPU, GpsampleError, InputError, Values, require_finite, warn
from gpsample.question import Goal, Pareto, Rules, Space
from gpsample.search import Observed
from gpsample.storage.records import Records

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sample:
    """One evaluation: its inputs [d], the goal's output, and all outputs by name."""

    x: Tensor
    y: float
    outputs: dict[str, float]


@dataclass(frozen=True, eq=False)
class Recommendation(Sample):
    """The model's best design, with its predicted outputs and the `std` of the goal's."""

    std: float


@dataclass(frozen=True, eq=False)
class Results:
    """A study's finished samples at one moment, in the user's units. The pending ones stay live."""

    records: Records
    goal: Goal
    rules: Rules

    @cached_property
    def observed(self) -> Observed:
        """The samples as a dataset."""
        names, records, rules = self.rules.outputs.names, self.records, self.rules
        x = records.as_meant(records.finished).to(rules.device)
        told = records.values(names), rules, records.noise(names), records.gradients(names)
        observed = Observed.told(x, *told)
        partial = observed.failed.new_tensor([r.status == "partial" for r in records.finished])
        return replace(observed, failed=observed.failed & ~partial)

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.records.space

    @property
    def output(self) -> str:
        """The name of the goal's output, or of its first."""
        return self.rules.target.name

    @property
    def outputs(self) -> list[str]:
        """The names of all the goal's outputs. A complex one is two: name.real and name.imag."""
        return [*self.rules.outputs.goal]

    @property
    def all_cheap(self) -> bool:
        """Whether the objective and every constraint are cheap, so no simulator is needed."""
        return self.rules.all_cheap

    @property
    def mixes(self) -> bool:
        """Whether an equality or a limit on non-zero inputs ties some inputs together."""
        return self.rules.mixes

    @property
    def x(self) -> Tensor:
        """The finished samples [n, d], in the order in which they were asked for."""
        return self._x.clone()

    @property
    def y(self) -> Tensor:
        """The goal's output [n]; NaN where the run failed, or did not give it."""
        return self.values(self.output)

    def values(self, output: str) -> Tensor:
        """The results [n] of any `output` that has a model; NaN where a run did not give it."""
        return self.observed.outputs[self.row(output), 0].to(CPU, copy=True)

    def gradients(self, output: str | None = None) -> Tensor:
        """The gradients [n, d] of `output`, by default the goal's; NaN where none was told."""
        name = self.rules.outputs.names[self.row(output)]
        return self.records.gradients([name]).get(name, torch.full_like(self.x, torch.nan))

    @property
    def cost(self) -> float:
        """What the finished runs cost, the failed too, in runs at the last level of fidelity."""
        return round(self.space.cost_of(self.x).sum().item(), 12)

    @property
    def committed(self) -> float:
        """What the finished and the pending runs cost together."""
        return self.cost + self.space.cost_of(self.pending).sum().item()

    @property
    def at_last_level(self) -> Tensor:
        """[n], false for the samples of a cheaper fidelity, which only inform the model."""
        return self.space.cost_of(self.x) == 1

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value that the constraints allow each quantity, by name."""
        return self.rules.modelled.intervals | self.rules.cheap.intervals

    @property
    def cheap(self) -> list[str]:
        """The names of the functions that are evaluated directly."""
        return [self.output] * (self.rules.objective is not None) + [*self.rules.cheap.intervals]

    @property
    def feasible(self) -> Tensor:
        """[n], true for the samples that succeeded and keep to the bounds and the constraints.

        With a fidelity, they must be of the last level.
        """
        return self.observed.feasible[0].to(CPU, copy=True)

    @property
    def within_bounds(self) -> Tensor:
        """[n], false for the samples at values that the inputs cannot take now."""
        return self.space.takes(self.records.as_meant(self.records.finished)).all(-1)

    @property
    def pending(self) -> Tensor:
        """The points [p, d] that were asked for and not yet told."""
        return self.records.points(self.records.pending)

    @property
    def errors(self) -> dict[int, str]:
        """Why runs failed, by their row in `x`."""
        rows = enumerate(self.records.finished)
        return {i: record.error for i, record in rows if record.status == "failed"}

    @property
    def partial(self) -> list[int]:
        """The rows of `x` that have some of the modelled outputs, but not all."""
        return [i for i, record in enumerate(self.records.finished) if record.status == "partial"]

    @property
    def proposed(self) -> int:
        """How many of the finished samples the strategy chose."""
        return sum(record.batch > 0 for record in self.records.finished)

    @property
    def design_pending(self) -> bool:
        """Whether a point of the initial design is still being run."""
        return any(record.batch == 0 for record in self.records.pending)

    @cached_property
    def trade_off(self) -> SampledFront:
        """The samples' front as tensors, for plots and stopping rules."""
        if not isinstance(self.goal, Pareto):
            raise GpsampleError(f"The goal {type(self.goal).__name__} has no front; use gs.Pareto.")
        y = self.rules.of_goal(self.observed.outputs)[:, 0].to(CPU)
        return SampledFront(self.goal, y, self.feasible)

    @property
    def front(self) -> "pd.DataFrame":
        """The feasible samples that no other beats in every objective, indexed by their row in `x`.

        It has their inputs and outputs, from the best in the first objective to the worst.
        """
        rows = self.trade_off.rows.tolist()
        samples = [self.space.point(s.x) | s.outputs for s in map(self.sample, rows)]
        return table_of(samples, [*self.space.names, *self.outputs], rows)

    def hypervolume(self, reference: Mapping[str, float] | None = None) -> float:
        """The volume of outputs that the `front` dominates, up to the `reference` values by name.

        An objective that is left out takes the goal's reference, or one just beyond the front.
        """
        point = (found := self.trade_off).reference(reference)
        if (volume := found.hypervolume(point)) == 0 and len(found.rows):
            warn(f"No sample beats the reference {point} in every objective; loosen it.")
        return volume

    def mixed(self, x: Tensor, kept: Iterable[int] = ()) -> Tensor:
        """`x` [m, d] moved onto the equalities, as far as the `kept` columns need not change."""
        rules, columns = self.rules, {*kept}
        if rules.subspace is None or not rules.mixes:
            return x
        unit = rules.space.to_unit(x.to(self.rules.device))
        frozen = unit.new_tensor([column in columns for column in rules.space.axes]).bool()
        return rules.from_unit(rules.subspace.project(unit, frozen)).to(x)

    def to_frame(self) -> "pd.DataFrame":
        """A row per point, the pending too: inputs, outputs, status, batch, timings and error."""
        cheap = self.rules.cheap_columns(self.records.points(self.records.all))
        return self.records.to_frame(self.output, {k: v.tolist() for k, v in cheap.items()})

    def sample(self, row: int) -> Sample:
        """The finished sample in this `row` of `x`."""
        record = self.records.finished[row]
        x = self.records.as_meant([record])[0]
        cheap = {name: value.item() for name, value in self.rules.cheap_columns(x[None]).items()}
        return Sample(x, self.y[row].item(), cheap | record.outputs)

    def row(self, output: str | None) -> int:
        """The row of `output` in the dataset and its model; by default the goal's."""
        return self.rules.outputs.row(output or self.output)

    @cached_property
    def _x(self) -> Tensor:
        return self.records.points(self.records.finished)

    def read(self, x: Values, query: bool = False) -> Tensor:
        """A user's points as [n, d], checked. A `query` may leave out the fidelity."""
        points = self.space.read(x, device=CPU, query=query).detach()
        if points.ndim != 2:
            raise InputError(f"x must have shape [n, {self.space.dim}], not {list(points.shape)}.")
        require_finite(points, "x")
        if not (usable := self.rules.space.to_unit(points).isfinite().all(-1)).all():
            row = int(usable.byte().argmin())
            raise InputError(f"Row {row} of x must be positive in every input on a log scale.")
        return points


def table_of(
    rows: list[dict[str, Any]], first: list[str], index: list[int] | None = None
) -> "pd.DataFrame":
    """The `rows`, with the `first` columns ahead of any others."""
    import pandas as pd  # it is slow to import

    return pd.DataFrame(rows, index, [*dict.fromkeys([*first, *(k for row in rows for k in row)])])
