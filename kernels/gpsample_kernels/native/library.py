"""The machine code of the loops: compiled on first use, kept in a cache, and loaded from there.

The cache is the user's own folder, or GPSAMPLE_CACHE, and never the installation. A file there is
named by a digest of the source and the processor, so machines and versions can share a folder.
"""

import ctypes
import hashlib
import marshal
import os
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import Any

from gpsample_kernels.threads import allowed_cores

LOOPS = "gpsample_kernels.loops"  # the package whose loops are compiled
_BUILD = "gpsample_kernels.native.build"
_PACKAGE = Path(__file__).parents[1]
_MOST_BUILDERS = 3  # processes; more would not finish sooner than the largest loop
_DIGEST_SIZE = hashlib.sha256().digest_size
_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
_loading = threading.Lock()


@cache
def function(name: str) -> Callable[[bytes, int, int], None]:
    """Return the loop of that name, which takes its arguments' words and a range of items."""
    with _loading:
        address = _engine().get_function_address(name)
    if not address:
        raise RuntimeError(f"{name} was not compiled; a loop must be in {LOOPS}.")
    return _SIGNATURE(address)


def cache_file() -> Path:
    """Return where the code for this source and this processor is kept."""
    import llvmlite

    digest = hashlib.sha256(repr((llvmlite.__version__, *_processor())).encode())
    for source in sorted(_PACKAGE.rglob("*.py")):
        digest.update(source.read_bytes())
    folder = os.environ.get("GPSAMPLE_CACHE") or _users_cache()
    return Path(folder).expanduser() / f"loops-{digest.hexdigest()[:24]}.bin"


def target_machine() -> Any:
    """Return LLVM's description of this processor, for code that is loaded into memory."""
    from llvmlite import binding as llvm

    triple, name, features = _processor()
    target = llvm.Target.from_triple(triple)
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        cpu=name, features=features, reloc=relocation, codemodel="jitdefault", jit=True
    )


@cache
def _processor() -> tuple[str, str, str]:
    """The platform, the processor's name and its features."""
    from llvmlite import binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = ""
    with suppress(RuntimeError):  # LLVM cannot list those of every processor
        features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


@cache
def _engine() -> Any:
    """What holds the code in memory, for as long as the process lives."""
    from llvmlite import binding as llvm

    path = cache_file()
    code = _stored(path) or _compiled_and_stored(path)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine())
    for object_file in marshal.loads(code):
        engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    return engine


def _users_cache() -> str:
    from platformdirs import user_cache_dir

    return user_cache_dir("gpsample")


def _stored(path: Path) -> bytes | None:
    """The code in that file, or None if it is missing or damaged."""
    with suppress(OSError):
        contents = path.read_bytes()
        code = contents[_DIGEST_SIZE:]
        if contents[:_DIGEST_SIZE] == hashlib.sha256(code).digest():
            return code
    return None


def _compiled_and_stored(path: Path) -> bytes:
    """The code, which one of the processes that start together compiles while the others wait."""
    from filelock import FileLock

    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        except (OSError, NotImplementedError) as error:
            return _compiled(_not_kept(path, error))
        code = _stored(path)
        if code is not None:
            return code
        code = _compiled(f"This happens once, as they are kept in {path.parent}.")
        try:
            path.write_bytes(hashlib.sha256(code).digest() + code)
        except OSError as error:
            _say(_not_kept(path, error))
        return code


def _not_kept(path: Path, error: Exception) -> str:
    reason = getattr(error, "strerror", None) or error
    return (
        f"They cannot be kept in {path.parent} ({reason}); set GPSAMPLE_CACHE to a folder that "
        "you can write to."
    )


def _compiled(remark: str) -> bytes:
    """The code as a list of object files, from processes with none of the user's Numba settings."""
    _say(f"Compiling gpsample's inner loops, which takes about ten seconds. {remark}")
    environment = {name: text for name, text in os.environ.items() if not name.startswith("NUMBA_")}
    environment["NUMBA_OPT"] = "0"
    environment["PYTHONPATH"] = os.pathsep.join([str(_PACKAGE.parent), *filter(None, sys.path)])
    shares = min(_MOST_BUILDERS, allowed_cores())

    with ExitStack() as stack:
        builders = []
        for share in range(shares):
            command = [sys.executable, "-P", "-m", _BUILD, str(share), str(shares)]
            builder = subprocess.Popen(
                command, env=environment, stdin=DEVNULL, stdout=PIPE, stderr=PIPE
            )
            builders.append(stack.enter_context(builder))
            stack.callback(builder.kill)  # so that an interrupt does not wait for it
        return marshal.dumps([_object_file(builder) for builder in builders])


def _object_file(builder: "subprocess.Popen[bytes]") -> bytes:
    code, errors = builder.communicate()
    if builder.returncode != 0:
        raise RuntimeError(f"Compiling failed:\n{errors.decode(errors='replace')}")
    return code


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
