"""Judging stored runs by today's question, which may need other outputs than they were run for."""

import contextlib
import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpsample.core import InputError, unknown
from gpsample.core.curve import Curve
from gpsample.engine.data.quantities import PARTS
from gpsample.outputs.results import Result, ResultReader
from gpsample.study.storage.records import Record, Records


@dataclass(eq=False)
class Rereading:
    """One pass over the `records`, which updates the `reader` and lists those it has `changed`.

    Attributes:
        derived: The names under which the records hold derived numbers, and no results.
    """

    records: Records
    reader: ResultReader
    derived: Iterable[str]
    changed: list[Record] = field(default_factory=list)

    def resume(self) -> "Rereading":
        """Settle the outputs' names, and work out the derived numbers and each run's status."""
        new, runs = self._new_outputs(), self._usable
        if self.reader.derived or any(record.curves for record in self.records.all):
            failed = [r for r in self.records.finished if r.status == "failed" and r.outputs]
            self.reader = replace(
                self.reader, settled=bool(new) or (self.reader.settled and not runs)
            )
            for record in runs:
                self._judge(record)
            for record in failed:  # one may have nothing but the values of cheap rules
                with contextlib.suppress(*[InputError] if runs or not record.curves else []):
                    self._judge(record)
        elif self.reader.needed and runs and not new:
            every = {name: value for run in reversed(runs) for name, value in run.outputs.items()}
            told = every if self.reader.rules.named else runs[0].outputs
            self.reader = self.reader.read([told], self.records.points(runs[:1]))[0]
        self.reader = replace(self.reader, settled=False) if new else self.reader
        return self.mark_partial()

    def void_numbers(self) -> "Rereading":
        """Fail the runs that gave a number for what has since turned out to be a curve."""
        curves = {name for name, form in self.reader.forms.items() if isinstance(form, Curve)}
        for record in self._usable if curves else ():
            if curves & record.outputs.keys() - record.curves.keys():
                self._judge(record)
        return self

    def mark_partial(self) -> "Rereading":
        """A run that lacks an output which was not asked of it has not failed."""
        for record in self._usable:
            whole = all(name in record.outputs for name in self.reader.needed)
            if whole != (record.status == "ok"):
                record.status = "ok" if whole else "partial"
                self.changed.append(record)
        return self

    def result(
        self, record: Record, more: Mapping[str, Any] = {}, without: Iterable[str] = ()
    ) -> Result:
        """A run's result with today's derived numbers and `more` outputs, `without` some others."""
        ours = {*self.reader.derived.functions} & {*self.derived}
        ours |= {name + part for name in without for part in ("", *PARTS)}
        told = {name: value for name, value in record.told.items() if name not in ours}
        self.reader, (result,) = self.reader.read([{**told, **more}], self.records.points([record]))
        return result

    def take(self, record: Record, result: Result) -> None:
        """Give a finished `record` that `result`. Only a flaw makes it fail now."""
        before = record.outputs, record.status
        record.take(result, self.reader, record.error)
        if before[1] != "failed" and record.status == "failed" and not result.flaw:
            record.status, record.error = "partial", ""
        self.changed += [record] * (before != (record.outputs, record.status))

    def _judge(self, record: Record) -> None:
        self.take(record, self.result(record))

    @property
    def _usable(self) -> list[Record]:
        """The runs that gave a result. The fullest come first, as they set the names and forms."""
        runs = (record for record in self.records.finished if record.status != "failed")
        return sorted(runs, key=lambda run: (run.status != "ok", -len(run.outputs)))

    def _new_outputs(self) -> list[str]:
        """Those that the question needs and no run gave. The next result must have them.

        A name that is nearly one of the others is taken for a slip.
        """
        told = dict.fromkeys(name for record in self._usable for name in record.outputs)
        if not (told and self.reader.rules.named):
            return []
        derived = self.reader.derived.functions
        new = [name for name in self.reader.needed if name not in told and name not in derived]
        for name in (name for name in new if difflib.get_close_matches(name, told, 1, 0.8)):
            raise InputError(
                f"{unknown('output', name, told)} If it is new, tell one result of it first."
            )
        return new
