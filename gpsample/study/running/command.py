"""An external program as a simulator. Workers import this, so it must not import torch."""

import contextlib
import itertools
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from gpsample.core import digests, options
from gpsample.core.errors import ExecutorError, InputError, SimulatorError
from gpsample.core.scrubbing import scrubbed
from gpsample.study.running import placeholders
from gpsample.study.running.jobs import GRACE, Stop, Stopped
from gpsample.study.running.placeholders import filled
from gpsample.study.running.printed import Printed, last_line, last_result
from gpsample.study.running.processes import ProcessTree
from gpsample.study.running.tabulated import Tabulated

_LONGEST_QUOTE = 300  # characters of a program's output in an error
_ASKED_TO_END = (-1, -2, -15, 129, 130, 143)  # by SIGHUP, SIGINT or SIGTERM, itself or in a shell
_SHELL_WORD = r"""[^\s;&|<>()'"]+"""
PathLike = str | os.PathLike[str]


class Placeholder(NamedTuple):
    """The place for the input of this `name` in this format, and in words `where` it stands."""

    name: str
    form: str
    where: str

    def __str__(self) -> str:
        return f"{{{self.name}:{self.form}}} in {self.where}"


class Command:
    """Runs a program once for each point, in a folder of its own that keeps its logs.

    Args:
        arguments: The program and its arguments, never given to a shell. "{name}" or "{name:.3e}"
            stands for an input, and "{directory}" for `directory`. An argument that names a file in
            `directory` gets its full path.
        templates: Files to write into each folder with the inputs filled in, as name → source. A
            list keeps each source's name, less any ".template".
        outputs: Name → a regular expression whose last match in the output holds the number, or
            `{"file": ..., "pattern": ..., "decimal": ...}`. "{number}" matches one, whole. A
            curve is `{"file": ..., "column": ..., "axis": ..., "imaginary": ...}`, with any
            options of the table's reader. By default the last line of the output is a number or a
            JSON object.
        timeout: Seconds after which the program, and all that it started, is ended.
        directory: What relative paths start from; by default the current one.
        folder: Where the evaluations' folders go; by default beside the study, or else temporary.
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        templates: Mapping[str, PathLike] | Iterable[PathLike] = (),
        outputs: Mapping[str, str | Mapping[str, Any]] | None = None,
        timeout: float | None = None,
        directory: PathLike = ".",
        folder: PathLike | None = None,
    ) -> None:
        if isinstance(arguments, str) or not arguments:
            raise InputError(f'A command is a list such as ["sim", "{{x}}"], not {arguments!r}.')
        self.arguments, self.directory = [*map(str, arguments)], Path(directory).resolve()
        if not isinstance(templates, Mapping):
            listed = [templates] if isinstance(templates, str | os.PathLike) else templates
            templates = {Path(path).name.removesuffix(".template"): path for path in listed}
        self.templates = {_inside(name): self._text(path) for name, path in templates.items()}
        self._printed = [_output(name, source) for name, source in (outputs or {}).items()]
        self.outputs = {p.name: (_inside(p.file), *p.identity[1:]) for p in self._printed}
        self.timeout = None if timeout is None else options.real(timeout, "timeout", least=1e-3)
        self.folder = None if folder is None else self.directory / folder

    def check(self, names: Sequence[str], varied: Iterable[str] = ()) -> None:
        """Refuse a mistake that would spoil every run with these inputs, some of them `varied`."""
        for where, text in self._texts():
            placeholders.check_names(text, [*names, "directory"], where, where == "the command")
        program = self._resolved(self.arguments[0], True)
        if "{" not in program and not shutil.which(program):
            raise InputError(f"The program {program!r} was not found, or is not executable.")
        placed = {place.name for place in self.placeholders(names)}
        lost = [name for name in varied if name not in placed]
        if lost and not self._reads_inputs_file():
            raise InputError(
                f"The input {lost[0]!r} does not reach the program; write {{{lost[0]}}} in the "
                "command or in a template, or if the program reads inputs.json, name that there."
            )

    def expect_units(self, units: Mapping[str, str]) -> None:
        """Have a curve refused if its file states other `units` than these, by output."""
        self._printed = [
            output.in_units(units) if isinstance(output, Tabulated) else output
            for output in self._printed
        ]

    def placeholders(self, names: Sequence[str]) -> list[Placeholder]:
        """The places for these inputs in the arguments and the templates."""
        pattern = placeholders.places(names)
        found = [
            Placeholder(name, form, where)
            for where, text in self._texts()
            for name, form in pattern.findall(text)
        ]
        return [*dict.fromkeys(found)]

    def identity(self) -> dict[str, str]:
        """What must stay the same for results to be comparable. It does not show the command."""
        found = {"command": digests.of_command(self.arguments), "outputs": json.dumps(self.outputs)}
        for name, text in self.templates.items():
            found[f"template {name}"] = digests.digest(text.encode(errors="surrogateescape"))
        return found

    def scripts(self) -> digests.State:
        """A digest of each file that the command names, such as its script, and of each folder."""
        found = digests.State()
        for word in self._named_paths():
            found |= digests.of_file(word, self.directory)
            if os.path.isabs(word) and os.path.isdir(word):  # noqa: PTH112, PTH117
                inside = Path(word).is_relative_to(self.directory)
                place = os.path.relpath(word, self.directory) if inside else word
                found[f"the folder {Path(word).name}"] = digests.of_any(word, place)
        return found

    def run(self, point: Mapping[str, Any], folder: Path, stop: Stop | None = None) -> Any:
        """The result at `point`, from `folder` or, if that was used, from one with a suffix."""
        values = {"directory": self.directory, **point}
        files = {name: filled(text, values) for name, text in self.templates.items()}
        try:
            folder = _fresh(folder)
            for name, text in ({"inputs.json": json.dumps(point)} | files).items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(text.encode(errors="surrogateescape"))
        except OSError as error:
            raise ExecutorError(f"Cannot write an evaluation's folder: {error}.") from None
        line = [filled(self._resolved(w, i == 0), values) for i, w in enumerate(self.arguments)]
        try:
            if status := _execute(line, folder, self.timeout, stop or threading.Event()):
                raise SimulatorError(f"exit status {status}" if status > 0 else f"signal {-status}")
            return self._results(folder)
        except SimulatorError as error:
            fault = str(error)
        # The line may have a secret, and a program that fails is apt to echo it.
        if not (self.outputs or ended_badly(fault)):  # it quotes the last line of output
            fault = _quoted(fault, line)
        if said := _quoted(_last_words(folder, fault), line):
            fault = f"{fault}: {said}"
        raise SimulatorError(f"{fault} (see {folder})")

    def reread(self, folder: Path, names: Sequence[str]) -> tuple[dict[str, Any], str]:
        """Those of these outputs that an earlier run's `folder` holds, and why it lacks any."""
        found, fault = {}, ""
        for output in (own for own in self._printed if own.name in names):
            try:
                found[output.name] = output.read(folder)
            except SimulatorError as error:
                fault = f"{error} (see {folder})"
        return found, fault

    def __repr__(self) -> str:
        return f"Command({self.arguments})"

    def _texts(self) -> list[tuple[str, str]]:
        """Each argument and template, after the words for where it is."""
        texts = [("the command", word) for word in self.arguments]
        return texts + [(f"the template {name}", text) for name, text in self.templates.items()]

    def _named_paths(self) -> list[str]:
        """The words that may name a file or a folder, as in `--mesh=a.msh` or `sh -c "..."`."""
        inner = [part for word in self.arguments for part in re.findall(_SHELL_WORD, word)]
        words = [*dict.fromkeys([*self.arguments, *inner])]
        words = [word.replace("{directory}", str(self.directory)) for word in words]
        words = [re.sub(r"^--?[\w-]+=", "", word) for word in words]
        return [word for word in words if word not in self.templates]

    def _reads_inputs_file(self) -> bool:
        """Whether the command, a template or a file that the command names mentions inputs.json."""
        if any("inputs.json" in text for _, text in self._texts()):
            return True
        program = shutil.which(self.arguments[0]) or ""
        for word in [program, *self._named_paths()]:
            with contextlib.suppress(OSError, ValueError):
                file = self.directory / word
                if file.is_file() and b"inputs.json" in digests.start_of(file):
                    return True
        return False

    def _text(self, path: PathLike) -> str:
        try:
            return (self.directory / path).read_bytes().decode(errors="surrogateescape")
        except OSError as error:
            raise InputError(f"Cannot read the template {path}: {error.strerror}.") from None

    def _resolved(self, word: str, is_program: bool) -> str:
        if word not in self.templates and os.path.isfile(self.directory / word):  # noqa: PTH113
            return str(self.directory / word)
        missing = is_program and word == "python" and not shutil.which(word)
        return sys.executable if missing else word

    def _results(self, folder: Path) -> Any:
        if not self.outputs:
            return last_result(folder / "stdout.txt")
        return {output.name: output.read(folder) for output in self._printed}


def _output(name: str, source: Any) -> Printed | Tabulated:
    is_curve = isinstance(source, Mapping) and "column" in source
    return Tabulated.of(name, source) if is_curve else Printed.of(name, source)


def ended_badly(error: str) -> bool:
    """Whether a run's `error` is of the program itself, and not of reading what it wrote."""
    return error.startswith(("exit status", "signal", "timeout"))


def _last_words(folder: Path, fault: str) -> str:
    """The program's last line of error, or if it has none and failed, of its output."""
    said = last_line(folder / "stderr.txt")
    return last_line(folder / "stdout.txt") if not said and ended_badly(fault) else said


def _quoted(text: str, line: list[str]) -> str:
    """The start of `text`, with nothing in it of the command `line`."""
    return scrubbed(text[: 20 * _LONGEST_QUOTE], line)[:_LONGEST_QUOTE]


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{name!r} must be a path within an evaluation's own folder.")
    return name


def _fresh(folder: Path) -> Path:
    folder.parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        own = folder.with_name(f"{folder.name}-{attempt}") if attempt > 1 else folder
        with contextlib.suppress(FileExistsError):
            own.mkdir()
            break
    return own


def _execute(line: list[str], folder: Path, timeout: float | None, stop: Stop) -> int:
    """The exit status of `line`. Unless that is 0, all that it started is ended."""
    tree, process = ProcessTree(), None
    try:
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err}
            environment, streams["start_new_session"] = os.environ | tree.environment, True
            process = subprocess.Popen(line, cwd=folder, env=environment, **streams)
        tree.add(process.pid)
        return _status(process, timeout, stop)
    finally:
        if process is not None and process.poll() != 0:
            tree.end()
            process.wait()
        tree.release()


def _status(process: "subprocess.Popen[bytes]", timeout: float | None, stop: Stop) -> int:
    waited = 0.0  # counted, and not read off a clock, so that a suspended job loses no time
    while process.poll() is None:
        if stop.is_set():
            raise Stopped
        if timeout is not None and waited >= timeout:
            raise SimulatorError(f"timeout after {timeout:g} s")
        time.sleep(pause := min(0.02, 0.001 + waited / 10))
        waited += pause
    if process.returncode in _ASKED_TO_END:
        time.sleep(GRACE)
        if stop.is_set():
            raise Stopped
    return process.returncode
