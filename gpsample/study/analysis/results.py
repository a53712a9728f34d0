"""What a study was asked and told: its samples and their results, which need no model."""

from collections.abc import Collection, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.core import CPU, InputError, Values, figure, require_finite, unknown
from gpsample.core.curve import Curve
from gpsample.core.names import require_units, units_of, unused
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.quantities import Outputs
from gpsample.engine.data.sentinels import code_warning
from gpsample.engine.goal import Goal
from gpsample.engine.search.focus import tempting_codes, without_penalties
from gpsample.outputs.derived import Derived
from gpsample.outputs.quantities import with_sources
from gpsample.space.rules import SpaceRules
from gpsample.space.space import Space
from gpsample.study.analysis.datasets import dataset_of_records, with_failed_runs
from gpsample.study.storage.records import Records

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sample:
    """One evaluation, in the user's units.

    Attributes:
        x: Its inputs [d].
        y: The goal's output, or the mean of that if it is a curve.
        outputs: All its outputs by name, with the values of any cheap functions.
    """

    x: Tensor
    y: float
    outputs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Recommendation(Sample):
    """The model's best design, whose `y` and `outputs` are predictions.

    Attributes:
        std: The standard deviation of the prediction `y`.
    """

    std: float


@dataclass(frozen=True, eq=False)
class Results:
    """A study's finished samples at one moment, in the user's units. The pending ones stay live.

    Attributes:
        baseline_x: Today's design [d], if the study has one.
        codes: The outputs that mark a failed run; empty if the user has not said.
        wrong_gradients: In words, how they disagree with the values. No model takes them then.
    """

    records: Records
    goal: Goal
    rules: SpaceRules
    units: Mapping[str, str] = field(default_factory=dict)
    baseline_x: Tensor | None = None
    codes: tuple[float, ...] = (torch.nan,)
    wrong_gradients: str = ""
    derived: Derived = field(default_factory=Derived)

    # The question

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
        return list(self.rules.outputs.goal)

    @cached_property
    def quantities(self) -> Outputs:
        """The kind of each output, with the curves that the results have shown."""
        return with_sources(self.rules.outputs, self.observed)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value that the constraints allow each quantity, by name."""
        return self.rules.modelled.intervals | self.rules.cheap.intervals

    @property
    def cheap(self) -> list[str]:
        """The names of the functions that are evaluated directly."""
        constraints = list(self.rules.cheap.intervals)
        return constraints if self.rules.objective is None else [self.output, *constraints]

    @property
    def all_cheap(self) -> bool:
        """Whether the objective and every constraint are cheap, so no simulator is needed."""
        return self.rules.all_cheap

    @property
    def mixes(self) -> bool:
        """Whether an equality or a limit on non-zero inputs ties some inputs together."""
        return self.rules.mixes

    def row(self, output: str | None) -> int:
        """Return the row of `output` in the dataset and its model; by default the goal's."""
        return self.rules.outputs.row(output or self.output)

    # The dataset

    @cached_property
    def as_told(self) -> Observed:
        """The samples as a dataset, with nothing that looks wrong left out."""
        return dataset_of_records(self.records, self.rules, self.derived)

    @cached_property
    def observed(self) -> Observed:
        """The samples as a dataset, in which a run that gave a suspected code has failed."""
        data = replace(self.as_told, gradients=None) if self.wrong_gradients else self.as_told
        if not self.suspected_codes:
            return data
        hits = [data.outputs[self.row(name)] == code for name, code in self.suspected_codes.items()]
        return with_failed_runs(data, torch.stack(hits).any(0))

    @cached_property
    def suspected_codes(self) -> dict[str, float]:
        """By output, a value that would be an answer, but looks like the code of a failed run."""
        if self.codes or not self.records.finished:
            return {}
        return tempting_codes(self.goal, self.rules, self.as_told)

    @property
    def code_warnings(self) -> dict[str, str]:
        """By output, what to tell the user of its suspected code."""
        outputs = self.as_told.outputs
        return {
            name: code_warning(name, code, int((outputs[self.row(name)] == code).sum()))
            for name, code in self.suspected_codes.items()
        }

    # The samples

    @property
    def x(self) -> Tensor:
        """The finished samples [n, d], in the order in which they were asked for."""
        return self._x.clone()

    @property
    def y(self) -> Tensor:
        """The goal's output [n]; NaN where the run failed, or did not give it.

        For a curve it is the mean of its values.
        """
        return self.numbers(self.output)

    def numbers(self, output: str) -> Tensor:
        """Return the row [n] of `output` in the dataset, which for a curve is its mean."""
        return self.observed.outputs[self.row(output), 0].to(CPU, copy=True)

    def values(self, output: str) -> Tensor:
        """Return the results [n] of any `output` that has a model, or [n, p] of a curve.

        NaN marks a run that gave none. Curves with axes of their own are on that of their model.
        """
        sources = self.observed.sources or {}
        if output in sources:
            return sources[output].shaped[0].to(CPU, copy=True)
        if any(output in record.curves for record in self.records.all):
            return self.records.sampled(output).shaped
        return self.numbers(output)

    def curves(self, output: str) -> list[Curve | None]:
        """Return each finished run's curve `output`, whole and on its own axis; None for none."""
        known = dict.fromkeys(name for record in self.records.all for name in record.curves)
        if output not in known:
            raise unknown("curve", output, known)
        return [record.curves.get(output) for record in self.records.finished]

    def gradients(self, output: str | None = None) -> Tensor:
        """Return the gradients [n, d] of `output`, by default the goal's; NaN for any not told."""
        name = self.rules.outputs.names[self.row(output)]
        return self.records.gradients([name]).get(name, torch.full_like(self.x, torch.nan))

    def sample(self, row: int) -> Sample:
        """Return the finished sample in this `row` of `x`."""
        record = self.records.finished[row]
        x = self.records.as_meant([record])[0]
        cheap = {name: value.item() for name, value in self.rules.cheap_columns(x[None]).items()}
        curves = {
            name: curve.values if curve.axis is None else curve
            for name, curve in record.curves.items()
        }
        return Sample(x=x, y=self.y[row].item(), outputs=cheap | record.outputs | curves)

    def to_frame(self) -> "pd.DataFrame":
        """Return a frame with a row per point, the pending too.

        Its columns are the inputs, the outputs, the status, the batch, the timings and the error.
        """
        cheap = self.rules.cheap_columns(self.records.points(self.records.all))
        columns = {name: values.tolist() for name, values in cheap.items()}
        return self.records.to_frame(self.output, columns)

    @cached_property
    def baseline_row(self) -> int | None:
        """The row in `x` of the baseline's run, if there is one."""
        if self.baseline_x is None:
            return None
        finished = self.records.finished
        run = self.records.match(self.baseline_x[None], finished)[0]
        return None if run is None else [record.id for record in finished].index(run.id)

    @property
    def baseline(self) -> Sample | None:
        """The run of today's design; None if the study has none, or has not run it yet."""
        return None if self.baseline_row is None else self.sample(self.baseline_row)

    # Which samples count

    @property
    def feasible(self) -> Tensor:
        """[n], true for the samples that succeeded and keep to the bounds and the constraints.

        With a fidelity, they must be of the last level. A run that gave a penalty value in one of
        several outputs has crashed, so its other outputs do not count either.
        """
        return self._without_penalties.feasible[0].to(CPU, copy=True)

    @property
    def crashed(self) -> Tensor:
        """[n], true for the runs that are not `feasible` because of a penalty value."""
        return (self._without_penalties.failed & ~self.observed.failed)[0].to(CPU)

    @property
    def within_bounds(self) -> Tensor:
        """[n], false for the samples at values that the inputs cannot take now."""
        return self.space.takes(self.records.as_meant(self.records.finished)).all(-1)

    @property
    def at_last_level(self) -> Tensor:
        """[n], false for the samples of a cheaper fidelity, which only inform the model."""
        return self.space.cost_of(self.x) == 1

    @property
    def errors(self) -> dict[int, str]:
        """Why runs failed, by their row in `x`."""
        runs = enumerate(self.records.finished)
        return {row: record.error for row, record in runs if record.status == "failed"}

    @property
    def partial(self) -> list[int]:
        """The rows of `x` that have some of the modelled outputs, but not all."""
        runs = enumerate(self.records.finished)
        return [row for row, record in runs if record.status == "partial"]

    # Progress

    @property
    def pending(self) -> Tensor:
        """The points [p, d] that were asked for and not yet told."""
        return self.records.points(self.records.pending)

    @property
    def cost(self) -> float:
        """What the finished runs cost, the failed too, in runs at the last level of fidelity."""
        return round(self.space.cost_of(self.x).sum().item(), 12)

    @property
    def committed(self) -> float:
        """What the finished and the pending runs cost together."""
        return self.cost + self.space.cost_of(self.pending).sum().item()

    @property
    def proposed(self) -> int:
        """How many of the finished samples the strategy chose."""
        return sum(record.batch > 0 for record in self.records.finished)

    @property
    def design_pending(self) -> bool:
        """Whether a point of the initial design is still being run."""
        return any(record.batch == 0 for record in self.records.pending)

    # Other points

    def read(self, x: Values, query: bool = False) -> Tensor:
        """Return a user's points as [n, d], checked. A `query` may leave out the fidelity."""
        require_units(self.units, units_of(x), "x")
        points = self.space.read(x, device=CPU, query=query).detach()
        if points.ndim != 2:
            raise InputError(f"x must have shape [n, {self.space.dim}], not {list(points.shape)}.")
        require_finite(points, "x")
        usable = self.rules.space.to_unit(points).isfinite().all(-1)
        if not usable.all():
            row = int(usable.byte().argmin())
            raise InputError(f"Row {row} of x must be positive in every input on a log scale.")
        return points

    def onto_equalities(self, x: Tensor, frozen: Collection[int] = ()) -> Tensor:
        """Return `x` [m, d] moved onto the equalities, as far as the `frozen` columns allow."""
        rules = self.rules
        if rules.subspace is None or not rules.mixes:
            return x
        unit = rules.space.to_unit(x.to(rules.device))
        is_frozen = unit.new_tensor([column in frozen for column in rules.space.axes]).bool()
        return rules.from_unit(rules.subspace.project(unit, is_frozen)).to(x)

    # Values in tables and text

    def column_of(self, output: str) -> str:
        """Return what a table calls `output`: that name, with an underscore if an input has it."""
        return unused(output, self.space.names)

    def beside(self, x: Tensor, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """Return by column the inputs of the point `x` [d], and then the `outputs` but curves."""
        cells = {
            self.column_of(name): value
            for name, value in outputs.items()
            if isinstance(value, str) or not isinstance(value, Curve | Sized)
        }
        return self.space.point(x) | cells

    def shown(self, name: str, value: Any, least: int = 6) -> str:
        """Return a value of an input or an output as text, with enough digits for its range."""
        if value is None and getattr(self.space.inputs.get(name), "when", None):
            return ""  # it is inactive
        if not isinstance(value, float):
            return str(value)
        return figure(value, self._spans.get(name) or abs(value) or 1, least)

    def span(self, name: str) -> float:
        """Return the range of an input, or of most of an output's results; 0 if it has none."""
        return self._spans.get(name, 0)

    @cached_property
    def _spans(self) -> dict[str, float]:
        """The range of each input, and that of the middle 80% of each output's results."""
        inputs = self.space.inputs
        spans = {name: entry.high - entry.low for name, entry in inputs.items() if entry.width}
        names = dict.fromkeys(name for record in self.records.finished for name in record.outputs)
        for name, y in self.records.values(list(names)).items():
            finite = y.where(y.isfinite(), torch.nan)
            low, high = finite.nanquantile(y.new_tensor([0.1, 0.9])).tolist()
            span = high - low if high > low else 0
            spans[self.column_of(name)] = span
            # A name that an input shares gets the digits of whichever needs more.
            spans[name] = min(filter(None, [spans[name], span]), default=0)
        return spans

    @cached_property
    def _x(self) -> Tensor:
        return self.records.points(self.records.finished)

    @cached_property
    def _without_penalties(self) -> Observed:
        """The dataset in which a penalty value in one of several outputs fails the whole run."""
        if len(self.rules.outputs.names) > 1 and self.records.finished:
            return without_penalties(self.goal, self.rules, self.observed)
        return self.observed


def table_of(
    rows: list[dict[str, Any]], first: list[str], index: list[int] | None = None
) -> "pd.DataFrame":
    """Return a frame of the `rows`, with the `first` columns ahead of any others."""
    import pandas as pd  # slow to import

    columns = dict.fromkeys([*first, *(name for row in rows for name in row)])
    return pd.DataFrame(rows, index=index, columns=list(columns))
