"""The options of the commands that read a table."""

import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, is_dataclass
from typing import TYPE_CHECKING, Annotated, Any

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
        """The table in `source`. With `columns` it is for a model, and must be small enough."""
        from gpsample.core.limits import MOST_INPUTS, MOST_SAMPLES
        from gpsample.io.tables import load_table

        if columns is None:
            return load_table(source, **asdict(self), given_as="flag")
        others = ",".join([*(columns.output or ()), *(columns.ignore or ())]).count(",") + 100
        wide = columns.inputs or any("*" in name for name in columns.output or ())
        widest = math.inf if wide else MOST_INPUTS + others
        return load_table(source, **asdict(self), given_as="flag", most=MOST_SAMPLES, widest=widest)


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


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let `command` take a dataclass of options as one argument, which Typer cannot."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if is_dataclass(p.annotation)}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        made = {n: kind(*(given.pop(f.name) for f in fields(kind))) for n, kind in groups.items()}
        command(**given, **made)

    flat: list[inspect.Parameter] = []
    for p in own:
        members = inspect.signature(p.annotation).parameters.values() if p.name in groups else [p]
        flat += (each.replace(kind=each.KEYWORD_ONLY) for each in members)
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call


def tell_of(table: "Table", results: "Runs") -> None:
    """Say how the table was understood."""
    for line in [*table.remarks, *results.describe(), *(f"Warning: {f}" for f in results.flags)]:
        say(line)
