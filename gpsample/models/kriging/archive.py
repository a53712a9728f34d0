"""Models as NumPy archives, with no pickle. docs/files.md describes the format.

A file holds samples and hyperparameters. The factor, which is n² numbers, is worked out on loading.
"""

import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsample import __version__
from gpsample.core.arrays import resolve_device
from gpsample.core.errors import InputError
from gpsample.core.files import replacing
from gpsample.models.kriging.kernels import FAMILIES, Family
from gpsample.models.kriging.samples import Samples
from gpsample.models.kriging.trends import Trend
from gpsample.question.inputs import Choice, Integer, Real
from gpsample.question.space import Space

FORMAT = 1
_KINDS = {"Real": Real, "Integer": Integer, "Choice": Choice}
PathLike = str | os.PathLike[str]
T = TypeVar("T")


class Stored(NamedTuple):
    """What a file keeps of one model. `KrigingModel` documents the fields."""

    family: Family
    samples: Samples
    space: Space | None
    robust: bool
    theta: Tensor
    nugget: Tensor
    optima: Tensor
    choice: Tensor
    variance: Tensor
    level: Tensor  # the trend's coefficients


def save(path: PathLike, models: Mapping[str, Stored], **notes: Any) -> None:
    """Write `models` by name, with `notes` as JSON."""
    header = {"kind": "gpsample model", "format": FORMAT, "version": __version__, **notes}
    header["models"] = [{"name": name, **_described(model)} for name, model in models.items()]
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    for index, model in enumerate(models.values()):
        tensors = model._asdict() | vars(model.samples)
        tensors |= {f"trend_{k}": v for k, v in vars(model.samples.trend).items()}
        for name, value in tensors.items():
            if isinstance(value, torch.Tensor):
                arrays[f"{index}.{name}"] = value.detach().cpu().numpy()
    with replacing(Path(path)) as draft, draft.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def load(
    path: PathLike, device: str | torch.device, rebuild: Callable[[Stored], T]
) -> tuple[dict[str, T], Any]:
    """What `rebuild` makes of each model in `path`, by name, on `device`; and the file's header."""
    where, foreign = resolve_device(device), f"{path} is not a gpsample model, or is damaged."
    try:
        with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
            header = json.loads(archive["header"].item())
            if header["kind"] != "gpsample model":
                raise InputError(foreign)
            if header["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {header['format']}, and this gpsample reads up to "
                    f"{FORMAT}; upgrade it."
                )
            found = {k: torch.tensor(v, device=where) for k, v in archive.items() if k != "header"}
        models = {}
        for index, entry in enumerate(header["models"]):
            own = {k.partition(".")[2]: v for k, v in found.items() if k.startswith(f"{index}.")}
            models[entry["name"]] = rebuild(_read(entry, own))
        return models, header
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(foreign) from None


def _described(model: Stored) -> dict[str, Any]:
    kernel = next((name for name, family in FAMILIES.items() if family == model.family), None)
    if kernel is None:
        raise InputError("A model with a gpytorch kernel cannot be saved, as a file holds no code.")
    entry = {"kernel": kernel, "trend": model.samples.trend.degree, "robust": model.robust}
    if model.space is None:
        return entry
    inputs = {k: {"kind": type(v).__name__, **asdict(v)} for k, v in model.space.inputs.items()}
    return entry | {"inputs": inputs, "named": model.space.named}


def _read(entry: dict[str, Any], tensors: dict[str, Any]) -> Stored:
    parts = (tensors.get(f"trend_{field.name}") for field in fields(Trend)[1:])
    tensors = {"mask": None, **tensors, "trend": Trend(entry["trend"], *parts)}  # type: ignore[arg-type]
    samples = Samples(*(tensors[field.name] for field in fields(Samples)))
    inputs = {k: _KINDS[v.pop("kind")](**v) for k, v in entry.get("inputs", {}).items()}
    space = Space(inputs if entry["named"] else [*inputs.values()]) if inputs else None
    own = (tensors[name] for name in Stored._fields[4:])
    return Stored(FAMILIES[entry["kernel"]], samples, space, entry["robust"], *own)
