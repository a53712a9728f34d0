"""study.toml: a whole study of an external program. docs/files.md describes the keys."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from gpsample import registry
from gpsample.core import InputError
from gpsample.core.table_form import OPTIONS
from gpsample.core.text import decode
from gpsample.space.constraints import Constraint, read_constraint
from gpsample.space.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.space.scatter.random_input import RandomInput
from gpsample.study.running.command import Command
from gpsample.study.running.studyfile_schema import (
    ConstraintTable,
    InputTable,
    MeasuredTable,
    SimulatorTable,
    TopTable,
)

# Every other key at the top of the file is the argument of `run` that has its name.
_NOT_ARGUMENTS = {"inputs", "simulator", "output", "over", "rules", "measured", "discrepancy"}
_KEYS_OF_CHOICE = {"choices", "when", "was"}
_KEYS_OF_LEVELS = {"levels", "log", "std", "correlation", "when", "was"}


@dataclass(frozen=True)
class StudyFile:
    """What a study.toml says, as `gs.run(file.simulator, **file.arguments)` takes it."""

    simulator: Command
    arguments: dict[str, Any]

    @classmethod
    def read(cls, path: str | Path) -> "StudyFile":
        """Check the file, and return what it says. Paths in it are relative to it."""
        try:
            text = decode(Path(path).read_bytes()).text
            return cls._of(tomllib.loads(text), Path(path).parent)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except RecursionError:
            raise InputError(f"{path} is nested too deeply to be a study file.") from None
        except (InputError, tomllib.TOMLDecodeError, UnicodeError) as error:
            raise InputError(f"{path}: {str(error).rstrip('.')}.") from None

    @classmethod
    def _of(cls, table: dict[str, Any], directory: Path) -> "StudyFile":
        top = TopTable.read(table, "")
        program = SimulatorTable.read(top.simulator, "simulator")
        measured = _all_measured(top, directory)

        arguments = top.model_dump(exclude=_NOT_ARGUMENTS)
        arguments["goal"] = _goal(top, measured)
        arguments["space"] = {name: _input(name, entry) for name, entry in top.inputs.items()}
        arguments["constraints"] = _constraints(top)
        if top.related is not None:
            arguments["related"] = {name: directory / name for name in top.related}
        if top.candidates:
            arguments["candidates"] = directory / top.candidates
        arguments["retries"] = program.retries
        arguments["failed"] = program.failed
        arguments["gradients"] = program.gradients

        command = Command(
            program.command,
            templates=program.templates,
            outputs=program.outputs,
            timeout=program.timeout,
            directory=directory,
        )
        units = dict(top.units)
        for measurements in measured.values():
            units |= measurements.units
        command.expect_units(units)
        return cls(command, arguments)


class _Measurements(NamedTuple):
    """The measured `data` of one output, their `noise`, and the `units` that their files state."""

    data: Any
    noise: Any
    units: dict[str, str]


def _goal(top: TopTable, measured: dict[str, _Measurements]) -> Any:
    """The goal or its short form, with the keys that belong to it."""
    is_extremum = isinstance(top.goal, str) and top.goal.partition(":")[0] in ("min", "max")
    if top.output is not None and not isinstance(top.goal, str):
        raise InputError("With several goals, give each its own output, as band:0:1:output=a")
    if top.over is not None and not is_extremum:
        raise InputError('The key over is for the goals "min" and "max"')
    if measured:
        return registry.goal_class("Match")(
            {name: measurements.data for name, measurements in measured.items()},
            {name: measurements.noise for name, measurements in measured.items()},
            output=top.output,
            discrepancy=top.discrepancy,
        )
    goal = top.goal
    if top.output is not None:
        goal = f"{goal}:output={top.output}"
    if top.over is not None:
        goal = f"{goal}:over={top.over}"
    return goal


def _input(name: str, entry: Any) -> Input:
    """The input that an `entry` of [inputs] states: a pair of bounds, or a table."""
    where = f"inputs.{name}"
    if isinstance(entry, list) and len(entry) == 2:
        entry = {"low": entry[0], "high": entry[1]}
    is_random = isinstance(entry, dict) and "distribution" in entry
    table = None if is_random else InputTable.read(entry, where)
    try:
        return RandomInput(**entry) if table is None else _input_of(table)
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None


def _input_of(table: InputTable) -> Input:
    keys = table.model_fields_set
    was: Any = table.was  # each kind of input checks its type
    if table.choices is not None and keys <= _KEYS_OF_CHOICE:
        return Choice(table.choices, when=table.when, was=was)
    if table.fidelity is not None and keys == {"fidelity"}:
        return Fidelity(table.fidelity)
    if table.levels is not None and keys <= _KEYS_OF_LEVELS:
        return Levels(
            table.levels,
            log=table.log,
            std=table.std,
            correlation=table.correlation,
            when=table.when,
            was=was,
        )
    if table.low is None or table.high is None or keys & {"choices", "levels", "fidelity"}:
        raise InputError("give low and high, or else levels, or else choices or fidelity alone")
    kind = Integer if table.integer else Real
    return kind(
        table.low,
        table.high,
        log=table.log,
        step=table.step,
        periodic=table.periodic,
        std=table.std,
        correlation=table.correlation,
        when=table.when,
        was=was,
    )


def _constraints(top: TopTable) -> list[Constraint]:
    """Those of the key `constraints`, which is a table or a list of texts, and then the `rules`."""
    if isinstance(top.constraints, dict):
        constraints = [_constraint(name, entry) for name, entry in top.constraints.items()]
    else:
        constraints = [read_constraint(text) for text in top.constraints]
    return constraints + [read_constraint(text) for text in top.rules]


def _constraint(name: str, entry: Any) -> Constraint:
    where = f"constraints.{name}"
    table = ConstraintTable.read(entry, where)
    try:
        return Constraint(name, **table.model_dump())
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None


def _all_measured(top: TopTable, directory: Path) -> dict[str, _Measurements]:
    """By output, what [measured] holds."""
    if (top.goal == "match") != bool(top.measured):
        raise InputError('The goal "match" and a table [measured] go together')
    if top.discrepancy is not None and not top.measured:
        raise InputError('The key discrepancy is for the goal "match"')
    return {
        name: _measured(name, entry, directory, top.units) for name, entry in top.measured.items()
    }


def _measured(name: str, entry: Any, directory: Path, units: dict[str, str]) -> _Measurements:
    """The measurements of the output `name`. Files in other `units` than these are refused."""
    from gpsample.io.tables import load_table  # pandas is slow to import
    from gpsample.io.tables.measured import CurveColumns
    from gpsample.io.tables.table import is_percentage

    if not isinstance(entry, dict):
        entry = {"value": entry}
    given = MeasuredTable.read(entry, f"measured.{name}")
    noise_column = None
    if isinstance(given.noise, str) and not is_percentage("".join(given.noise.split())):
        noise_column = given.noise

    if given.file is None:
        if given.model_fields_set - {"noise"} != {"value"} or noise_column is not None:
            raise InputError(f"In measured.{name}: give a value, or else a file and its columns")
        return _Measurements(given.value, given.noise, {})
    if given.value is not None:
        raise InputError(f"In measured.{name}: give a value or a file, but not both")

    files = [given.file] if isinstance(given.file, str) else given.file
    options = given.model_dump(include=set(OPTIONS))
    curves = []
    stds = []
    stated_units: dict[str, str] = {}
    for file in files:
        table = load_table(directory / file, given_as="keyword", keep_index=True, **options)
        table.warn_of_omissions()
        columns = CurveColumns.find(
            table,
            values=name if given.column is None else given.column,
            axis=given.axis,
            imaginary=given.imaginary,
            noise=noise_column,
        )
        stated_units = columns.checked_units(name, units | stated_units)
        curves.append(columns.curve())
        stds.append(given.noise if columns.noise is None else columns.stds())
    noise = stds if len(curves) > 1 else next(iter(stds), None)
    return _Measurements(curves, noise, stated_units)
