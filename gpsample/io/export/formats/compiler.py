"""Compiling an FMU's source to a shared library, so that nothing is left behind if that fails."""

import contextlib
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Collection, Mapping
from importlib import resources
from pathlib import Path

from gpsample.core import GpsampleError
from gpsample.core.signals import Signals
from gpsample.core.text import decode

_HEADER = "fmi2Functions.h"
# Debugging data would name the scratch folder and the command, so -g0 overrides any -g in CC.
_FLAGS = "-std=c99", "-O2", "-g0", "-shared", "-fPIC", "-fvisibility=hidden"
_ADVICE = (
    "name a working C compiler in the variable CC, or export the FMU's sources alone with "
    "--no-binary (in Python, binary=False)"
)
# By the macros that compilers define, the names in FMI's platform tuples. The first match holds.
_ARCHITECTURES = {
    "__x86_64__": "x86_64",
    "__i386__": "x86",
    "__aarch64__": "aarch64",
    "__arm__": "aarch32",
    "__powerpc64__": "ppc64",
    "__powerpc__": "ppc32",
}
_SYSTEMS = {"_WIN32": "windows", "__APPLE__": "darwin", "__linux__": "linux"}
_ENDINGS = {"windows": ".dll", "darwin": ".dylib", "linux": ".so"}
_X86_BITS = {"x86": 32, "x86_64": 64}
_LONGEST_CAUSE = 200  # characters


def shared_library(source: bytes, name: str, signals: Signals) -> tuple[str, bytes]:
    """Return the path in an FMU of the library that `source` compiles to, and its content.

    The compiler is `cc`, or the one that the variable CC names.
    """
    compiler = _compiler_command()
    with tempfile.TemporaryDirectory(prefix="gpsample-") as scratch:
        folder = Path(scratch)
        header = resources.files("gpsample.io.export.formats") / _HEADER
        (folder / _HEADER).write_bytes(header.read_bytes())
        (folder / "unit.c").write_bytes(source)
        definitions = _run([*compiler, "-E", "-dM", _HEADER], folder, signals)
        path = library_path(name, definitions.split())
        library = folder / Path(path).name
        _run([*compiler, *_FLAGS, "unit.c", "-o", library.name, "-lm"], folder, signals)
        if not library.is_file():
            raise GpsampleError(f"The compiler made no binary for the FMU; {_ADVICE}.")
        return path, library.read_bytes()


def library_path(name: str, macros: Collection[str]) -> str:
    """Return where an FMU keeps the library from a compiler that defines these `macros`.

    FMI 2.0.5, section 2.3, keeps names such as linux64 for x86, and gives others a platform tuple.
    """
    architecture = _first_defined(_ARCHITECTURES, macros)
    system = _first_defined(_SYSTEMS, macros)
    if architecture is None or system is None:
        raise GpsampleError(f"The compiler builds for no platform that FMI names; {_ADVICE}.")
    if architecture in _X86_BITS:
        short_name = "win" if system == "windows" else system
        platform = f"{short_name}{_X86_BITS[architecture]}"
    else:
        platform = f"{architecture}-{system}"
    return f"binaries/{platform}/{name}{_ENDINGS[system]}"


def _first_defined(names: Mapping[str, str], macros: Collection[str]) -> str | None:
    return next((name for macro, name in names.items() if macro in macros), None)


def _compiler_command() -> list[str]:
    """Return the words that start the compiler. Its path is absolute, as it runs elsewhere."""
    name, *flags = shlex.split(os.environ.get("CC", ""), posix=os.name != "nt") or ["cc"]
    program = shutil.which(name)
    if program is None:
        raise GpsampleError(f"There is no compiler {name} for the FMU's binary; {_ADVICE}.")
    return [str(Path(program).absolute()), *flags]


def _run(command: list[str], folder: Path, signals: Signals) -> str:
    """Run the compiler, and return what it prints.

    Its scratch files go in `folder`, and it ends if we are stopped.
    """
    with contextlib.ExitStack() as stack:
        with signals.held():
            process = subprocess.Popen(
                command,
                cwd=folder,
                env=os.environ | dict.fromkeys(("TMPDIR", "TMP", "TEMP"), str(folder)),
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
            stack.enter_context(process)
            stack.callback(_end, process)
        printed = decode(process.communicate()[0]).text
    if process.returncode != 0:
        cause = _cause_in(printed) or f"status {process.returncode}"
        raise GpsampleError(f"The FMU's binary did not compile ({cause}); {_ADVICE}.")
    return printed


def _cause_in(printed: str) -> str:
    """Return the start of the first error that a compiler has `printed`, or of its last line."""
    lines = printed.strip().splitlines() or [""]
    cause = next((line for line in lines if "error" in line), lines[-1])
    return cause[:_LONGEST_CAUSE]


def _end(process: subprocess.Popen[bytes]) -> None:
    """Kill a compiler that is still running, with the passes that it has started."""
    if process.poll() is None:
        if hasattr(os, "killpg"):  # Windows has no groups
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.wait()
