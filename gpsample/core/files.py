"""Writing files so that they are never seen half written, and reading arrays back."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft file, which replaces `path` in one step if all goes well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.new")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def load_arrays(file: Path | IO[bytes]) -> dict[str, Any]:
    """The arrays of a NumPy archive, by name. Nothing is unpickled."""
    with np.load(file, allow_pickle=False) as archive:
        # gpsample 0.1.0 gave savez this option, which NumPy before 2.2 stores as an array.
        return {name: archive[name] for name in archive.files if name != "allow_pickle"}
