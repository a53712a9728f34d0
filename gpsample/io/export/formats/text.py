"""What the formats share: their templates, and users' text made harmless."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import jinja2

from gpsample.core.names import unused

_LINE_WIDTH = 96


def rendered(template: str, **values: Any) -> str:
    """Return a `template` of this package, filled in. Only XML is escaped here."""
    source = (resources.files("gpsample.io.export.formats") / template).read_text("utf-8")
    compiled = jinja2.Template(
        source,
        trim_blocks=True,
        keep_trailing_newline=True,
        autoescape=".xml" in template,
        undefined=jinja2.StrictUndefined,
    )
    return compiled.render(**values)


def printable(text: str) -> str:
    """Return `text` with a space for each character that could end a line, or hide part of one."""
    return "".join(character if character.isprintable() else " " for character in text)


def wrapped(notes: Iterable[str]) -> list[str]:
    """Return the `notes` as printable lines of limited width, each with its note's indent."""
    lines = []
    for note in map(printable, notes):
        indent = " " * (len(note) - len(note.lstrip()))
        parts = textwrap.wrap(note, _LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)
        lines += parts or [""]
    return lines


def identifier(text: str) -> str:
    """Return a name that resembles `text`, and that C allows."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


class Names:
    """Names that all differ. One that is taken or `reserved` gains an underscore."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = {"", *reserved}

    def unused(self, name: str) -> str:
        """Return a free and printable form of `name`, which is then taken."""
        label = unused(printable(name), self._taken)
        self._taken.add(label)
        return label


class Labels(Names):
    """The names of the results, for a format in which each is a variable of its own.

    Attributes:
        outputs: By quantity, each output's name: "mass" for the mean, and "mass_std" and so on.
        extrapolated: The name of the flag for points beyond the data.
    """

    def __init__(
        self, names: Sequence[str], quantities: Sequence[str], reserved: Iterable[str] = ()
    ) -> None:
        super().__init__(reserved)
        self.outputs: dict[str, list[str]] = {}
        for quantity in quantities:
            ending = "" if quantity == "mean" else f"_{quantity}"
            self.outputs[quantity] = [self.unused(name + ending) for name in names]
        self.extrapolated = self.unused("extrapolated")
