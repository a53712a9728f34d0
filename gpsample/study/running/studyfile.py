"""study.toml: a whole study of an external program. docs/files.md describes the keys."""

import reprlib
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import pydantic

from gpsample.core import InputError, unknown
from gpsample.core.table_form import OPTION_FIELDS, OPTIONS
from gpsample.core.text import decode
from gpsample.goals.calibration.goal import Match, is_percentage
from gpsample.space.constraints import Constraint, read_constraint
from gpsample.space.inputs import Choice, Fidelity, Input, Integer, Levels, Real
from gpsample.space.scatter.random_input import RandomInput
from gpsample.study.running.command import Command

T = TypeVar("T", bound="_Table")


class _Table(pydantic.BaseModel, extra="forbid", strict=True):
    @classmethod
    def read(cls: type[T], table: Any, where: str) -> T:
        """`table`, which stands at the key `where`, checked."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is what helps.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = ".".join(filter(None, [where, *map(str, fault["loc"][:1])]))
        if fault["type"] == "extra_forbidden":
            raise unknown(f"key{f' in [{where}]' * bool(where)}", fault["loc"][0], cls.model_fields)
        if fault["type"] == "missing":
            raise InputError(f"The key {key} is missing.")
        wanted = fault["msg"].removeprefix("Input should ")
        wanted = "be a table" if fault["type"] == "model_type" else wanted
        raise InputError(f"The key {key} should {wanted}, not {reprlib.repr(fault['input'])}.")


class _Top(_Table):
    goal: str | list[str]
    budget: int
    inputs: dict[str, Any]
    simulator: dict[str, Any]
    constraints: dict[str, Any] | list[str] = {}
    rules: list[str] = []
    measured: dict[str, Any] = {}
    discrepancy: bool | None = None
    derived: dict[str, str] | None = None
    joint: list[str] | list[list[str]] = []
    candidates: str | None = None
    related: list[str] | None = None
    baseline: dict[str, str | int | float | bool] | None = None
    shared: list[str] = []
    units: dict[str, str] = {}
    output: str | None = None
    over: str | None = None
    batch: int | None = None
    initial: int | str | None = None
    strategy: str | None = None
    surrogate: str | None = None
    stop: str | list[str] | None = None
    seed: int = 0
    workers: int | None = None
    asynchronous: bool = False


class _RangeTable(_Table):
    low: float | None = None
    high: float | None = None
    log: bool = False
    integer: bool = False
    step: float | None = None
    levels: list[int | float] | None = None
    choices: list[str | int | float | bool] | None = None
    fidelity: dict[str, float] | None = None
    std: float | str | None = None
    correlation: dict[str, float] | None = None
    periodic: bool = False
    when: dict[str, Any] | None = None
    was: str | int | float | bool | None = None


class _Limit(_Table):
    low: float | None = None
    high: float | None = None
    equals: float | None = None
    tolerance: float | None = None
    probability: float | None = None


class _Measured(_Table):
    value: float | list[float] | None = None
    file: str | list[str] | None = None
    column: str | int | None = None
    axis: str | int | None = None
    imaginary: str | int | None = None
    noise: float | str | None = None


_READER_KEYS: dict[str, Any] = {field.name: (field.type, field.default) for field in OPTION_FIELDS}
_MeasuredEntry = pydantic.create_model("_MeasuredEntry", __base__=_Measured, **_READER_KEYS)


class _Simulator(_Table):
    command: list[str]
    timeout: float | None = None
    retries: int = 0
    gradients: bool = False
    failed: list[float] | float | None = None
    templates: list[str] | dict[str, str] = []
    outputs: dict[str, str | dict[str, str | int | bool]] | None = None


@dataclass(frozen=True)
class StudyFile:
    """What a study.toml says, as `gs.run(file.simulator, **file.arguments)` takes it."""

    simulator: Command
    arguments: dict[str, Any]

    @classmethod
    def read(cls, path: str | Path) -> "StudyFile":
        """Read and check the file. Paths in it are relative to it."""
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
        top = _Top.read(table, "")
        program = _Simulator.read(top.simulator, "simulator").model_dump()
        read_apart = {"inputs", "simulator", "output", "over", "constraints", "rules", "measured"}
        arguments = top.model_dump(exclude=read_apart | {"discrepancy"})
        if (top.goal == "match") != bool(top.measured):
            raise InputError('The goal "match" and a table [measured] go together')
        if top.discrepancy is not None and not top.measured:
            raise InputError('The key discrepancy is for the goal "match"')
        units = dict(top.units)  # and those that the measurements state
        if top.measured:
            data, noise = {}, {}
            for name, entry in top.measured.items():
                data[name], noise[name], stated = _measured(name, entry, directory, top.units)
                units |= stated
            arguments["goal"] = Match(data, noise, output=top.output, discrepancy=top.discrepancy)
        elif top.output is not None:
            if not isinstance(top.goal, str):
                raise InputError(
                    "With several goals, give each its own output, as band:0:1:output=a"
                )
            arguments["goal"] += f":output={top.output}"
        if top.over is not None:
            if not (isinstance(top.goal, str) and top.goal.partition(":")[0] in ("min", "max")):
                raise InputError('The key over is for the goals "min" and "max"')
            arguments["goal"] += f":over={top.over}"
        arguments["space"] = {name: _input(name, entry) for name, entry in top.inputs.items()}
        if isinstance(top.constraints, dict):
            arguments["constraints"] = [_constraint(*pair) for pair in top.constraints.items()]
        else:
            arguments["constraints"] = [*map(read_constraint, top.constraints)]
        arguments["constraints"] += map(read_constraint, top.rules)
        if top.related is not None:
            arguments["related"] = {name: directory / name for name in top.related}
        arguments["candidates"] = top.candidates and directory / top.candidates
        arguments |= {name: program.pop(name) for name in ("retries", "failed", "gradients")}
        command = Command(program.pop("command"), directory=directory, **program)
        command.expect_units(units)
        return cls(command, arguments)


def _input(name: str, entry: Any) -> Input:
    if isinstance(entry, list) and len(entry) == 2:
        entry = dict(zip(("low", "high"), entry, strict=True))
    is_random, where = isinstance(entry, dict) and "distribution" in entry, f"inputs.{name}"
    given = _RangeTable.read({} if is_random else entry, where)
    history: dict[str, Any] = {"when": given.when, "was": given.was}
    scatter = {"std": given.std, "correlation": given.correlation, **history}
    try:
        if is_random:
            return RandomInput(**entry)
        if given.choices is not None and given.model_fields_set <= {"choices", *history}:
            return Choice(given.choices, **history)
        if given.fidelity is not None and given.model_fields_set == {"fidelity"}:
            return Fidelity(given.fidelity)
        if given.levels is not None and given.model_fields_set <= {"levels", "log", *scatter}:
            return Levels(given.levels, given.log, **scatter)
        listed = given.model_fields_set & {"choices", "levels", "fidelity"}
        if given.low is None or given.high is None or listed:
            raise InputError("give low and high, or else levels, or else choices or fidelity alone")
        kind = Integer if given.integer else Real
        return kind(
            given.low, given.high, given.log, given.step, periodic=given.periodic, **scatter
        )
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None


def _measured(
    name: str, entry: Any, directory: Path, units: dict[str, str]
) -> tuple[Any, Any, dict[str, str]]:
    """The data of an output, their noise, and their units. Other `units` than these are refused."""
    from gpsample.io.tables import load_table  # pandas is slow to import
    from gpsample.io.tables.measured import CurveColumns

    given = _MeasuredEntry.read(
        entry if isinstance(entry, dict) else {"value": entry}, f"measured.{name}"
    )
    is_column = isinstance(given.noise, str) and not is_percentage(given.noise)
    noise_column = str(given.noise) if is_column else None
    if given.file is None:
        if given.model_fields_set - {"noise"} != {"value"} or is_column:
            raise InputError(f"In measured.{name}: give a value, or else a file and its columns")
        return given.value, given.noise, {}
    if given.value is not None:
        raise InputError(f"In measured.{name}: give a value or a file, but not both")
    options = given.model_dump(include={*OPTIONS})
    curves, stds, stated = [], [], dict[str, str]()
    for file in [given.file] if isinstance(given.file, str) else given.file:
        table = load_table(directory / file, given_as="keyword", keep_index=True, **options)
        table.warn_of_omissions()
        columns = CurveColumns.find(
            table,
            values=name if given.column is None else given.column,
            axis=given.axis,
            imaginary=given.imaginary,
            noise=noise_column,
        )
        stated = columns.checked_units(name, units | stated)
        curves.append(columns.curve())
        stds.append(given.noise if columns.noise is None else columns.stds())
    return curves, stds if len(curves) > 1 else next(iter(stds), None), stated


def _constraint(name: str, entry: Any) -> Constraint:
    given = _Limit.read(entry, where := f"constraints.{name}")
    try:
        return Constraint(name, **given.model_dump())
    except InputError as error:
        raise InputError(f"In {where}: {error}") from None
