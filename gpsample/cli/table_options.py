"""The options of the commands that read a table."""

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from gpsample.cli.common import FailedOption, say

if TYPE_CHECKING:
    from gpsample.io.tables import Runs, Table

TableArgument = Annotated[str, Argument(help="CSV, TSV, text or xlsx; - is standard input.")]
ConstraintOption = Annotated[
    list[str] | None, Option(help="A limit on a result, 'stress<=250', or a rule, 'a + b = 1'.")
]
RelationsOption = Annotated[
    bool, Option(help="Keep to any linear equality that every row's inputs obey.")
]
DerivedOption = Annotated[
    list[str] | None, Option(help="A number that follows from the results: 'peak=max(V)'.")
]
ScatterOption = Annotated[
    list[str] | None, Option(help="NAME=STD, NAME=3% or a random NAME=norm:mean=5:std=1.")
]
MeasuredOption = Annotated[str | None, Option(help="The file of data for the goal match.")]
Names = list[str] | None

_SPARE_COLUMNS = 100  # for notes and bookkeeping, beside the inputs and the named columns


@dataclass(frozen=True)
class Form:
    """How a file is written, where that cannot be found out."""

    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name or from 1.")] = None
    header: Annotated[int | None, Option(help="The line of the names, or 0 for none.")] = None
    delimiter: Annotated[str | None, Option(help="One character, tab or space.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251.")] = None
    keep_summaries: Annotated[
        bool, Option("--keep-summaries", help="Take rows such as Total or Mean for runs.")
    ] = False

    def read(self, source: str, columns: "Columns | None" = None) -> "Table":
        """Return the table in `source`. One with `columns` must be small enough for a model."""
        from gpsample.core.limits import MOST_SAMPLES
        from gpsample.io.tables import load_table

        if columns is None:
            return load_table(source, **asdict(self), given_as="flag")
        return load_table(
            source, **asdict(self), given_as="flag", most=MOST_SAMPLES, widest=columns.widest_table
        )


@dataclass(frozen=True)
class Columns:
    """What the columns are. Each option may be repeated, or list names between commas."""

    output: Annotated[Names, Option(help="A result's column, or V* for a curve's.")] = None
    inputs: Annotated[Names, Option(help="The input columns; by default all others.")] = None
    ignore: Annotated[Names, Option(help="Columns that are no inputs.")] = None
    keep: Annotated[Names, Option(help="Inputs that look like bookkeeping, or dependent.")] = None
    integer: Annotated[Names, Option(help="Inputs that are whole numbers.")] = None
    log: Annotated[Names, Option(help="Inputs, or outputs of fit, on a log scale.")] = None
    choice: Annotated[Names, Option(help="Inputs whose numbers are only labels.")] = None
    bounds: Annotated[Names, Option(help="NAME=LOW:HIGH[:log]; else the data's range.")] = None
    noise: Annotated[Names, Option(help="A column of known stds: COLUMN or OUTPUT=COLUMN.")] = None
    failed: FailedOption = None
    step: Annotated[Names, Option(help="NAME=STEP: an input that goes in steps.")] = None
    levels: Annotated[Names, Option(help="NAME=10,22,47, or NAME for the table's values.")] = None
    fidelity: Annotated[
        str | None, Option(help="NAME=coarse:0.1,fine:1: a column of levels, and their costs.")
    ] = None
    gradients: Annotated[
        bool, Option("--gradients", help="Columns named as dy/dx are the derivatives of results.")
    ] = False
    keep_case: Annotated[
        bool, Option("--keep-case", help="Labels such as Co and CO are different options.")
    ] = False
    by_row: Annotated[
        bool, Option("--by-row", help="Judge the model on single rows, even if they are of curves.")
    ] = False
    alone: Annotated[
        bool, Option("--alone", help="Read a samples.csv without the study beside it.")
    ] = False
    periodic: Annotated[Names, Option(help="Inputs that are angles; give their --bounds.")] = None
    when: Annotated[Names, Option(help="NAME:OTHER=A,B: an input that exists only then.")] = None
    axis: Annotated[str | None, Option(help="The column along which rows make up curves.")] = None
    results: Annotated[str | None, Option(help="A second file, that holds the results.")] = None
    key: Annotated[str | None, Option(help="The column that names each row's run.")] = None
    joint: Annotated[Names, Option(help="Outputs that share a reduced basis, as a,b.")] = None

    @property
    def groups(self) -> list[list[str]]:
        """The outputs of each --joint."""
        return [[name.strip() for name in group.split(",")] for group in self.joint or ()]

    @property
    def widest_table(self) -> float:
        """The number of columns beyond which a table would surely have too many inputs."""
        from gpsample.core.limits import MOST_INPUTS

        has_pattern = any("*" in name for name in self.output or ())
        if self.inputs or has_pattern:
            return math.inf
        named = ",".join([*(self.output or ()), *(self.ignore or ())])
        return MOST_INPUTS + named.count(",") + _SPARE_COLUMNS


def explain_reading(table: "Table", runs: "Runs") -> None:
    """Say how the `table` was understood, as these `runs`."""
    for line in [*table.remarks, *runs.describe()]:
        say(line)
    for flag in runs.flags:
        say(f"Warning: {flag}")
