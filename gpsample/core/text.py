"""Turning bytes into text, for every file that a user or a simulator has written."""

import re
from typing import NamedTuple


class Decoded(NamedTuple):
    """Some text, and the name of the encoding in which it was read."""

    text: str
    encoding: str


def decode(data: bytes, encoding: str | None = None) -> Decoded:
    """Return the text of `data`, with plain line ends and no byte-order marks.

    Without an `encoding` it is UTF-16 if it has that byte-order mark, or else UTF-8 if it is valid
    as such, or else a Western code page.

    Raises:
        UnicodeError: The data are not in the encoding that was given, or that they are marked with.
        LookupError: The `encoding` is unknown.
    """
    import ftfy  # slow to import

    text, encoding = (data.decode(encoding), encoding) if encoding else ftfy.guess_bytes(data)
    text = text.replace("\ufeff", "")  # files that were joined have a mark each
    return Decoded(re.sub("\r*\n|\r", "\n", text), encoding)


def last_line_of(output: bytes) -> str:
    """Return the last line of a program's `output` that is not blank, or "" if it has none."""
    try:
        lines = decode(output).text.strip().splitlines()
    except UnicodeError:  # UTF-16 that was cut off within a character
        return ""
    return lines[-1].strip() if lines else ""
