"""The first release as a peer: its source, taken from git, in a process of its own."""

import atexit
import io
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import loky

COMMIT, NAME = "391a66b", "gpsample 0.1.0"
T = TypeVar("T")
_STUDY: list[Any] = []  # in the worker


def call(function: Callable[..., T], *inputs: Any, **named: Any) -> T:
    """The result of `function` where `import gpsample` gives the release."""
    return _worker().submit(function, *inputs, **named).result()


class Study:
    """The release's default optimiser, behind `ask` and `tell`. There is one at a time."""

    def __init__(self, bounds: Any, seed: int) -> None:
        call(_begin, bounds, seed)

    def ask(self, count: int) -> Any:
        return call(_method, "ask", count)

    def tell(self, x: Any, y: Any) -> None:
        call(_method, "tell", x, y)


def _begin(bounds: Any, seed: int) -> None:
    import gpsample

    _STUDY[:] = [gpsample.Study(bounds, "min", initial=0, seed=seed)]


def _method(name: str, *inputs: Any) -> Any:
    found = getattr(_STUDY[0], name)(*inputs)
    return found if found is None else found.numpy()


@cache
def source() -> str:
    """A folder that holds the release's source, until this process ends."""
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp())
    command = ["git", "archive", COMMIT]
    archive = subprocess.check_output(
        [*command, "gpsample", "kernels"], cwd=Path(__file__).parents[1]
    )
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


@cache
def _worker() -> loky.ProcessPoolExecutor:
    return loky.ProcessPoolExecutor(1, timeout=10, initializer=_prefer, initargs=[source()])


def _prefer(folder: str) -> None:
    sys.path[:0] = [folder, f"{folder}/kernels"]
    import gpsample

    assert Path(gpsample.__file__).is_relative_to(folder)
