"""Finding the curves that a program wrote. Workers import this, so it must not import torch."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpsample.core import InputError, SimulatorError, unknown
from gpsample.core.curve import Curve
from gpsample.core.errors import ExecutorError
from gpsample.core.table_form import OPTIONS, TableForm

_KEYS = ("file", "column", "axis", "imaginary", *OPTIONS)


@dataclass(frozen=True)
class Tabulated:
    """An output that is a `column` of the table in a `file`, by its name or its number from 1.

    Attributes:
        axis: The column of the places on its axis. Without one it is an array.
        imaginary: The column of its imaginary part, if it is complex.
        options: Those of the reader of tables that were given.
        units: What the output and its axis must be in, if the file states units.
    """

    name: str
    file: str
    column: str | int
    axis: str | int | None
    imaginary: str | int | None
    options: Mapping[str, Any]
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, source: Mapping[str, Any]) -> "Tabulated":
        """Return the output that an entry of a `Command`'s outputs describes, or refuse it."""
        for key in source:
            if key not in _KEYS:
                raise unknown(f"key of the output {name}", key, _KEYS)
        options = {key: source[key] for key in OPTIONS if source.get(key) is not None}
        try:
            TableForm(**options, given_as="keyword")
        except InputError as error:
            raise InputError(f"In the output {name}: {error}") from None
        return cls(
            name,
            file=str(source.get("file") or "stdout.txt"),
            column=source["column"],
            axis=source.get("axis"),
            imaginary=source.get("imaginary"),
            options=options,
        )

    @property
    def identity(self) -> list[str]:
        """What a stored study remembers of it."""
        in_order = [self.column, self.axis, self.imaginary, self.options.get("decimal")]
        unnamed = ["" if part is None else str(part) for part in in_order]
        named = [f"{key}={value}" for key, value in self.options.items() if key != "decimal"]
        return [self.file, *unnamed, *named]

    def in_units(self, units: Mapping[str, str]) -> "Tabulated":
        """Return the same output, which refuses a file that states other `units`, by name."""
        return replace(self, units={**self.units, **units})

    def read(self, folder: Path) -> Curve:
        """Return the curve, from an evaluation's `folder`.

        Raises:
            SimulatorError: The file holds no such curve, so the run has failed.
            ExecutorError: It is in another unit than the study's.
        """
        from gpsample.io.tables.measured import CurveColumns  # slow to import
        from gpsample.io.tables.reading import load_table

        path = folder / self.file
        options = {"keep_summaries": True, **self.options}  # every row is a point of the curve
        try:
            table = load_table(path, given_as="keyword", keep_index=True, **options)
            table.name = self.file
            columns = CurveColumns.find(
                table, values=self.column, axis=self.axis, imaginary=self.imaginary
            )
            curve = columns.curve()
        except InputError as error:
            words = str(error).replace(str(path), self.file)
            raise SimulatorError(f"{self.file} holds no curve for {self.name!r}: {words}") from None
        try:
            columns.checked_units(self.name, self.units)
        except InputError as error:  # no fault of this point, so it must not count as a failure
            raise ExecutorError(str(error)) from None
        return curve
