"""Models as NumPy archives, with no pickle. docs/files.md describes the format.

A file holds samples and hyperparameters. The factor, which is n² numbers, is worked out on loading.
The array "header" is JSON, with an entry for each model. The other arrays are named by their path,
such as "0.theta" for the first model, or "0.second.theta" for its second branch.
"""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gpsample import __version__
from gpsample.core import InputError, plugs
from gpsample.core.devices import resolve_device, work_of
from gpsample.core.files import write_file
from gpsample.engine.data.cube import UserSpace
from gpsample.engine.gp.classifier import Classifier
from gpsample.engine.gp.data.derivatives import Derivatives
from gpsample.engine.gp.data.repeats import Noise, Replicates
from gpsample.engine.gp.data.samples import Samples
from gpsample.engine.gp.data.trends import Trend
from gpsample.engine.gp.jumps.branched import Border
from gpsample.engine.gp.kernels.autoregressive import Autoregressive
from gpsample.engine.gp.kernels.enhanced import Enhanced
from gpsample.engine.gp.kernels.families import FAMILIES, Kernel
from gpsample.engine.gp.kernels.flexible import FLEXIBLE, Anova
from gpsample.engine.gp.record import Ensemble, FitRecord, Jump
from gpsample.engine.models.warps import Warp

FORMAT = 7
PathLike = str | os.PathLike[str]

_KIND = "gpsample model"
_FAMILIES = FAMILIES | {"flexible": FLEXIBLE}
_DAMAGE = (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


class StoredModel(NamedTuple):
    """What a file keeps of one model: its fit, and any `space` whose unit cube that is of."""

    record: FitRecord
    space: UserSpace | None


def save(
    path: PathLike,
    models: Mapping[str, StoredModel],
    *,
    bases: Mapping[str, Any] = {},
    crashes: Mapping[str, Tensor] = {},
    overwrite: bool,
    **notes: Any,
) -> None:
    """Write the `models`, which are by their outputs' names.

    Args:
        bases: For each output that is a curve, the arrays of its basis by name.
        crashes: The tensors of any model of crashes, by name.
        overwrite: Whether to replace even a file that is not a gpsample model.
        notes: Further entries of the header.
    """
    entries = []
    arrays: dict[str, Any] = {}
    for index, (name, (record, space)) in enumerate(models.items()):
        inputs = {} if space is None else space.to_stored()
        entries.append({"name": name} | _entry_of(record) | inputs)
        arrays |= _prefixed(f"{index}.", _as_arrays(_tensors_of(record)))
        arrays |= _prefixed(f"{index}.basis.", bases.get(name, {}))
    arrays |= _prefixed("crashes.", _as_arrays(crashes))

    header = {"kind": _KIND, "format": FORMAT, "version": __version__, **notes, "models": entries}
    packed = io.BytesIO()
    np.savez_compressed(packed, header=np.array(json.dumps(header)), **arrays)
    write_file(path, packed.getvalue(), overwrite=overwrite)


def load(
    path: PathLike, device: str | torch.device
) -> tuple[dict[str, StoredModel], dict[str, Any]]:
    """Return the models in the file by name, on the `device`; and the file's header.

    That gains the tensors of any curves' bases under "bases", and of any crashes under "crashes".
    """
    try:
        header, tensors = _unpack(path, device)
        models = {}
        for index, entry in enumerate(header["models"]):
            record = _read_record(entry, _under(f"{index}.", tensors))
            models[entry["name"]] = StoredModel(record, _read_space(entry, record))
            basis = _under(f"{index}.basis.", tensors)
            if basis:
                header.setdefault("bases", {})[entry["name"]] = basis
        header["crashes"] = _under("crashes.", tensors)
        return models, header
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except _DAMAGE:
        raise _not_a_model(path) from None


# Writing


def _entry_of(record: FitRecord) -> dict[str, Any]:
    """What the header says of a fit: all that is not a tensor."""
    samples = record.samples
    kernel = _kernel_name(record.family)
    if samples.formula is not None:
        raise InputError(
            "A model whose mean is a function cannot be saved, as a file holds no code."
        )
    entry = {
        "kernel": kernel,
        "trend": samples.trend.degree,
        "robust": record.robust,
        "rounded": samples.rounded,
        "levels": samples.trend.levels,
        "window": record.window,
    }
    if record.noise_surface is not None:
        entry["noise_surface"] = _entry_of(record.noise_surface)
    if record.jump is not None:
        entry["second"] = _entry_of(record.jump.second)
    return entry


def _kernel_name(family: Kernel) -> str:
    """The name from which `_read_kernel` gets this kernel back, with the help of the samples."""
    if isinstance(family, Autoregressive):
        family = family.base
    if isinstance(family, Anova):
        return "flexible"
    if isinstance(family, Enhanced):
        return "auto"
    for name, named_family in _FAMILIES.items():
        if named_family == family:
            return name
    raise InputError("A model with a gpytorch kernel cannot be saved, as a file holds no code.")


def _tensors_of(record: FitRecord) -> dict[str, Tensor]:
    """Every tensor of a fit but its factorisation, by the name that it has in a file."""
    samples = record.samples
    tensors = _tensor_fields(record)
    del tensors["jitter"]  # which comes with the factorisation
    if record.median_level is not None:
        tensors["level"] = record.median_level
    tensors |= _tensor_fields(samples)
    tensors |= _prefixed("trend_", _tensor_fields(samples.trend))
    tensors |= _prefixed("derivatives_", _tensor_fields(samples.derivatives))
    tensors |= _prefixed("warp_", _tensor_fields(record.warp))
    tensors |= _prefixed("noise_", _tensor_fields(samples.noise))
    if samples.rows is not None:
        tensors |= _prefixed("rows_", _tensor_fields(samples.rows))
        tensors |= _prefixed("rows_noise_", _tensor_fields(samples.rows.noise))
    if record.jump is not None:
        second, border = record.jump
        tensors |= _prefixed("border.", _tensor_fields(border))
        tensors |= _prefixed("border.classifier.", _tensor_fields(border.classifier))
        tensors |= _prefixed("second.", _tensors_of(second))
    if record.ensemble is not None:
        members = record.ensemble.members
        drawn = {"theta": members.theta, "nugget": members.nugget, "variance": members.variance}
        tensors |= _prefixed("ensemble.", drawn | _tensor_fields(record.ensemble))
    if record.noise_surface is not None:
        tensors |= _prefixed("noise_surface.", _tensors_of(record.noise_surface))
    return tensors


def _tensor_fields(part: Any) -> dict[str, Tensor]:
    """Those fields of a named tuple or a dataclass that are tensors. None has none."""
    if part is None:
        return {}
    names = part._fields if hasattr(part, "_fields") else [field.name for field in fields(part)]
    values = {name: getattr(part, name) for name in names}
    return {name: value for name, value in values.items() if isinstance(value, Tensor)}


def _as_arrays(tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    return {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}


def _prefixed(prefix: str, values: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + name: value for name, value in values.items()}


# Reading


def _unpack(path: PathLike, device: str | torch.device) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The file's header, and its other arrays as tensors. Their size settles a device "auto"."""
    with Path(path).open("rb") as file, np.load(file, allow_pickle=False) as archive:
        header = json.loads(archive["header"].item())
        if header["kind"] != _KIND:
            raise _not_a_model(path)
        if header["format"] > FORMAT:
            raise InputError(
                f"{path} has format {header['format']}, and this gpsample reads up to "
                f"{FORMAT}; upgrade it."
            )
        *batch, n, dim = archive["0.x"].shape
        target = resolve_device(device, work_of(math.prod(batch), n, dim))
        names = [name for name in archive.files if name != "header"]
        return header, {name: torch.tensor(archive[name], device=target) for name in names}


def _not_a_model(path: PathLike) -> InputError:
    return InputError(f"{path} is not a gpsample model, or is damaged.")


def _read_record(entry: dict[str, Any], tensors: dict[str, Tensor]) -> FitRecord:
    """The fit with this `entry` in the header and these `tensors`, factorised again.

    What an older format lacks gets its default. Format 1 has no warp, no widening and nothing about
    noise or repeats, format 2 no derivatives and no levels, format 3 no window, format 4 no known
    mean or σ, and format 6 no jump and no ensemble.
    """
    samples = _read_samples(entry, tensors)
    record = FitRecord.factorise(
        family=_read_kernel(entry["kernel"], samples).narrowed(tensors["theta"]),
        theta=tensors["theta"],
        nugget=tensors["nugget"],
        samples=samples,
        optima=tensors["optima"],
        choice=tensors["choice"],
        variance=tensors["variance"],
        window=entry.get("window"),
    )
    if entry["robust"] and "level" in tensors:
        record = record.with_level(tensors["level"])

    noise_surface = None
    if entry.get("noise_surface"):
        noise_surface = _read_record(entry["noise_surface"], _under("noise_surface.", tensors))
    jump = None
    if "second" in entry:
        second = _read_record(entry["second"], _under("second.", tensors))
        jump = Jump(second, _read_border(_under("border.", tensors)))
    return replace(
        record,
        robust=entry["robust"],
        warp=_read_tuple(Warp, _under("warp_", tensors)),
        warp_choice=tensors.get("warp_choice"),
        widening=tensors.get("widening"),
        noise_surface=noise_surface,
        jump=jump,
        ensemble=_read_ensemble(record, _under("ensemble.", tensors)),
    )


def _read_ensemble(record: FitRecord, tensors: dict[str, Tensor]) -> Ensemble | None:
    if not tensors:
        return None
    members = record.with_hyperparameters(tensors["theta"], tensors["nugget"], tensors["variance"])
    return Ensemble(members, draws=tensors["draws"], steps=tensors["steps"])


def _read_samples(entry: dict[str, Any], tensors: dict[str, Tensor]) -> Samples:
    trend = Trend(
        degree=entry["trend"],
        centre=tensors["trend_centre"],
        span=tensors["trend_span"],
        basis=tensors.get("trend_basis"),
        levels=entry.get("levels", 1),
    )
    noise_of_results = _read_tuple(Noise, _under("rows_noise_", tensors))
    return Samples(
        x=tensors["x"],
        y=tensors["y"],
        mask=tensors.get("mask"),
        span=tensors["span"],
        shift=tensors["shift"],
        scale=tensors["scale"],
        flat=tensors["flat"],
        trend=trend,
        noise=_read_tuple(Noise, _under("noise_", tensors)),
        rows=_read_tuple(Replicates, _under("rows_", tensors) | {"noise": noise_of_results}),
        rounded=entry.get("rounded", False),
        derivatives=_read_tuple(Derivatives, _under("derivatives_", tensors)),
        levels=tensors.get("levels"),
        inherited=tensors.get("inherited"),
        offsets=tensors.get("offsets"),
        sigma=tensors.get("sigma"),
    )


def _read_kernel(name: str, samples: Samples) -> Kernel:
    """The kernel of this `name`, in the form that any derivatives or levels in `samples` need."""
    family = _FAMILIES[name]
    if samples.derivatives is not None:
        return Enhanced()
    levels = samples.trend.levels
    if levels > 1:
        return Autoregressive(family, dim=samples.x.shape[-1], parts=(family,) * levels)
    return family


def _read_border(tensors: dict[str, Tensor]) -> Border:
    classifier = Classifier(**_under("classifier.", tensors))
    return Border(classifier, **{name: tensors[name] for name in Border._fields[1:]})


def _read_space(entry: dict[str, Any], record: FitRecord) -> UserSpace | None:
    if not entry.get("inputs"):
        return None
    space: UserSpace = plugs.read_space(entry)
    # This makes the space's tables for the device, which must not first happen within a trace.
    space.to_unit(record.samples.x.new_ones(space.dim))
    return space


def _read_tuple(kind: Any, values: dict[str, Any]) -> Any:
    """The named tuple of this `kind`, or None if `values` lacks its first field.

    Any later field that is missing was None.
    """
    if kind._fields[0] not in values:
        return None
    return kind(**{name: values.get(name) for name in kind._fields})


def _under(prefix: str, values: dict[str, Any]) -> dict[str, Any]:
    """Those `values` whose names start with `prefix`, by the rest of their names."""
    return {
        name.removeprefix(prefix): value
        for name, value in values.items()
        if name.startswith(prefix)
    }
