"""What the formats share: their templates, and users' text made harmless."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from importlib import resources
from typing import Any

import jinja2

from gpsample.core.names import unused


def rendered(template: str, **values: Any) -> str:
    """A template of this package, filled in. Only XML is escaped here."""
    source = (resources.files("gpsample.io.export.formats") / template).read_text("utf-8")
    settings: dict[str, Any] = {"trim_blocks": True, "keep_trailing_newline": True}
    settings |= {"autoescape": ".xml" in template, "undefined": jinja2.StrictUndefined}
    return jinja2.Template(source, **settings).render(**values)


def printable(text: str) -> str:
    """`text` with a space for each character that could end a line, or hide part of one."""
    return "".join(c if c.isprintable() else " " for c in text)


def wrapped(notes: Iterable[str]) -> list[str]:
    """The `notes` as printable lines of limited width, each with its own indent."""
    lines = []
    for note in map(printable, notes):
        indent = " " * (len(note) - len(note.lstrip()))
        lines += textwrap.wrap(note, 96, subsequent_indent=indent, break_on_hyphens=False) or [""]
    return lines


def identifier(text: str) -> str:
    """A name for C that is like `text`."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


class Names:
    """Names that all differ. One that is taken or `reserved` gains an underscore."""

    def __init__(self, reserved: Iterable[str] = ()) -> None:
        self._taken = {"", *reserved}

    def unused(self, name: str) -> str:
        """`name` in printable form, which is then taken."""
        label = unused(printable(name), self._taken)
        self._taken.add(label)
        return label


class Labels(Names):
    """The names of the results, for a format in which each is a variable of its own.

    Attributes:
        outputs: By quantity, each output's name: "mass" for the mean, and "mass_std" and so on.
    """

    def __init__(
        self, names: Sequence[str], quantities: Sequence[str], reserved: Iterable[str] = ()
    ) -> None:
        super().__init__(reserved)
        endings = {quantity: f"_{quantity}" * (quantity != "mean") for quantity in quantities}
        self.outputs = {
            k: [self.unused(name + end) for name in names] for k, end in endings.items()
        }
        self.extrapolated = self.unused("extrapolated")
