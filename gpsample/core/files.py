"""Writing the files that users get, and reading arrays back.

`write_file` writes them all. A file is never seen half written, and one that gpsample did not write
is replaced only if the user says so.
"""

import contextlib
import os
import shutil
import threading
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpsample.core.authorship import is_signed, sealed
from gpsample.core.errors import InputError, StoreError


def write_file(
    path: str | os.PathLike[str],
    content: bytes,
    *,
    overwrite: bool = False,
    is_ours: Callable[[Path], bool] = is_signed,
) -> Path:
    """Make `content` the file at `path` in one step, and return that path.

    Args:
        overwrite: Replace whatever is there, and not only a file for which `is_ours` holds.
        is_ours: Tells whether gpsample wrote the file that is there.

    Raises:
        InputError: Someone else's file is there.
        StoreError: The system refused. Whatever was at `path` is still there.
    """
    path = Path(path)
    require_replaceable(path, overwrite=overwrite, is_ours=is_ours)
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{os.getpid()}-{threading.get_ident()}.gpsample-draft")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(sealed(content))
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise StoreError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    return path


def require_replaceable(
    path: Path, *, overwrite: bool = False, is_ours: Callable[[Path], bool] = is_signed
) -> None:
    """Refuse a `path` that `write_file` would refuse, so that no work is done for nothing."""
    if not path.exists():
        return
    if not path.is_file():
        kind = "a folder" if path.is_dir() else "no file"
        raise InputError(f"{path} is {kind}; name a file.")
    if not (overwrite or is_ours(path)):
        raise InputError(
            f"{path} is not as gpsample wrote it, so it is left alone; move it or use another "
            "name, or replace it with --overwrite (in Python, overwrite=True)."
        )


def load_arrays(file: Path | IO[bytes]) -> dict[str, Any]:
    """Return the arrays of a NumPy archive, by name. Nothing is unpickled."""
    with np.load(file, allow_pickle=False) as archive:
        # gpsample 0.1.0 gave savez this option, which NumPy before 2.2 stores as an array.
        return {name: archive[name] for name in archive.files if name != "allow_pickle"}
