"""The folder that `run` or `compare` fills with tables, pictures and a page.

A table cannot say who wrote it, so the folder has a hidden list of the digests of what was written.
"""

import hashlib
import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpsample.core.authorship import is_signed
from gpsample.core.errors import GpsampleError, InputError, StoreError
from gpsample.core.files import require_replaceable, write_file

Contents = Mapping[str, Callable[[], bytes]]
"""What makes each file, by its name."""

_LIST = ".gpsample-written"
# Releases up to 0.3.0 kept no list. Their folders have a store, and a table with such a header.
_UNLISTED = [
    ("study.sqlite", "samples.csv", b",propose_seconds,simulate_seconds,error"),
    ("settings.json", "runs.csv", b"problem,strategy,seed,evaluation,"),
]


@dataclass(frozen=True)
class ResultsFolder:
    """A folder in which only our own files are replaced, unless `overwrite` is set."""

    path: Path
    overwrite: bool = False
    _unlisted: set[str] = field(default_factory=set, init=False)  # digests, to list on writing

    def claim(self, names: Iterable[str], perhaps: Iterable[str] = ()) -> None:
        """Refuse now, before any work, if a file of one of these `names` could not be replaced.

        `perhaps` names the files that only some results have.
        """
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"--out must be a folder, but {self.path} is a file.")
        files = [self.path / name for name in names]
        if self._is_from_before_the_list():
            for file in files + [self.path / name for name in perhaps]:
                if file.is_file():
                    self._unlisted.add(_digest(file.read_bytes()))
        for file in files:
            require_replaceable(file, overwrite=self.overwrite, is_ours=self._is_ours)

    def write(self, contents: Contents) -> None:
        """Write each file. If one cannot be written, the others are, and then that is the error."""
        errors = []
        for name, make in contents.items():
            content = make()
            try:
                self._add_to_list(content)  # first, so that a kill leaves no file of ours unlisted
                write_file(
                    self.path / name, content, overwrite=self.overwrite, is_ours=self._is_ours
                )
            except GpsampleError as error:
                errors.append(error)
        if errors:
            first = errors[0]
            raise type(first)(f"{first} No result is lost: the same command writes it.")

    def _is_ours(self, file: Path) -> bool:
        digests = self._listed() | self._unlisted
        return _digest(file.read_bytes()) in digests or is_signed(file)

    def _is_from_before_the_list(self) -> bool:
        if (self.path / _LIST).exists():
            return False
        return any(
            (self.path / store).exists() and header in _first_line(self.path / table)
            for store, table, header in _UNLISTED
        )

    def _listed(self) -> set[str]:
        file = self.path / _LIST
        return set(file.read_text("ascii", "replace").split()) if file.exists() else set()

    def _add_to_list(self, content: bytes) -> None:
        """List this `content`. The list is only appended to, as jobs may share the folder."""
        missing = {_digest(content), *self._unlisted} - self._listed()
        if not missing:
            return
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            with (self.path / _LIST).open("a", encoding="ascii") as file:
                file.write("".join(f"{digest}\n" for digest in sorted(missing)))
        except OSError as error:
            raise StoreError(f"Cannot write in {self.path}: {error.strerror or error}.") from None


def picture(figure: Any, kind: str) -> bytes:
    """Return a matplotlib `figure` as a file of this `kind`, such as "png"."""
    image = io.BytesIO()
    figure.savefig(image, format=kind)
    return image.getvalue()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _first_line(file: Path) -> bytes:
    return file.read_bytes().partition(b"\n")[0] if file.is_file() else b""
