"""Finding the curves that a program wrote. Workers import this, so it must not import torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gpsample.core import InputError, SimulatorError, unknown
from gpsample.core.curve import Curve

_KEYS = ("file", "column", "axis", "imaginary", "decimal")


class Tabulated(NamedTuple):
    """An output that is a `column` of the table in a `file`, by its name or its number from 1."""

    name: str
    file: str
    column: str
    axis: str | None
    imaginary: str | None
    decimal: str | None

    @classmethod
    def of(cls, name: str, source: Mapping[str, Any]) -> "Tabulated":
        """From an entry of a `Command`'s outputs, checked."""
        for key in {*source} - {*_KEYS}:
            raise unknown(f"key of the output {name}", key, _KEYS)
        if source.get("decimal") not in (None, ".", ","):
            raise InputError(f"The decimal mark of {name!r} must be '.' or ','.")
        given = {"file": "stdout.txt", **{k: str(v) for k, v in source.items() if v is not None}}
        return cls(name, *map(given.get, _KEYS))  # type: ignore[arg-type]

    @property
    def identity(self) -> list[str]:
        """What a stored study remembers of it."""
        return [self.file, *(own or "" for own in self[2:])]

    def read(self, folder: Path) -> Curve:
        """The curve, from an evaluation's `folder`."""
        from gpsample.tables.curves import curve_in  # slow to import
        from gpsample.tables.reading import load_table

        try:
            table = load_table(folder / self.file, decimal=self.decimal, keep_summaries=True)
            return curve_in(table, self.column, self.axis, self.imaginary)
        except InputError as error:
            raise SimulatorError(f"{self.file} holds no curve for {self.name!r}: {error}") from None
