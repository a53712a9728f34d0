"""Judging stored runs by today's question, which may need other outputs than they were run for."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from gpsample.core import InputError, options, unknown
from gpsample.core.curve import Curve
from gpsample.engine.data.quantities import PARTS
from gpsample.outputs.results import CODE_FAULT, Result, ResultReader
from gpsample.study.storage.records import Record, Records

_MISSPELT = 0.8  # the similarity to a known name from which a new one is taken for a slip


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

    @classmethod
    def of(cls, records: Records, reader: ResultReader) -> "Rereading":
        """Return a pass over `records` whose derived numbers are those of the `reader`."""
        return cls(records, reader, derived=reader.derived.functions)

    def resume(self) -> None:
        """Settle the outputs' names, and work out the derived numbers and each run's status."""
        has_new_outputs = bool(self._new_outputs())
        runs = self._usable
        if self.reader.derived or any(record.curves for record in self.records.all):
            settled = has_new_outputs or (self.reader.settled and not runs)
            self.reader = replace(self.reader, settled=settled)
            self._read_all_again(runs)
        elif self.reader.needed and runs and not has_new_outputs:
            self._settle_names(runs)
        if has_new_outputs:
            self.reader = replace(self.reader, settled=False)
        self.mark_partial()

    def void_numbers(self) -> None:
        """Fail the runs that gave a number for what has since turned out to be a curve."""
        curves = {name for name, form in self.reader.forms.items() if isinstance(form, Curve)}
        if not curves:
            return
        for record in self._usable:
            numbers = record.outputs.keys() - record.curves.keys()
            if curves & numbers:
                self._read_again(record)

    def mark_partial(self) -> None:
        """Mark each run as whole or partial. To lack a new output is no failure."""
        for record in self._usable:
            is_whole = all(name in record.outputs for name in self.reader.needed)
            if is_whole != (record.status == "ok"):
                record.status = "ok" if is_whole else "partial"
                self.changed.append(record)

    def result(
        self, record: Record, more: Mapping[str, Any] = {}, without: Iterable[str] = ()
    ) -> Result:
        """Return a run's result with today's derived numbers, `more` outputs and `without` some."""
        dropped = set(self.reader.derived.functions) & set(self.derived)
        dropped |= {name + part for name in without for part in ("", *PARTS)}
        outputs = {name: value for name, value in record.told.items() if name not in dropped}
        x = self.records.points([record])
        self.reader, (result,) = self.reader.read([{**outputs, **more}], x)
        return result

    def take(self, record: Record, result: Result) -> None:
        """Give a finished `record` that `result`. Only a flaw makes it fail now."""
        old_outputs = record.outputs
        old_status = record.status
        record.take(result, self.reader, record.error)
        if old_status != "failed" and record.status == "failed" and not result.flaw:
            record.status = "partial"
            record.error = ""
        if record.outputs != old_outputs or record.status != old_status:
            self.changed.append(record)

    @property
    def _usable(self) -> list[Record]:
        """The runs that gave a result. The fullest come first, as they set the names and forms."""
        runs = self.records.with_results
        return sorted(runs, key=lambda run: (run.status != "ok", -len(run.outputs)))

    def _read_again(self, record: Record) -> None:
        self.take(record, self.result(record))

    def _read_all_again(self, usable: list[Record]) -> None:
        """Read the `usable` runs, and then the failed ones that have any outputs."""
        failed = [run for run in self.records.finished if run.status == "failed" and run.outputs]
        for record in usable:
            self._read_again(record)
        for record in failed:
            try:
                self._read_again(record)
            except InputError:  # it may have nothing but the values of cheap rules
                if record.curves and not usable:
                    raise

    def _settle_names(self, runs: list[Record]) -> None:
        """Show the reader the outputs that the `runs` have, from which it learns the goal's."""
        outputs = runs[0].outputs
        if self.reader.rules.named:
            outputs = {name: value for run in reversed(runs) for name, value in run.outputs.items()}
        self.reader, _ = self.reader.read([outputs], self.records.points(runs[:1]))

    def _new_outputs(self) -> list[str]:
        """Those that the question needs and no run gave. The next result must have them.

        A name that is nearly one of the others is taken for a slip.
        """
        known = dict.fromkeys(name for record in self._usable for name in record.outputs)
        if not (known and self.reader.rules.named):
            return []
        derived = self.reader.derived.functions
        new = [name for name in self.reader.needed if name not in known and name not in derived]
        for name in new:
            if difflib.get_close_matches(name, known, n=1, cutoff=_MISSPELT):
                raise InputError(
                    f"{unknown('output', name, known)} If it is new, tell one result of it first."
                )
        return new


def amendable(finished: list[Record], row: int, outputs: Mapping[str, Any]) -> Record:
    """Return the `finished` run in this `row`, or refuse if it cannot take these `outputs`."""
    record = finished[options.whole(row, "Each row", 0, len(finished) - 1)]
    if record.status == "failed":
        raise InputError(f"The run in row {row} failed, so it takes no output.")
    for name in outputs:
        if name in record.outputs:
            raise InputError(f"The run in row {row} has {name!r} already.")
    return record


def apply_failure_codes(records: Records, reader: ResultReader) -> list[Record]:
    """Judge earlier results by the `reader`'s failure codes too, and return the runs judged."""
    judged = [run for run in records.finished if run.status != "failed" or CODE_FAULT in run.error]
    for record in judged:
        record.classify(reader)
        if record.status == "failed" and CODE_FAULT not in record.error:
            record.status = "partial"  # it only lacks an output that is new
            record.error = ""
    return judged
