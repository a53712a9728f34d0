"""An external program as a simulator. Workers import this, so it must not import torch."""

import contextlib
import hashlib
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
from typing import Any

from gpsample.core import options
from gpsample.core.errors import ExecutorError, InputError, SimulatorError, unknown
from gpsample.running.jobs import GRACE, Stop, Stopped
from gpsample.running.processes import ProcessTree

_PLACE = re.compile(r"\{(\w+)(?::([\w.<>=+\- #]*))?\}")
_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?|(?i:nan|inf))"
_TAIL = 2**20  # bytes of output that are searched for the last line
_ASKED_TO_END = (-1, -2, -15, 129, 130, 143)  # by SIGHUP, SIGINT or SIGTERM, itself or in a shell
PathLike = str | os.PathLike[str]


class Command:
    """Runs a program once for each point, in a folder of its own that keeps its logs.

    Args:
        arguments: The program and its arguments, never given to a shell. "{name}" or "{name:.3e}"
            stands for an input, and "{directory}" for `directory`. An argument that names a file in
            `directory` gets its full path.
        templates: Files to write into each folder with the inputs filled in, as name → source. A
            list keeps each source's name, less any ".template".
        outputs: Name → a regular expression whose last match in the output holds the number, or
            `{"file": ..., "pattern": ...}`. "{number}" matches one. By default the last line of the
            output is a number or a JSON object.
        timeout: Seconds after which the program, and all that it started, is ended.
        directory: What relative paths start from; by default the current one.
        folder: Where the evaluations' folders go; by default beside the study, or else temporary.
    """

    def __init__(
        self,
        arguments: Sequence[PathLike],
        *,
        templates: Mapping[str, PathLike] | Iterable[PathLike] = (),
        outputs: Mapping[str, str | Mapping[str, str]] | None = None,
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
        self.outputs = {name: _source(name, source) for name, source in (outputs or {}).items()}
        self.timeout = None if timeout is None else options.real(timeout, "timeout", least=1e-3)
        self.folder = None if folder is None else self.directory / folder

    def check(self, names: Sequence[str]) -> None:
        """Raise an error for a mistake that would fail every run with these inputs."""
        for name, _ in _PLACE.findall(" ".join(self.arguments)):
            if name not in (*names, "directory"):
                raise unknown("input in the command", name, names)
        program = self._resolved(self.arguments[0], True)
        if "{" not in program and not shutil.which(program):
            raise InputError(f"The program {program!r} was not found, or is not executable.")

    def identity(self) -> dict[str, str]:
        """What must stay the same for results to be comparable."""
        encoded = ((k, v.encode(errors="surrogateescape")) for k, v in self.templates.items())
        texts = {f"template {name}": _digest(text) for name, text in encoded}
        return {"command": json.dumps(self.arguments), "outputs": json.dumps(self.outputs), **texts}

    def run(self, point: Mapping[str, Any], folder: Path, stop: Stop | None = None) -> Any:
        """The result at `point`, from `folder` or, if that was used, from one with a suffix."""
        values = {"directory": self.directory, **point}
        files = {name: _filled(text, values) for name, text in self.templates.items()}
        try:
            folder = _fresh(folder)
            for name, text in ({"inputs.json": json.dumps(point)} | files).items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                (folder / name).write_bytes(text.encode(errors="surrogateescape"))
        except OSError as error:
            raise ExecutorError(f"Cannot write an evaluation's folder: {error}.") from None
        line = [_filled(self._resolved(w, i == 0), values) for i, w in enumerate(self.arguments)]
        try:
            if status := _execute(line, folder, self.timeout, stop or threading.Event()):
                said = _last_line(folder / "stderr.txt")[:300]
                ending = f"exit status {status}" if status > 0 else f"signal {-status}"
                raise SimulatorError(f"{ending}: {said}" if said else ending)
            return self._results(folder)
        except SimulatorError as error:
            raise SimulatorError(f"{error} (see {folder})") from None

    def __repr__(self) -> str:
        return f"Command({self.arguments})"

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
            line = _last_line(folder / "stdout.txt")
            with contextlib.suppress(ValueError):
                return json.loads(line) if line.startswith("{") else _number(line)
            raise SimulatorError(f"the last line is not a number or a JSON object: {line[:80]!r}")
        results = {}
        for name, (file, pattern) in self.outputs.items():
            try:
                *_, match = re.finditer(pattern, (folder / file).read_text(errors="replace"), re.M)
                results[name] = _number(match[1 if match.re.groups else 0])
            except (OSError, ValueError, TypeError):
                raise SimulatorError(f"{file} holds no number for {name!r}") from None
        return results


def _source(name: str, source: str | Mapping[str, str]) -> tuple[str, str]:
    given = {"pattern": source} if isinstance(source, str) else source
    for key in given:
        if key not in ("file", "pattern"):
            raise unknown(f"key of the output {name}", key, ["file", "pattern"])
    pattern = given.get("pattern", "{number}").replace("{number}", f"({_NUMBER})")
    try:
        re.compile(pattern)
    except re.error as error:
        raise InputError(f"The pattern of the output {name!r} is not valid: {error}.") from None
    return _inside(given.get("file", "stdout.txt")), pattern


def _inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{name!r} must be a path within an evaluation's own folder.")
    return name


def _filled(text: str, values: Mapping[str, Any]) -> str:
    """`text` with the inputs filled in. Other braces stay, as many input formats use them."""
    return _PLACE.sub(lambda m: format(values[m[1]], m[2] or "") if m[1] in values else m[0], text)


def _number(text: str) -> float:
    return float(text.lower().replace("d", "e"))


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _fresh(folder: Path) -> Path:
    folder.parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        own = folder.with_name(f"{folder.name}-{attempt}") if attempt > 1 else folder
        with contextlib.suppress(FileExistsError):
            own.mkdir()
            break
    return own


def _last_line(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL))
        return (file.read().decode(errors="replace").strip().splitlines() or [""])[-1].strip()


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
