"""What a study was asked and told: its samples and their results, which need no model."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from gpsample.analysis.trade_off import SampledFront
from gpsample.core.arrays import CPU, Values, require_finite
from gpsample.core.errors import GpsampleError, InputError, unknown, warn
from gpsample.question.constraints import Constraint
from gpsample.question.goals import Goal, Pareto
from gpsample.question.outputs import OutputNames
from gpsample.question.rules import Rules
from gpsample.question.space import Space
from gpsample.search.observed import Observed
from gpsample.storage.records import Records
from gpsample_kernels.threads import threads_for

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Sample:
    """One evaluation: its inputs [d], the goal's output, and all outputs by name."""

    x: Tensor
    y: float
    outputs: dict[str, float]


class Results:
    """The samples of a `Study`, to read. Everything is in the user's own units.

    Attributes:
        candidates: The only points [m, d] that may be proposed, if they were listed.
        stop_reason: Why the last `run` or `advance` ended.
    """

    space: Space
    goal: Goal
    constraints: tuple[Constraint, ...]
    candidates: Tensor | None
    seed: int
    device: torch.device
    units: dict[str, str]
    stop_reason: str
    _rules: Rules
    _naming: OutputNames
    _records: Records
    _snapshot: Observed | None = None
    _answers: tuple[Observed, dict[str, Any]] | None = None

    def __len__(self) -> int:
        return len(self._records.finished)

    def __bool__(self) -> bool:
        return True

    @property
    def output(self) -> str:
        """The name of the goal's output, or of its first."""
        return self._naming.goal

    @property
    def outputs(self) -> list[str]:
        """The names of all the goal's outputs. A complex one is two: name.real and name.imag."""
        return [self.output, *self._naming.named[1:]]

    @property
    def all_cheap(self) -> bool:
        """Whether the objective and every constraint are cheap, so no simulator is needed."""
        return self._rules.all_cheap

    @property
    def mixes(self) -> bool:
        """Whether an equality or a limit on non-zero inputs ties some inputs together."""
        return self._rules.mixes

    @property
    def x(self) -> Tensor:
        """The finished samples [n, d], in the order in which they were asked for."""
        return self._kept("x", lambda: self._records.points(self._records.finished)).clone()

    @property
    def y(self) -> Tensor:
        """The goal's output [n]; NaN where the run failed, or did not give it."""
        return self.values(self.output)

    def values(self, output: str) -> Tensor:
        """The same for any `output` that has a model."""
        return self._observed.outputs[self._row(output), 0].to(CPU, copy=True)

    def gradients(self, output: str | None = None) -> Tensor:
        """The gradients [n, d] of `output`, by default the goal's; NaN where none was told."""
        found = self._records.gradients([self._naming.modelled[self._row(output)]])
        return torch.full_like(self.x, torch.nan) if found is None else found[0]

    @property
    def cost(self) -> float:
        """What the finished runs cost, the failed too, in runs at the last level of fidelity."""
        return round(self.space.cost_of(self.x).sum().item(), 12)

    @property
    def committed(self) -> float:
        """The same with the pending runs."""
        return self.cost + self.space.cost_of(self.pending).sum().item()

    @property
    def at_last_level(self) -> Tensor:
        """[n], false for the samples of a cheaper fidelity, which only inform the model."""
        return self.space.cost_of(self.x) == 1

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value that the constraints allow each quantity, by name."""
        return self._rules.modelled.intervals | self._rules.cheap.intervals

    @property
    def cheap(self) -> list[str]:
        """The names of the functions that are evaluated directly."""
        return [self.output] * (self._rules.objective is not None) + [*self._rules.cheap.intervals]

    @property
    def feasible(self) -> Tensor:
        """[n], true for the samples that succeeded and keep to the bounds and the constraints.

        With a fidelity, they must be of the last level.
        """
        return self._observed.feasible[0].to(CPU, copy=True)

    @property
    def within_bounds(self) -> Tensor:
        """[n], false for the samples at values that the inputs cannot take now."""
        return self.space.takes(self._records.as_meant(self._records.finished)).all(-1)

    @property
    def pending(self) -> Tensor:
        """The points [p, d] that were asked for and not yet told."""
        return self._records.points(self._records.pending)

    @property
    def errors(self) -> dict[int, str]:
        """Why runs failed, by their row in `x`."""
        rows = enumerate(self._records.finished)
        return {i: record.error for i, record in rows if record.status == "failed"}

    @property
    def partial(self) -> list[int]:
        """The rows of `x` that have some of the modelled outputs, but not all."""
        return [i for i, record in enumerate(self._records.finished) if record.status == "partial"]

    @property
    def trade_off(self) -> SampledFront:
        """The samples' front as tensors, for plots and stopping rules."""
        goal = self._require_pareto()
        y = self._rules.of_goal(self._observed.outputs)[:, 0].to(CPU)
        return self._kept("front", lambda: SampledFront(goal, y, self.feasible))

    @property
    def front(self) -> "pd.DataFrame":
        """The feasible samples that no other beats in every objective, indexed by their row in `x`.

        It has their inputs and outputs, from the best in the first objective to the worst.
        """
        rows = self.trade_off.rows.tolist()
        samples = [self.space.point(s.x) | s.outputs for s in map(self._sample, rows)]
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
        rules, columns = self._rules, {*kept}
        if rules.subspace is None or not rules.mixes:
            return x
        unit = rules.space.to_unit(x.to(self.device))
        frozen = unit.new_tensor([column in columns for column in rules.space.axes]).bool()
        return rules.from_unit(rules.subspace.project(unit, frozen)).to(x)

    def label(self, name: str) -> str:
        """The name of an input or output, with its unit if it has one."""
        return f"{name} [{self.units[name]}]" if self.units.get(name) else name

    def to_frame(self) -> "pd.DataFrame":
        """A row per point, the pending too: inputs, outputs, status, batch, timings and error."""
        cheap = self._cheap_columns(self._records.points(self._records.all))
        return self._records.to_frame(self.output, {k: v.tolist() for k, v in cheap.items()})

    @property
    def _observed(self) -> Observed:
        if self._snapshot is None:
            names, records = self._naming.modelled, self._records.finished
            outputs, noise = self._records.values(names), self._records.noise(names)
            stds = None if noise is None else noise.to(self.device)[:, None]
            x = self._records.as_meant(records).to(self.device)[None]
            slopes = self._records.gradients(names)
            slopes = None if slopes is None else slopes.to(self.device)[:, None]
            outputs = outputs.to(self.device)[:, None]
            observed = Observed.of(x, outputs, self._rules, stds, gradients=slopes)
            told = observed.feasible.new_tensor([r.status == "partial" for r in records])
            self._snapshot = replace(observed, failed=observed.failures & ~told)
        return self._snapshot

    def _sample(self, row: int) -> Sample:
        record = self._records.finished[row]
        x = self._records.as_meant([record])[0]
        cheap = {name: value.item() for name, value in self._cheap_columns(x[None]).items()}
        return Sample(x, self.y[row].item(), cheap | record.outputs)

    def _require_pareto(self) -> Pareto:
        if not isinstance(self.goal, Pareto):
            raise GpsampleError(f"The goal {type(self.goal).__name__} has no front; use gs.Pareto.")
        return self.goal

    def _cheap_columns(self, x: Tensor) -> dict[str, Tensor]:
        objective = self._rules.objective
        columns = {} if objective is None else {self.output: objective.at(x)}
        return columns | {function.name: function.at(x) for function in self._rules.functions}

    @threads_for()
    def _kept(self, name: str, work: Callable[[], T]) -> T:
        """The result of `work`, which is done again only once there are new samples."""
        if self._answers is None or self._answers[0] is not self._observed:
            self._answers = self._observed, {}
        if name not in (answers := self._answers[1]):
            answers[name] = work()
        return answers[name]

    def _row(self, output: str | None) -> int:
        if (name := output or self.output) not in self._naming.modelled:
            raise unknown("modelled output", name, self._naming.modelled)
        return self._naming.modelled.index(name)

    def _read(self, x: Values, query: bool = False) -> Tensor:
        points = self.space.read(x, device=CPU, query=query).detach()
        if points.ndim != 2:
            raise InputError(f"x must have shape [n, {self.space.dim}], not {list(points.shape)}.")
        require_finite(points, "x")
        if not (usable := self._rules.space.to_unit(points).isfinite().all(-1)).all():
            row = int(usable.byte().argmin())
            raise InputError(f"Row {row} of x must be positive in every input on a log scale.")
        return points


def table_of(
    rows: list[dict[str, Any]], first: list[str], index: list[int] | None = None
) -> "pd.DataFrame":
    """The `rows`, with the `first` columns ahead of any others."""
    import pandas as pd  # it is slow to import

    return pd.DataFrame(rows, index, [*dict.fromkeys([*first, *(k for row in rows for k in row)])])
