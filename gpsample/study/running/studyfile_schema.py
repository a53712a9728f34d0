"""The tables of a study.toml, with the keys and the types that each may have."""

import reprlib
from typing import Any, Self

import pydantic

from gpsample.core import InputError, unknown
from gpsample.core.table_form import OPTION_FIELDS


class _TomlTable(pydantic.BaseModel, extra="forbid", strict=True):
    """A table whose first fault is reported in one sentence."""

    @classmethod
    def read(cls, table: Any, where: str) -> Self:
        """Check and return the `table` that stands at the key `where`, or with "" at the top."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            # A misspelt key is also a missing one, and the misspelling is what helps.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")

        if fault["type"] == "extra_forbidden":
            kind = f"key in [{where}]" if where else "key"
            raise unknown(kind, fault["loc"][0], cls.model_fields)
        path = [where, *fault["loc"][:1]]
        key = ".".join(str(part) for part in path if part != "")
        if fault["type"] == "missing":
            raise InputError(f"The key {key} is missing.")
        if fault["type"] == "model_type":
            wanted = "be a table"
        else:
            wanted = fault["msg"].removeprefix("Input should ")
        raise InputError(f"The key {key} should {wanted}, not {reprlib.repr(fault['input'])}.")


class TopTable(_TomlTable):
    """The whole file."""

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


class InputTable(_TomlTable):
    """An entry of [inputs] that has no distribution."""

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


class ConstraintTable(_TomlTable):
    """An entry of [constraints]."""

    low: float | None = None
    high: float | None = None
    equals: float | None = None
    tolerance: float | None = None
    probability: float | None = None


class _MeasuredKeys(_TomlTable):
    """An entry of [measured], without the options of the table's reader."""

    value: float | list[float] | None = None
    file: str | list[str] | None = None
    column: str | int | None = None
    axis: str | int | None = None
    imaginary: str | int | None = None
    noise: float | str | None = None


_READER_KEYS: dict[str, Any] = {field.name: (field.type, field.default) for field in OPTION_FIELDS}
MeasuredTable = pydantic.create_model("MeasuredTable", __base__=_MeasuredKeys, **_READER_KEYS)


class SimulatorTable(_TomlTable):
    """The table [simulator]."""

    command: list[str]
    timeout: float | None = None
    retries: int = 0
    gradients: bool = False
    failed: list[float] | float | None = None
    templates: list[str] | dict[str, str] = []
    outputs: dict[str, str | dict[str, str | int | bool]] | None = None
