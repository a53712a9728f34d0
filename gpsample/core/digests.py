"""Short hashes of values, code and files, which stay the same as long as their meaning does.

Where one thing can be written in several ways, such as a script with and without its comments, its
digest has a hash for each way, with spaces between. Two digests agree if they share a hash.
Studies store these digests, so a change to how one is computed makes their simulators look changed.
"""

import ast
import contextlib
import dis
import hashlib
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath
from types import CodeType
from typing import Any

State = dict[str, str]
"""A digest of each thing that a simulator depends on, by a name such as "settings.load"."""

UNKNOWN = "?"
"""The digest of what cannot be compared. It agrees with any other."""

PROGRAM = "the program "  # begins the name of a script or an executable in a `State`
_PROGRAM_SUFFIXES = {"", ".exe", ".py", ".sh", ".bat", ".ps1", ".m", ".jl", ".r", ".pl", ".tcl"}
_MOST_HASHED = 10**8  # bytes of a file


def digest(data: Any) -> str:
    """Return a short hash of some bytes, or of a value as Python writes it."""
    content = data if isinstance(data, bytes) else repr(data).encode()
    return hashlib.sha256(content).hexdigest()[:12]


def of_any(*ways: Any) -> str:
    """Return the digest of something that can be written in each of these `ways`."""
    return " ".join(dict.fromkeys(map(digest, ways)))


def agree(one: str, other: str) -> bool:
    """Return whether two digests may be of the same thing."""
    return UNKNOWN in (one, other) or not set(one.split()).isdisjoint(other.split())


def of_command(words: Sequence[str]) -> str:
    """Return the digest of a command line, wherever its files are and whichever Python runs it."""
    return digest(["python" if is_python(word) else short_name(word) for word in words])


def is_python(word: str) -> bool:
    """Return whether `word` names a Python interpreter."""
    return bool(re.fullmatch(r"python[\d.]*(?:\.exe)?", PurePath(word).name))


def short_name(word: str) -> str:
    """Return the last part of `word` if it is an absolute path, and otherwise all of it."""
    return PurePath(word).name if PurePath(word).is_absolute() else word


def name_of_file(word: str) -> str:
    """Return the name in a `State` of the file that is given as `word`."""
    is_program = PurePath(word).suffix.lower() in _PROGRAM_SUFFIXES
    kind = PROGRAM if is_program else "the file "
    return kind + short_name(word)


def of_file(word: str, folder: Path) -> State:
    """Return the digest of the file that `word` names in `folder`, if it names one.

    For a Python script, the modules beside it that it imports have their digests too.
    """
    state = State()
    waiting = [] if is_python(word) else [(word, folder / word)]
    while waiting:
        word, file = waiting.pop()
        name = name_of_file(word)
        if name in state or not os.path.isfile(file):  # noqa: PTH113 (a Path raises on a long word)
            continue
        try:
            content = start_of(file)
        except OSError:
            continue
        state[name] = digest(content)
        if file.suffix == ".py":
            with contextlib.suppress(SyntaxError, ValueError, RecursionError):
                tree = _without_docstrings(ast.parse(content))
                state[name] = of_any(content, ast.unparse(tree))
                waiting += [(module, file.parent / module) for module in _imported_files(tree)]
    return state


def start_of(file: Path) -> bytes:
    """Return all of a `file`, or as much of a huge one as is worth comparing."""
    with file.open("rb") as stream:
        return stream.read(min(file.stat().st_size, _MOST_HASHED))


def of_code(code: CodeType) -> str:
    """Return the digest of a function's `code`, which holds within one version of Python."""
    return of_any(_as_compiled(code), _without_layout(code))


def instructions_in(code: CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of `code`, and of the functions and comprehensions within it."""
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from instructions_in(constant)


def _as_compiled(code: CodeType) -> list[Any]:
    """Return `code` just as it was compiled. The files of release 0.3.0 have only this form."""
    constants = [
        _as_compiled(constant) if isinstance(constant, CodeType) else _in_order(constant)
        for constant in code.co_consts
    ]
    return [code.co_code, constants, code.co_names]


def _without_layout(code: CodeType) -> list[Any]:
    """Return what `code` does, less what a docstring, line breaks or a notebook's cells change."""
    idle = ("NOP", "EXTENDED_ARG", "PUSH_NULL")
    steps = [step for step in dis.get_instructions(code) if step.opname not in idle]
    description: list[Any] = [code.co_varnames[: code.co_argcount]]
    for step in steps:
        if step.opcode in dis.hasjrel:  # a jump, whose target is counted in steps and not in bytes
            argument = sum(other.offset < step.argval for other in steps)
        elif isinstance(step.argval, CodeType):
            argument = _without_layout(step.argval)
        elif step.opname == "KW_NAMES":  # whose value Python 3.11 does not look up
            argument = code.co_consts[step.arg or 0]
        else:
            argument = _in_order(step.argval)
        description.append((step.opname.replace("LOAD_METHOD", "LOAD_ATTR"), argument))
    return description


def _in_order(constant: Any) -> Any:
    """Return `constant`, sorted if it is a set, whose order differs from process to process."""
    return sorted(constant, key=repr) if isinstance(constant, frozenset) else constant


def _without_docstrings(tree: ast.Module) -> ast.Module:
    for node in ast.walk(tree):
        if not isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            continue
        if ast.get_docstring(node) is not None:
            node.body = node.body[1:]
    return tree


def _imported_files(tree: ast.Module) -> Iterator[str]:
    """Yield the relative path that each imported module would have, if it lay beside the script."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (f"{alias.name.replace('.', '/')}.py" for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module:
            yield f"{node.module.replace('.', '/')}.py"
