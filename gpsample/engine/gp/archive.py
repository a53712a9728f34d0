"""Models as NumPy archives, with no pickle. docs/files.md describes the format.

A file holds samples and hyperparameters. The factor, which is n² numbers, is worked out on loading.
"""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from gpsample import __version__
from gpsample.core import InputError, plugs
from gpsample.core.devices import resolve_device, work_of
from gpsample.core.files import write_file
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.data.derivatives import Derivatives
from gpsample.engine.gp.data.repeats import Noise, Replicates
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.jumps.branched import Border
from gpsample.engine.gp.kernels.autoregressive import Autoregressive
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, Anova
from gpsample.engine.models.warps import Warp

FORMAT = 7
_FAMILIES = FAMILIES | {"flexible": FLEXIBLE}
_ARRAYS = "theta", "nugget", "optima", "choice", "variance", "level", "warp_choice", "widening"
PathLike = str | os.PathLike[str]
T = TypeVar("T")


Stored = SimpleNamespace
"""The fields of a `KrigingModel` but its factorisation, and its `window` and trend's `level`."""


def save(
    path: PathLike,
    models: Mapping[str, Stored],
    bases: Mapping[str, Any] = {},
    crashes: Mapping[str, Tensor] = {},
    *,
    overwrite: bool,
    **notes: Any,
) -> None:
    """Write `models` by name, the `bases` of any curves, any model of `crashes`, and `notes`."""
    header = {"kind": "gpsample model", "format": FORMAT, "version": __version__, **notes}
    header["models"] = [{"name": name, **_described(model)} for name, model in models.items()]
    arrays: dict[str, Any] = {"header": np.array(json.dumps(header))}
    for index, (name, model) in enumerate(models.items()):
        arrays |= _arrays(model, f"{index}.")
        arrays |= {f"{index}.basis.{k}": array for k, array in bases.get(name, {}).items()}
    arrays |= {f"crashes.{name}": tensor.cpu().numpy() for name, tensor in crashes.items()}
    np.savez_compressed(packed := io.BytesIO(), **arrays)
    write_file(path, packed.getvalue(), overwrite=overwrite)


def load(
    path: PathLike, device: str | torch.device, rebuild: Callable[[Stored], T]
) -> tuple[dict[str, T], Any]:
    """What `rebuild` makes of each model in `path`, by name, on `device`; and the file's header.

    That has the tensors of any curves' bases under "bases", and of any crashes under "crashes".
    """
    foreign = f"{path} is not a gpsample model, or is damaged."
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
            *batch, n, dim = archive["0.x"].shape
            where = resolve_device(device, work_of(math.prod(batch), n, dim))
            found = {k: torch.tensor(v, device=where) for k, v in archive.items() if k != "header"}
        models = {}
        for index, entry in enumerate(header["models"]):
            models[entry["name"]] = rebuild(_read(entry, _under(found, f"{index}.")))
            if basis := _under(found, f"{index}.basis."):
                header.setdefault("bases", {})[entry["name"]] = basis
        header["crashes"] = _under(found, "crashes.")
        return models, header
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
        raise InputError(foreign) from None


def _arrays(model: Stored, prefix: str) -> dict[str, Any]:
    samples = model.samples
    parts = {"": {name: getattr(model, name) for name in _ARRAYS} | vars(samples)}
    parts["trend_"] = vars(samples.trend)
    groups = {"warp_": model.warp, "noise_": samples.noise, "rows_": samples.rows}
    parts |= {"derivatives_": samples.derivatives._asdict()} if samples.derivatives else {}
    groups["rows_noise_"] = samples.rows and samples.rows.noise
    parts |= {name: group._asdict() for name, group in groups.items() if group is not None}
    arrays = {
        prefix + part + name: value.detach().cpu().numpy()
        for part, values in parts.items()
        for name, value in values.items()
        if isinstance(value, Tensor)
    }
    if model.jump is not None:
        second, border = model.jump
        tensors = border._asdict() | {
            f"classifier.{k}": v for k, v in vars(border.classifier).items()
        }
        del tensors["classifier"]
        arrays |= {f"{prefix}border.{k}": v.detach().cpu().numpy() for k, v in tensors.items()}
        arrays |= _arrays(second, f"{prefix}second.")
    surface = model.noise_surface
    return arrays if surface is None else arrays | _arrays(surface, f"{prefix}noise_surface.")


def _under(tensors: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}


def _described(model: Stored) -> dict[str, Any]:
    family = model.family.base if isinstance(model.family, Autoregressive) else model.family
    family = FLEXIBLE if isinstance(family, Anova) else family
    family = FAMILIES["auto"] if isinstance(family, Enhanced) else family
    kernel = next((name for name, known in _FAMILIES.items() if known == family), None)
    if kernel is None:
        raise InputError("A model with a gpytorch kernel cannot be saved, as a file holds no code.")
    if model.samples.formula is not None:
        raise InputError(
            "A model whose mean is a function cannot be saved, as a file holds no code."
        )
    entry = {"kernel": kernel, "trend": model.samples.trend.degree, "robust": model.robust}
    entry |= {"rounded": model.samples.rounded, "levels": model.samples.trend.levels}
    entry["window"] = model.window
    if model.noise_surface is not None:
        entry["noise_surface"] = _described(model.noise_surface)
    if model.jump is not None:
        entry["second"] = _described(model.jump.second)
    return entry if model.space is None else entry | model.space.to_stored()


def _read(entry: dict[str, Any], tensors: dict[str, Any]) -> Stored:
    """A file of format 1 has no warp, no widening and nothing about noise or rows.

    One of format 2 has no derivatives and no levels, one of format 3 no window, one of format 4
    no known mean or σ, and one of format 6 no jump.
    """

    def group(kind: Any, prefix: str, **more: Any) -> Any:
        found = _under(tensors, prefix) | more
        return kind(*map(found.get, kind._fields)) if kind._fields[0] in found else None

    optional = "mask", "levels", "inherited", "formula", "offsets", "sigma"
    parts = (tensors.get(f"trend_{field.name}") for field in fields(Trend)[1:-1])
    trend = Trend(entry["trend"], *parts, levels=entry.get("levels", 1))  # type: ignore[arg-type,misc]
    tensors = dict.fromkeys([*optional, *_ARRAYS[5:]]) | tensors
    tensors["trend"] = trend
    tensors["derivatives"] = group(Derivatives, "derivatives_")
    tensors["noise"] = group(Noise, "noise_")
    tensors["rows"] = group(Replicates, "rows_", noise=group(Noise, "rows_noise_"))
    tensors["rounded"] = entry.get("rounded", False)
    samples = Samples(*(tensors[field.name] for field in fields(Samples)))
    space = plugs.read_space(entry) if entry.get("inputs") else None
    if space is not None:  # its tables must not first be made within a trace
        space.to_unit(samples.x.new_ones(space.dim))
    surface, family = entry.get("noise_surface"), _FAMILIES[entry["kernel"]]
    if trend.levels > 1:
        family = Autoregressive(family, samples.x.shape[-1], (family,) * trend.levels)
    family = (family if samples.derivatives is None else Enhanced()).narrowed(tensors["theta"])
    own = {name: tensors[name] for name in _ARRAYS} | {"warp": group(Warp, "warp_")}
    own |= {"robust": entry["robust"], "window": entry.get("window"), "space": space}
    own["noise_surface"] = surface and _read(surface, _under(tensors, "noise_surface."))
    own["jump"] = None
    if "second" in entry:
        classifier = Classifier(**_under(tensors, "border.classifier."))
        border = Border(classifier, *(tensors[f"border.{name}"] for name in Border._fields[1:]))
        own["jump"] = _read(entry["second"], _under(tensors, "second.")), border
    return Stored(family=family, samples=samples, **own)
