"""A comparison's folder. Nothing in it is pickled, and several jobs may write to it at once.

    settings.json           the shared settings, and a list of the series
    runs/KEY-SEED.npz       each finished run
    checks/KEY.npz          what a user's strategy and metrics answered, to be asked again

Only settings.json is ever changed by two jobs, and they take turns by a lock.
"""

import io
import json
import platform
import re
import secrets
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch

from gpsample import __version__
from gpsample.bench.comparison.describing import YOURS
from gpsample.bench.comparison.entries import problem_label
from gpsample.bench.comparison.trace import Arrays, Pair, Trace
from gpsample.core.errors import InputError, StoreError
from gpsample.core.files import load_arrays, write_file

FORMAT = 2
_RUN_FILE = re.compile(r"(?P<key>[0-9a-f]{16,})-(?P<seed>\d+)\.npz")


@dataclass
class Series:
    """The runs of one version of a strategy on one version of a problem, whatever their seeds.

    Attributes:
        problem, strategy: Their labels.
        key: What the names of its files begin with.
        measure: The metric that ranks it, its sign and its target.
        environment: The versions and the hardware that it was begun on.
        recipe: The strategy and its entry's settings, as text. Up to 0.3.0 it was not kept.
        outline: Numbers that state the problem's domain and optimum; likewise.
        superseded: Whether it has been set aside, since the problem or the strategy has changed.
    """

    problem: str
    strategy: str
    key: str
    measure: list[Any]
    environment: dict[str, str]
    recipe: str | None = None
    outline: list[float] | None = None
    superseded: bool = False

    @property
    def pair(self) -> Pair:
        """The labels of its problem and its strategy."""
        return self.problem, self.strategy


class Archive:
    """The folder `path`, with the `record` and the `series` of its settings.json as last read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.record: dict[str, Any] = {}
        self.series: list[Series] = []
        self._read_record()

    def begin(self, call: dict[str, Any]) -> None:
        """Add the record of a `call`, unless the folder holds runs under other settings."""
        with self.editing():
            stored = self.record.get("settings", call["settings"])
            self._require_settings(stored, call["settings"])
            self.record["settings"] = stored | call["settings"]
            self.record["signs"] = self.record.get("signs", {}) | call["signs"]
            self.record["environment"] = call["environment"]
            for name in ("seeds", "pairs"):  # only for the order in which they are listed
                listed = self.record.get(name, [])
                self.record[name] = listed + [item for item in call[name] if item not in listed]

    @contextmanager
    def editing(self) -> Iterator[None]:
        """Read the `record` and `series` afresh, and store what the block makes of them.

        Other jobs wait meanwhile.
        """
        lock = filelock.FileLock(self.path / ".settings.lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except (OSError, NotImplementedError) as error:
            raise StoreError(
                f"Cannot lock {self.path}: {getattr(error, 'strerror', None) or error}. Use a "
                "folder that you may write to, on a disk that supports locks."
            ) from None
        try:
            self._read_record()
            yield
            self._write_record()
        finally:
            lock.release()

    def seeds_by_key(self) -> dict[str, list[int]]:
        """Return each series' seeds that have a file, in the order in which they were asked for."""
        by_key = defaultdict(list)
        for file in (self.path / "runs").glob("*.npz"):
            parts = _RUN_FILE.fullmatch(file.name)
            if parts:
                by_key[parts["key"]].append(int(parts["seed"]))
        places = {seed: place for place, seed in enumerate(self.record.get("seeds", []))}
        for seeds in by_key.values():
            seeds.sort(key=lambda seed: (places.get(seed, len(places)), seed))
        return dict(by_key)

    def read(self, key: str, seeds: list[int]) -> list[Trace]:
        """Return the stored runs of these `seeds`, less any whose file is missing or damaged."""
        files = {seed: _load(self._run_file(key, seed)) for seed in seeds}
        return [Trace.from_arrays(seed, arrays) for seed, arrays in files.items() if arrays]

    def write(self, key: str, trace: Trace) -> None:
        """Store a run, unless another job has stored one of that seed which did not fail."""
        if all(other.error for other in self.read(key, [trace.seed])):
            _save(self._run_file(key, trace.seed), trace.arrays())

    def read_checks(self, key: str) -> Arrays:
        """Return what the user's code answered about a series; empty if nothing is stored."""
        return _load(self.path / "checks" / f"{key}.npz")

    def write_checks(self, key: str, answers: Arrays) -> None:
        """Store the `answers` of the user's code about a series."""
        _save(self.path / "checks" / f"{key}.npz", answers)

    def _run_file(self, key: str, seed: int) -> Path:
        return self.path / "runs" / f"{key}-{seed}.npz"

    def _require_settings(self, stored: dict[str, str], settings: dict[str, str]) -> None:
        for name, now in settings.items():
            # A setting that the folder lacks is newer than it; but "derived" is left out if None.
            before = stored.get(name, "None" if name == "derived" else now)
            if not _same_setting(before, now):
                raise InputError(
                    f"{self.path} holds a comparison with {name} = {before}, not {now}; use "
                    "another folder."
                )

    def _read_record(self) -> None:
        file = self.path / "settings.json"
        if not file.exists():
            return
        try:
            record = json.loads(file.read_text(encoding="utf-8"))
            stored_format = record.pop("comparison_format")
            if stored_format == 1:
                record = _from_first_format(record)
            if stored_format in (1, FORMAT):
                self.series = [Series(**fields) for fields in record.pop("series")]
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{file} is not the record of a comparison.") from None
        if stored_format not in (1, FORMAT):
            raise InputError(f"{file} has format {stored_format}; upgrade gpsample to read it.")
        self.record = record

    def _write_record(self) -> None:
        record: dict[str, Any] = {"comparison_format": FORMAT, **self.record}
        record["series"] = [asdict(series) for series in self.series]
        text = json.dumps(record, indent=1, ensure_ascii=False)
        # It has just been read as ours, so it may be replaced.
        write_file(self.path / "settings.json", text.encode(), overwrite=True)


def new_key() -> str:
    """Return a key that no series has, in this folder or in any other."""
    return secrets.token_hex(10)


def environment(device: torch.device) -> dict[str, str]:
    """Return by name the versions and the hardware that results come from."""
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    return {
        "gpsample": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),  # with its build, such as +cu124
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "botorch": version("botorch"),
        "device": f"{device} ({hardware})",
        "threads": str(torch.get_num_threads()),
    }


def _same_setting(before: str, now: str) -> bool:
    """Return whether two descriptions agree. Up to 0.3.0 a user's code was spelled out in them."""
    if YOURS in now and YOURS not in before and before != "None":
        return before.startswith(now.partition(YOURS)[0])
    return before == now


def _from_first_format(record: dict[str, Any]) -> dict[str, Any]:
    """Return as today's a record of 0.1.0 to 0.3.0, which lists only the pairs of the last call.

    The "states" of 0.3.0 group the keys of each pair's versions, and are kept as they are.
    """
    measures = record.pop("measures")
    groups = record.get("states", {}).values()
    pairs = []
    all_series = []
    for problem, strategy, current_key in record["pairs"]:
        label = problem_label(problem)
        pairs.append([label, strategy])
        for key in next((group for group in groups if current_key in group), [current_key]):
            series = Series(
                problem=label,
                strategy=strategy,
                key=key,
                measure=measures[problem],
                environment=record["environment"],
                superseded=key != current_key,
            )
            all_series.append(asdict(series))
    return record | {"pairs": pairs, "series": all_series}


def _load(file: Path) -> Arrays:
    try:
        return load_arrays(file)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return {}


def _save(file: Path, arrays: Arrays) -> None:
    packed = io.BytesIO()
    np.savez(packed, **arrays)  # type: ignore[arg-type]
    write_file(file, packed.getvalue(), overwrite=True)
