"""Running a program once in a folder. Workers import this, so it must not import torch."""

import contextlib
import itertools
import os
import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

from gpsample.core.errors import ExecutorError, SimulatorError
from gpsample.core.scrubbing import scrubbed
from gpsample.study.running.jobs import GRACE, Stop, Stopped
from gpsample.study.running.printed import last_line
from gpsample.study.running.processes import ProcessTree

_LONGEST_QUOTE = 300  # characters of a program's output in an error
_ASKED_TO_END = (-1, -2, -15, 129, 130, 143)  # by SIGHUP, SIGINT or SIGTERM, itself or in a shell
# The seconds between two looks at a program, which grow with the time that it has run.
_SHORTEST_PAUSE = 0.001
_LONGEST_PAUSE = 0.02


def prepare_folder(folder: Path, files: Mapping[str, str]) -> Path:
    """Write the `files` to a new folder and return it: `folder`, with a suffix if that exists."""
    try:
        folder = _new_folder(folder)
        for name, text in files.items():
            file = folder / name
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(text.encode(errors="surrogateescape"))
    except OSError as error:
        raise ExecutorError(f"Cannot write an evaluation's folder: {error}.") from None
    return folder


def execute(line: list[str], folder: Path, timeout: float | None, stop: Stop) -> None:
    """Run the command `line` in `folder`. Unless it succeeds, all that it started is ended.

    A failure raises a `SimulatorError`, and `stop` raises `Stopped`.
    """
    tree = ProcessTree()
    process = None
    try:
        with (folder / "stdout.txt").open("wb") as out, (folder / "stderr.txt").open("wb") as err:
            process = subprocess.Popen(
                line,
                cwd=folder,
                env=os.environ | tree.environment,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        tree.add(process.pid)
        status = _wait_for(process, timeout, stop)
    finally:
        if process is not None and process.poll() != 0:
            tree.end()
            process.wait()
        tree.release()
    if status:
        raise SimulatorError(f"exit status {status}" if status > 0 else f"signal {-status}")


def ended_badly(error: str) -> bool:
    """Return whether a run's `error` is of the program itself, and not of reading what it wrote."""
    return error.startswith(("exit status", "signal", "timeout"))


def last_words(folder: Path, fault: str) -> str:
    """Return the program's last line of error, or if it has none and failed, of its output."""
    words = last_line(folder / "stderr.txt")
    if not words and ended_badly(fault):
        return last_line(folder / "stdout.txt")
    return words


def safe_quote(text: str, line: list[str]) -> str:
    """Return the start of `text`, with nothing in it of the command `line`."""
    # Far more is scrubbed than is kept, so that the cut leaves no half of a secret.
    return scrubbed(text[: 20 * _LONGEST_QUOTE], line)[:_LONGEST_QUOTE]


def _new_folder(folder: Path) -> Path:
    folder.parent.mkdir(parents=True, exist_ok=True)
    for attempt in itertools.count(1):
        candidate = folder if attempt == 1 else folder.with_name(f"{folder.name}-{attempt}")
        with contextlib.suppress(FileExistsError):
            candidate.mkdir()
            break
    return candidate


def _wait_for(process: "subprocess.Popen[bytes]", timeout: float | None, stop: Stop) -> int:
    """The exit status of the `process`, once it has one."""
    waited = 0.0  # counted, and not read off a clock, so that a suspended job loses no time
    while process.poll() is None:
        if stop.is_set():
            raise Stopped
        if timeout is not None and waited >= timeout:
            raise SimulatorError(f"timeout after {timeout:g} s")
        pause = min(_LONGEST_PAUSE, _SHORTEST_PAUSE + waited / 10)
        time.sleep(pause)
        waited += pause
    if process.returncode in _ASKED_TO_END:
        time.sleep(GRACE)
        if stop.is_set():
            raise Stopped
    return process.returncode
