"""What a study was asked and told: its samples and their results, which need no model."""

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from gpsample.core import (
    CPU,
    InputError,
    Values,
    figure,
    require_finite,
    unknown,
)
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
from gpsample.study.storage.records import Records
from gpsample_kernels.transfers import upload

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Sample:
    """One evaluation: its inputs [d], the goal's output, and all outputs by name."""

    x: Tensor
    y: float
    outputs: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Recommendation(Sample):
    """The model's best design, with its predicted outputs and the `std` of the goal's."""

    std: float


@dataclass(frozen=True, eq=False)
class Results:
    """A study's finished samples at one moment, in the user's units. The pending ones stay live."""

    records: Records
    goal: Goal
    rules: SpaceRules
    units: Mapping[str, str] = field(default_factory=dict)
    baseline_x: Tensor | None = None
    codes: tuple[float, ...] = (torch.nan,)  # of failed runs; empty if the user has not said
    wrong_gradients: str = ""  # how they disagree with the values, so that no model takes them
    derived: Derived = field(default_factory=Derived)

    @cached_property
    def quantities(self) -> Outputs:
        """The kind of each output, with the curves that the results have shown."""
        return with_sources(self.rules.outputs, self.observed)

    @cached_property
    def suspected_codes(self) -> dict[str, float]:
        """By output, a value that would be an answer, but looks like the code of a failed run."""
        if self.codes or not self.records.finished:
            return {}
        return tempting_codes(self.goal, self.rules, self.as_told)

    @cached_property
    def observed(self) -> Observed:
        """The samples as a dataset, in which a run that gave a suspected code has failed."""
        told = replace(self.as_told, gradients=None) if self.wrong_gradients else self.as_told
        if not self.suspected_codes:
            return told
        hits = [told.outputs[self.row(k)] == code for k, code in self.suspected_codes.items()]
        coded = torch.stack(hits).any(0)
        sources = told.sources and {
            name: curves._replace(values=curves.values.masked_fill(coded[..., None], torch.nan))
            for name, curves in told.sources.items()
        }
        return replace(
            told.failing(coded),
            outputs=told.outputs.masked_fill(coded, torch.nan),
            gradients=None
            if told.gradients is None
            else told.gradients.masked_fill(coded[..., None], torch.nan),
            sources=sources,
        )

    @property
    def code_warnings(self) -> dict[str, str]:
        """By output, what to tell the user of its suspected code."""
        told = self.as_told.outputs
        return {
            name: code_warning(name, code, int((told[self.row(name)] == code).sum()))
            for name, code in self.suspected_codes.items()
        }

    @cached_property
    def as_told(self) -> Observed:
        """The samples as a dataset, with nothing that looks wrong left out."""
        names, records, rules = self.rules.outputs.names, self.records, self.rules
        x = upload(records.as_meant(records.finished), rules.device)
        observed = rules.observe(
            x, records.values(names), noise=records.noise(names), gradients=records.gradients(names)
        )
        if any(partial := [record.status == "partial" for record in records.finished]):
            observed = replace(observed, failed=observed.failed & ~x.new_tensor(partial).bool())
        if records.retried:
            retried = x.new_tensor([record.id in records.retried for record in records.finished])
            observed = observed.failing(observed.failed & retried.bool())
        ids = torch.tensor([record.id for record in records.finished], dtype=torch.long, device=CPU)
        if sources := records.sources(rules.outputs, self.derived):
            own = {
                k: y._replace(values=upload(y.values, x.device)[None]) for k, y in sources.items()
            }
            stds = {k: upload(std, x.device)[None] for k, std in records.noise([*own]).items()}
            observed = replace(observed, sources=own, source_noise=stds)
        return replace(observed, ids=ids)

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
        """The goal's output [n]; NaN where the run failed, or did not give it.

        For a curve it is the mean of its values.
        """
        return self.numbers(self.output)

    def values(self, output: str) -> Tensor:
        """The results [n] of any `output` that has a model, or [n, p] of a curve; NaN for none.

        Curves with axes of their own are on that of their model.
        """
        if output in (sources := self.observed.sources or {}):
            return sources[output].shaped[0].to(CPU, copy=True)
        if any(output in record.curves for record in self.records.all):
            return self.records.sampled(output).shaped
        return self.numbers(output)

    def curves(self, output: str) -> list[Curve | None]:
        """The curve that each finished run gave as `output`, whole and on its own axis."""
        known = dict.fromkeys(name for record in self.records.all for name in record.curves)
        if output not in known:
            raise unknown("curve", output, known)
        return [record.curves.get(output) for record in self.records.finished]

    def numbers(self, output: str) -> Tensor:
        """The row [n] of `output` in the dataset, which for a curve is its mean."""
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

        With a fidelity, they must be of the last level. A run that gave a penalty value in one of
        several outputs has crashed, so its other outputs do not count either.
        """
        return self._screened.feasible[0].to(CPU, copy=True)

    @property
    def crashed(self) -> Tensor:
        """[n], true for the runs that are not `feasible` because of a penalty value."""
        return (self._screened.failed & ~self.observed.failed)[0].to(CPU)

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
        curves = {k: c.values if c.axis is None else c for k, c in record.curves.items()}
        return Sample(x, self.y[row].item(), cheap | record.outputs | curves)

    @cached_property
    def baseline_row(self) -> int | None:
        """The row in `x` of the baseline's run, if there is one."""
        finished, x = self.records.finished, self.baseline_x
        found = None if x is None else self.records.match(x[None], finished)[0]
        return None if found is None else [own.id for own in finished].index(found.id)

    @property
    def baseline(self) -> Sample | None:
        """The run of today's design; None if the study has none, or has not run it yet."""
        return None if self.baseline_row is None else self.sample(self.baseline_row)

    def column_of(self, output: str) -> str:
        """What a table calls `output`: that name, with an underscore if an input has it too."""
        return unused(output, self.space.names)

    def beside(self, x: Tensor, outputs: Mapping[str, Any]) -> dict[str, Any]:
        """The inputs of the point `x` [d] and then the `outputs`, by column; but no curve."""
        numbers = {
            k: v
            for k, v in outputs.items()
            if not isinstance(v, Curve | Sized) or isinstance(v, str)
        }
        return self.space.point(x) | {self.column_of(k): value for k, value in numbers.items()}

    def shown(self, name: str, value: Any, least: int = 6) -> str:
        """A value of an input or an output, with enough digits for its range."""
        if value is None and getattr(self.space.inputs.get(name), "when", None):
            return ""  # it is inactive
        if not isinstance(value, float):
            return str(value)
        return figure(value, self._spans.get(name) or abs(value) or 1, least)

    def span(self, name: str) -> float:
        """The range of an input, or of most of an output's results; 0 if it has none."""
        return self._spans.get(name, 0)

    @cached_property
    def _spans(self) -> dict[str, float]:
        """The range of each input, and that of the middle 80% of each output's results."""
        spans = {k: e.high - e.low for k, e in self.space.inputs.items() if e.width}
        told = dict.fromkeys(name for record in self.records.finished for name in record.outputs)
        for name, y in self.records.values([*told]).items():
            finite = y.where(y.isfinite(), torch.nan)
            low, high = finite.nanquantile(y.new_tensor([0.1, 0.9])).tolist()
            span = spans[self.column_of(name)] = high - low if high > low else 0
            spans[name] = min(filter(None, [spans[name], span]), default=0)
        return spans

    @cached_property
    def _screened(self) -> Observed:
        several = len(self.rules.outputs.names) > 1 and len(self.records.finished) > 0
        return without_penalties(self.goal, self.rules, self.observed) if several else self.observed

    def row(self, output: str | None) -> int:
        """The row of `output` in the dataset and its model; by default the goal's."""
        return self.rules.outputs.row(output or self.output)

    @cached_property
    def _x(self) -> Tensor:
        return self.records.points(self.records.finished)

    def read(self, x: Values, query: bool = False) -> Tensor:
        """A user's points as [n, d], checked. A `query` may leave out the fidelity."""
        require_units(self.units, units_of(x), "x")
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
