"""A comparison's folder: settings.json, and a file for each finished run. Nothing is pickled."""

import dataclasses
import functools
import hashlib
import inspect
import io
import json
import platform
import zipfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from gpsample import __version__
from gpsample.comparison.lockstep import Trace
from gpsample.core import InputError
from gpsample.core.files import load_arrays, write_file
from gpsample.core.fingerprint import State, changes, steady

FORMAT = 1


class Archive:
    """The folder `path`, and the `record` in its settings.json."""

    def __init__(self, path: Path) -> None:
        self.path, self.record, self.unchecked = path, None, set[str]()
        if (file := path / "settings.json").exists():
            try:
                self.record = json.loads(file.read_text(encoding="utf-8"))
                found = self.record["comparison_format"]
            except (ValueError, KeyError, TypeError):
                raise InputError(f"{file} is not the record of a comparison.") from None
            if found != FORMAT:
                raise InputError(f"{file} has format {found}; upgrade gpsample to read it.")
        # For each key, what the user's own code depended on, by the key of the runs made so.
        self.states: dict[str, dict[str, State]] = (self.record or {}).get("states", {})

    def key_for(self, key: str, state: State) -> str:
        """The key of the runs that were made in this `state`, whether or not there are any yet."""
        known = self.states.setdefault(key, {})
        if same := [own for own, before in known.items() if not changes(before, state)]:
            return same[0]
        if not known and state and any(self.path.glob(f"runs/{key}-*")):
            self.unchecked.add(key)  # they are from before states were kept
        known[own := key_of(key, state) if known else key] = state
        return own

    def settle(self, key: str, own: str, state: State) -> None:
        """Leave out of the state of the runs `own` what they have changed themselves."""
        self.states[key][own] = steady(self.states[key][own], state)

    def begin(self, record: dict[str, Any]) -> None:
        """Store `record`, unless the folder holds runs under other settings."""
        for name, value in record["settings"].items():
            if self.record and (before := self.record["settings"].get(name, value)) != value:
                raise InputError(
                    f"{self.path} holds a comparison with {name} = {before}, not {value}; use "
                    "another folder."
                )
        record = {"comparison_format": FORMAT} | record | {"states": self.states}
        text = json.dumps(record, indent=1, ensure_ascii=False)
        write_file(self.path / "settings.json", text.encode(), overwrite=True)  # checked on opening

    def read(self, key: str, seed: int) -> Trace | None:
        """The stored run, if there is a sound one."""
        try:
            columns = load_arrays(self._file(key, seed))
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
        return Trace(seed, columns.pop("x"), columns, str(columns.pop("error")))

    def write(self, key: str, trace: Trace) -> None:
        """Store a run."""
        packed = io.BytesIO()
        np.savez(packed, x=trace.x, error=trace.error, **trace.columns)  # type: ignore[arg-type]
        write_file(self._file(key, trace.seed), packed.getvalue(), overwrite=True)

    def _file(self, key: str, seed: int) -> Path:
        return self.path / "runs" / f"{key}-{seed}.npz"


def environment(device: torch.device) -> dict[str, str]:
    """The versions and the hardware that results came from."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    versions = {"torch": str(torch.__version__)}  # with its build, such as +cu124
    versions |= {package: version(package) for package in ("numpy", "scipy", "botorch")}
    hardware = {"device": f"{device} ({name})", "threads": str(torch.get_num_threads())}
    return {"gpsample": __version__, "python": platform.python_version(), **versions, **hardware}


def key_of(*things: Any) -> str:
    """A file name that changes when any of `things` does, the code of a function included."""
    return hashlib.sha256(describe(things).encode()).hexdigest()[:16]


def describe(thing: Any, depth: int = 14) -> str:
    """`thing` in words that are the same in every process."""
    try:
        return _described(thing, depth)
    except Exception:  # a user's object may fail in any way when it is looked at
        return type(thing).__qualname__


def _described(thing: Any, depth: int) -> str:
    inner = functools.partial(describe, depth=depth - 1)
    if depth == 0:
        return "…"
    if isinstance(thing, type):
        ours = thing.__module__.startswith("gpsample.")
        methods = {} if ours else dict.fromkeys(filter(inspect.isfunction, vars(thing).values()))
        return thing.__qualname__ + "".join(inner(method.__code__) for method in methods)
    if isinstance(thing, torch.Tensor | np.ndarray):
        return repr(thing.tolist())
    if isinstance(thing, dict):
        return "{" + ", ".join(f"{k}: {inner(v)}" for k, v in thing.items()) + "}"
    if isinstance(thing, list | tuple):
        return "[" + ", ".join(map(inner, thing)) + "]"
    if isinstance(thing, functools.partial):
        return inner([thing.func, thing.args, thing.keywords])
    if inspect.iscode(thing):
        return inner([thing.co_code.hex(), thing.co_consts, thing.co_names])
    if inspect.isfunction(thing):
        held = [cell.cell_contents for cell in thing.__closure__ or ()]
        if str(thing.__module__).startswith("gpsample."):  # stable between releases
            return thing.__qualname__ + inner(held)
        used = (thing.__globals__.get(name) for name in thing.__code__.co_names)
        used_here = [v for v in used if isinstance(v, int | float | str) or inspect.isfunction(v)]
        return inner([thing.__code__, thing.__defaults__, thing.__kwdefaults__, held, used_here])
    if dataclasses.is_dataclass(thing):
        fields = {f.name: getattr(thing, f.name) for f in dataclasses.fields(thing) if f.repr}
        return inner(type(thing)) + inner({k: v for k, v in fields.items() if v is not None})
    if " at 0x" in repr(thing) or isinstance(thing, torch.nn.Module):
        public = {k: v for k, v in getattr(thing, "__dict__", {}).items() if k[0] != "_"}
        return inner(type(thing)) + inner(public)
    return repr(thing)
