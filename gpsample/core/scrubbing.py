"""Taking absolute paths, command lines and secrets out of text that others may get to see."""

import contextlib
import os
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

HIDDEN = "…"
_SHORTEST_SECRET = 8  # characters; a shorter value is hidden only if its name gives it away
_SECRET_WORD = r"(?i:token|secret|passw(?:or)?d|credential|(?:api|access)[-_]?key)s?"
_SECRET_NAME = rf"[\w-]{{0,40}}{_SECRET_WORD}"
# As in "Authorization: Bearer …", user:… or a URL's ?key=…
_VALUE_WITHIN = rf"(?:[:=] ?|(?i:bearer|basic|token) )([^\s:=&@/]{{{_SHORTEST_SECRET},}})"
_BETWEEN_WORDS = r"""['",\s]+"""  # as a shell or a Python list shows a command
_PLACEHOLDER = re.compile(r"\{[^{}]+\}")  # in a command as it is declared
_FILLED_IN = r"""[^\s'",]{1,200}"""

# An absolute path is a root, some folders, and a last part.
_PART = r"""[^\s/\\'"`:;,()<>|]+"""
_ROOT = r"(?:file://)?(?:~?/|[A-Za-z]:[/\\]+|\\{2,})"
_FOLDERS = rf"(?:{_PART}(?: {_PART})?[/\\]+)"
_PATH = re.compile(rf"(?<![\w./\\)\]}}>*^-]){_ROOT}{_FOLDERS}+({_PART})?")
_QUOTED_PATH = re.compile(rf"""(['"]){_ROOT}[^'"\n]*[/\\]([^'"\n/\\]+)[/\\]*\1""")
# How an error points at the folder of its evaluation.
_EVALUATION = re.compile(rf"\(see {_ROOT}.*?([^/\\]+)[/\\](\d+(?:-\d+)?)\)$")

_REPLACEMENTS = [
    # What `subprocess` says of a program.
    (r"(?s)Command '.*' (?=returned non-zero|timed out after|died with)", "The program "),
    (r"""\[(?:['"][^'"\n]*['"], )+['"]--?[A-Za-z][^\]\n]*\]?""", "[the command]"),
    (rf"""(--{_SECRET_NAME}{_BETWEEN_WORDS}|\b{_SECRET_NAME}=['"]?)[^\s'"&]+""", rf"\1{HIDDEN}"),
    (rf"""(\b{_SECRET_NAME}['"]?: ['"]?|\bBearer )[^\s'"]{{8,}}""", rf"\1{HIDDEN}"),
    (r"(?<=://)[^\s/@]+@", ""),  # a URL's user and password
]


def scrubbed(text: str, command: Sequence[str] = ()) -> str:
    """Return `text` with absolute paths cut to their last part, and no command line or secret.

    Args:
        command: The words of the command that the text is about, whose program may have echoed
            them. Without it, only what looks like a command or a secret can be found.
    """
    if not text:
        return text
    text = _EVALUATION.sub(r"(see \1/\2)", text)
    text = _without_command(text, command)
    secrets = [*_secrets_in_environment(), *_secrets_in_command(command)]
    for secret in sorted(secrets, key=len, reverse=True):
        text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", HIDDEN, text)
    for pattern, replacement in _REPLACEMENTS:
        text = re.sub(pattern, replacement, text)
    return _without_folders(text, command)


def _without_folders(text: str, command: Sequence[str]) -> str:
    """Return `text` with each absolute path cut to its last part."""
    # A known folder is found even if it has spaces, or follows a flag as in -I/home/me.
    for folder in sorted(_known_folders(command), key=len, reverse=True):
        text = re.sub(rf"(?<![/.]){re.escape(folder)}[/\\]", "/folder/", text)
    text = re.sub(rf"(?<=\s-[A-Za-z])/(?={_PART}/)", " /", text)
    text = _QUOTED_PATH.sub(r"\1\2\1", text)
    return _PATH.sub(lambda path: path[1] or HIDDEN, text)


def _without_command(text: str, command: Sequence[str]) -> str:
    """Return `text` less any echo of the `command`, or of an end of it with two words or more."""
    for start in range(len(command) - 1):
        pieces = [_PLACEHOLDER.split(word) for word in command[start:]]
        literals = [piece for word in pieces for piece in word if piece]
        if all(piece in text for piece in literals) and not all(map(_is_number, literals)):
            words = [_FILLED_IN.join(map(re.escape, word)) for word in pieces]
            text = re.sub(_BETWEEN_WORDS.join(words), "the command", text)
    return text


def _secrets_in_environment() -> Iterator[str]:
    """Yield the values of the environment's variables that are named as secrets are."""
    for name, value in os.environ.items():
        if len(value) >= _SHORTEST_SECRET and re.search(f"{_SECRET_WORD}$", name):
            yield value


def _secrets_in_command(command: Sequence[str]) -> Iterator[str]:
    """Yield the values in the `command` that may be secrets, by their name or by their length."""
    for before, word in pairwise(command):
        name, value = _setting_in(word, before)
        is_plain = value.startswith("-") or _is_number(value) or _is_file_name(value)
        is_long = len(value) >= _SHORTEST_SECRET and not is_plain
        if value and (is_long or re.fullmatch(_SECRET_NAME, name)):
            yield value
        for part in re.findall(_VALUE_WITHIN, word):
            if not (_is_number(part) or _is_file_name(part)):
                yield part


def _setting_in(word: str, before: str) -> tuple[str, str]:
    """Return the name and the value that a `word` sets, as name=value or after a flag."""
    name, equals, value = word.partition("=")
    if equals and re.fullmatch(r"[\w.-]+", name):
        return name, value
    flag = before if before.startswith("-") else ""
    return flag, word


def _known_folders(command: Sequence[str]) -> set[str]:
    """Return the command's folders, the home and the current one, unless they are near the root."""
    folders = [Path(word).parent for word in command if Path(word).is_absolute()]
    with contextlib.suppress(OSError, RuntimeError):  # there may be no home, or no current folder
        folders += [Path.home(), Path.cwd()]
    return {str(folder) for folder in folders if len(folder.parts) > 2}


def _is_number(word: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[\d.]+(?:[eE][-+]?\d+)?", word))


def _is_file_name(word: str) -> bool:
    return Path(word).is_absolute() or bool(re.fullmatch(r"[\w./\\ -]+\.[A-Za-z]\w{0,4}", word))
