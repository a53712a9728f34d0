"""The options of the commands that read a table, and how a table becomes a study."""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import gpsample as gs
from gpsample.cli.common import FailedOption, say

if TYPE_CHECKING:
    from gpsample.tables import Results, Table

TableArgument = Annotated[str, Argument(help="CSV, TSV, text or xlsx; - is standard input.")]
ConstraintOption = Annotated[
    list[str] | None, Option(help="A limit on a result's column, such as 'stress<=250'.")
]
Names = list[str] | None


@dataclass(frozen=True)
class Form:
    """How a file is written, where that cannot be found out."""

    sheet: Annotated[str | None, Option(help="A workbook's sheet, by name or from 1.")] = None
    header: Annotated[int | None, Option(help="The line of the names, or 0 for none.")] = None
    delimiter: Annotated[str | None, Option(help="One character, tab or space.")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark: . or ,")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251.")] = None

    def read(self, source: str, most: int) -> "Table":
        """The table in `source`, if it has at most `most` rows."""
        from gpsample.tables import Table

        return Table.read(source, **asdict(self), most=most)


@dataclass(frozen=True)
class Columns:
    """What the columns are. Each option may be repeated, or list names between commas."""

    output: Annotated[Names, Option(help="A result's column; the first is the goal's.")] = None
    inputs: Annotated[Names, Option(help="The input columns; by default all others.")] = None
    ignore: Annotated[Names, Option(help="Columns that are no inputs.")] = None
    integer: Annotated[Names, Option(help="Inputs that are whole numbers.")] = None
    log: Annotated[Names, Option(help="Inputs, or outputs of fit, on a log scale.")] = None
    choice: Annotated[Names, Option(help="Inputs whose numbers are only labels.")] = None
    bounds: Annotated[Names, Option(help="NAME=LOW:HIGH[:log]; by default the data's range.")] = (
        None
    )
    noise: Annotated[Names, Option(help="A column of known stds: COLUMN or OUTPUT=COLUMN.")] = None
    failed: FailedOption = None

    def results(self, table: "Table", more: Sequence[str] = ()) -> "Results":
        """The runs in `table`, with `more` outputs."""
        from gpsample.tables import Results, Roles

        output, *others = (value or () for value in asdict(self).values())
        if not (output or more):
            raise gs.InputError(f"Name the result with --output, from {', '.join(table.cells)}.")
        return Results.of(table, Roles([*output, *more], *others))


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let `command` take a dataclass of options as one argument, which Typer cannot."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if is_dataclass(p.annotation)}

    @functools.wraps(command)
    def call(**given: Any) -> None:
        made = {n: kind(*(given.pop(f.name) for f in fields(kind))) for n, kind in groups.items()}
        command(**given, **made)

    flat = [
        each.replace(kind=each.KEYWORD_ONLY)
        for p in own
        for each in (
            inspect.signature(p.annotation).parameters.values() if p.name in groups else [p]
        )
    ]
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {p.name: p.annotation for p in flat}
    return call


def tell_of(table: "Table", results: "Results") -> None:
    """Say how the table was understood."""
    for line in [*table.remarks, *results.describe(), *(f"Warning: {f}" for f in results.flags)]:
        say(line)


def study_of(
    table: "Table", columns: Columns, goal: str, limits: Names, **settings: Any
) -> tuple["gs.Study", "Results"]:
    """A study that has been told the table's runs."""
    from gpsample.question.constraints import read_constraint
    from gpsample.question.goals import as_goal
    from gpsample.tables.results import names

    def renamed(one: Any) -> Any:
        return replace(one, output=table.find(str(one.output))) if one.output else one

    aim, bounded = as_goal(goal), [*map(read_constraint, limits or ())]
    aim = gs.AllOf([*map(renamed, aim.goals)]) if isinstance(aim, gs.AllOf) else renamed(aim)
    constraints = [replace(c, quantity=table.find(str(c.quantity))) for c in bounded]
    limited, given = [str(c.quantity) for c in constraints], names(table, columns.output or ())
    if not aim.outputs and given:
        free = [name for name in given if name not in limited] or given
        aim = replace(aim, output=free if isinstance(aim, gs.Approximate) else free[0])
    results = columns.results(table, [*aim.outputs, *limited] if aim.outputs else ())
    for name in {*names(table, columns.log or ())} & {*results.y}:
        raise gs.InputError(f"Only fit takes the logarithm of an output such as {name!r}.")
    study = gs.Study(
        results.space, aim, constraints=constraints, initial=0, units=table.units, **settings
    )
    done = ~results.pending
    modelled = [name for name in results.noise if name in (*aim.outputs, *limited)]
    noise = results.noise.loc[done, modelled]
    study.tell(results.x[done], results.y[done], error="The table gives no number.", noise=noise)
    if results.pending.any():
        study.add_pending(results.x[results.pending])
    return study, results
