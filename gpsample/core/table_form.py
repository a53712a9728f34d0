"""The options of the reader of tables. Workers import this, so it must not import torch."""

import os
import re
from dataclasses import dataclass, fields
from typing import Any, Literal

from gpsample.core.errors import InputError, unknown

DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "space": " "}
_LAST_OPTION = re.compile(r"(.+):(\w+)=(:|[^:]*)")  # a delimiter may be a colon


@dataclass(frozen=True)
class TableForm:
    """What the user says of how a table's file is written. `read_table` describes the options.

    Attributes:
        given_as: How the user gives these options, so that a message can name the right one:
            `--header 2`, `header=2`, or `:header=2` after the file's name.
    """

    sheet: str | int | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    keep_summaries: bool = False
    given_as: Literal["flag", "keyword", "suffix"] = "suffix"

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{self.option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if not isinstance(self.delimiter, str | None) or len(self.separator) > 1:
            raise InputError(
                f"{self.option('delimiter')} must be one character, tab or space, not "
                f"{self.delimiter!r}."
            )
        if self.header is not None and (not hasattr(self.header, "__index__") or self.header < 0):
            raise InputError(
                f"{self.option('header')} must be the line of the names, or 0 for none, not "
                f"{self.header!r}."
            )
        if self.keep_summaries not in (True, False):
            raise InputError(f"keep_summaries must be true or false, not {self.keep_summaries!r}.")

    @property
    def separator(self) -> str:
        """The delimiter's character, or "" if none was given."""
        return DELIMITERS.get(self.delimiter or "", self.delimiter or "")

    def option(self, name: str, value: object = None) -> str:
        """Return an option as the user would type it, with its `value` if there is one."""
        if self.given_as == "flag":
            flag = f"--{name.replace('_', '-')}"
            return flag if value is None or value is True else f"{flag} {value}"
        if self.given_as == "keyword":
            return f"{name}=" if value is None else f"{name}={value!r}"
        return f"FILE:{name}=" if value is None else f"FILE:{name}={str(value).lower()}"


OPTION_FIELDS = tuple(field for field in fields(TableForm) if field.name != "given_as")
"""The reader's options, each with its name, type and default."""

OPTIONS = tuple(field.name for field in OPTION_FIELDS)


def split_name(name: str) -> tuple[str, dict[str, Any]]:
    """Return the path and the options in a name such as "runs.xlsx:sheet=2:header=3".

    The name of a file that exists is left whole.
    """
    options: dict[str, Any] = {}
    while not os.path.exists(name):  # noqa: PTH110 (a Path would raise on a name that is too long)
        match = _LAST_OPTION.fullmatch(name)
        if match is None:
            break
        name, key, text = match.groups()
        if key not in OPTIONS:
            raise unknown(f"option of the table {name}", key, OPTIONS)
        options[key] = _option_value(key, text)
    return name, options


def _option_value(key: str, text: str) -> Any:
    """Return the value of an option. A wrong one stays text, for `TableForm` to refuse."""
    if key == "header" and text.isdecimal():
        return int(text)
    if key == "keep_summaries":
        return {"true": True, "false": False}.get(text.lower(), text)
    return text
