"""An external program as a simulator. Workers import this, so it must not import torch."""

import contextlib
import json
import os
import re
import shutil
import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpsample.core import digests, options
from gpsample.core.errors import InputError, SimulatorError
from gpsample.study.running import placeholders
from gpsample.study.running.execution import (
    ended_badly,
    execute,
    last_words,
    prepare_folder,
    safe_quote,
)
from gpsample.study.running.jobs import Stop
from gpsample.study.running.placeholders import Placeholder, filled
from gpsample.study.running.printed import Printed, last_result
from gpsample.study.running.tabulated import Tabulated

_SHELL_WORD = r"""[^\s;&|<>()'"]+"""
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
            `{"file": ..., "pattern": ..., "decimal": ...}`. "{number}" matches one, whole. A
            curve is `{"file": ..., "column": ..., "axis": ..., "imaginary": ...}`, with any
            options of the table's reader. By default the last line of the output is a number or a
            JSON object.
        timeout: Seconds after which the program, and all that it started, is ended.
        directory: What relative paths start from; by default the current one.
        folder: Where the evaluations' folders go; by default beside the study, or else temporary.

    Example:
        >>> script = "print('drag =', ({angle} - 3) ** 2)"
        >>> program = gs.Command(["python", "-c", script], outputs={"drag": "drag = {number}"})
        >>> study = gs.run(program, {"angle": (0, 10)}, "min", budget=3)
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
        self.arguments = [str(word) for word in arguments]
        self.directory = Path(directory).resolve()
        self.templates = {
            _require_inside(name): self._read_template(path)
            for name, path in _by_name(templates).items()
        }
        self._printed = [_output(name, source) for name, source in (outputs or {}).items()]
        self.outputs = {
            output.name: (_require_inside(output.file), *output.identity[1:])
            for output in self._printed
        }
        self.timeout = None if timeout is None else options.real(timeout, "timeout", least=1e-3)
        self.folder = None if folder is None else self.directory / folder

    def check(self, names: Sequence[str], varied: Iterable[str] = ()) -> None:
        """Refuse a mistake that would spoil every run with these inputs, some of them `varied`."""
        for where, text in self._texts():
            is_argument = where == "the command"
            placeholders.check_names(text, [*names, "directory"], where, strict=is_argument)
        program = self._resolved(self.arguments[0], is_program=True)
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
        """Return the places for these inputs in the arguments and the templates."""
        pattern = placeholders.places(names)
        places = [
            Placeholder(name, form, where)
            for where, text in self._texts()
            for name, form in pattern.findall(text)
        ]
        return list(dict.fromkeys(places))

    def identity(self) -> dict[str, str]:
        """Return what must stay the same for results to be comparable. It hides the command."""
        parts = {"command": digests.of_command(self.arguments), "outputs": json.dumps(self.outputs)}
        for name, text in self.templates.items():
            parts[f"template {name}"] = digests.digest(text.encode(errors="surrogateescape"))
        return parts

    def scripts(self) -> digests.State:
        """Return a digest of each file and folder that the command names, such as its script."""
        state = digests.State()
        for word in self._named_paths():
            state |= digests.of_file(word, self.directory)
            if os.path.isabs(word) and os.path.isdir(word):  # noqa: PTH112, PTH117
                is_inside = Path(word).is_relative_to(self.directory)
                place = os.path.relpath(word, self.directory) if is_inside else word
                state[f"the folder {Path(word).name}"] = digests.of_any(word, place)
        return state

    def run(self, point: Mapping[str, Any], folder: Path, stop: Stop | None = None) -> Any:
        """Run the program at `point`, and return its result: a number, or outputs by name.

        It runs in `folder`, or if that has been used, in one with a suffix. A failure raises a
        `SimulatorError`.
        """
        values = {"directory": self.directory, **point}
        files = {"inputs.json": json.dumps(point)}
        files |= {name: filled(text, values) for name, text in self.templates.items()}
        folder = prepare_folder(folder, files)
        line = [
            filled(self._resolved(word, is_program=position == 0), values)
            for position, word in enumerate(self.arguments)
        ]
        try:
            execute(line, folder, timeout=self.timeout, stop=stop or threading.Event())
            return self._results(folder)
        except SimulatorError as error:
            fault = str(error)

        # The line may have a secret, and a program that fails is apt to echo it. So the error is
        # raised out here, where it does not carry the first one along.
        if not (self.outputs or ended_badly(fault)):  # it quotes the last line of output
            fault = safe_quote(fault, line)
        quote = safe_quote(last_words(folder, fault), line)
        if quote:
            fault = f"{fault}: {quote}"
        raise SimulatorError(f"{fault} (see {folder})")

    def reread(self, folder: Path, names: Sequence[str]) -> tuple[dict[str, Any], str]:
        """Return the outputs `names` that an earlier run's `folder` has, and why it lacks any."""
        values = {}
        fault = ""
        for output in self._printed:
            if output.name not in names:
                continue
            try:
                values[output.name] = output.read(folder)
            except SimulatorError as error:
                fault = f"{error} (see {folder})"
        return values, fault

    def __repr__(self) -> str:
        return f"Command({self.arguments})"

    def _texts(self) -> list[tuple[str, str]]:
        """Each argument and template, after the words for where it is."""
        texts = [("the command", word) for word in self.arguments]
        return texts + [(f"the template {name}", text) for name, text in self.templates.items()]

    def _named_paths(self) -> list[str]:
        """The words that may name a file or a folder, as in `--mesh=a.msh` or `sh -c "..."`."""
        inner = [part for word in self.arguments for part in re.findall(_SHELL_WORD, word)]
        words = list(dict.fromkeys(self.arguments + inner))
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

    def _read_template(self, path: PathLike) -> str:
        try:
            return (self.directory / path).read_bytes().decode(errors="surrogateescape")
        except OSError as error:
            raise InputError(f"Cannot read the template {path}: {error.strerror}.") from None

    def _resolved(self, word: str, is_program: bool) -> str:
        """An argument with a file's full path, or with this Python where the path has none."""
        if word not in self.templates and os.path.isfile(self.directory / word):  # noqa: PTH113
            return str(self.directory / word)
        if is_program and word == "python" and not shutil.which(word):
            return sys.executable
        return word

    def _results(self, folder: Path) -> Any:
        if not self.outputs:
            return last_result(folder / "stdout.txt")
        return {output.name: output.read(folder) for output in self._printed}


def _output(name: str, source: Any) -> Printed | Tabulated:
    is_curve = isinstance(source, Mapping) and "column" in source
    return Tabulated.of(name, source) if is_curve else Printed.of(name, source)


def _by_name(templates: Mapping[str, PathLike] | Iterable[PathLike]) -> Mapping[str, PathLike]:
    """The templates' sources, by the name of the file that each becomes."""
    if isinstance(templates, Mapping):
        return templates
    paths = [templates] if isinstance(templates, str | os.PathLike) else templates
    return {Path(path).name.removesuffix(".template"): path for path in paths}


def _require_inside(name: str) -> str:
    if Path(name).is_absolute() or ".." in Path(name).parts:
        raise InputError(f"{name!r} must be a path within an evaluation's own folder.")
    return name
