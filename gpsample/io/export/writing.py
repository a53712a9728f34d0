"""Choosing the format, checking the description against the model, and writing the file."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpsample.core import InputError, options, warn
from gpsample.core.files import require_replaceable, write_file
from gpsample.core.signals import Signals
from gpsample.io.export.description import QUANTITIES, Description
from gpsample.io.export.formats import c, compiler, fmu, onnx_graph, python
from gpsample.io.export.formats.text import identifier
from gpsample.io.export.graph import Program
from gpsample.io.export.source import Original
from gpsample_kernels import threads_for

ENDINGS = ".py", ".c", ".onnx", ".fmu"
MOST_NUMBERS = 30_000_000
_MOST_ERROR = 1e-4  # of an output's range


@threads_for()
def write(
    subject: Any,
    path: str | os.PathLike[str],
    *,
    std: bool,
    outputs: str | Sequence[str] | None,
    binary: bool,
    overwrite: bool,
) -> Path:
    """Export a study, an emulator or a model, in the format that the ending of `path` names."""
    path = Path(path)
    if path.suffix.lower() not in ENDINGS or path.is_dir():
        raise InputError(f"An export is a file that ends in {', '.join(ENDINGS)}, not {path}.")
    require_replaceable(path, overwrite=options.flag(overwrite, "overwrite"))
    binary = options.flag(binary, "binary")
    quantities = QUANTITIES if options.flag(std, "std") else ["mean"]
    names = [outputs] if isinstance(outputs, str) else outputs
    description = Description.of(Original.of(subject, names), quantities, names)
    if (size := Program.of(description.nodes(*quantities)).size) > MOST_NUMBERS:
        warped = any(output.skewed and not output.jumps for output in description.outputs)
        raise InputError(
            f"The file would hold {size:,} numbers, beyond the limit of {MOST_NUMBERS:,}; export "
            f"fewer outputs{', or do without the std' * std}"
            f"{', or fit with no warp, under which a mean takes n² numbers' * warped}."
        )
    description = _checked(description)
    with Signals() as signals:  # so that SIGTERM too leaves no scratch file and no compiler
        content = _content(description, path, binary, signals)
        write_file(path, content, overwrite=overwrite)
    for name, reason in description.left_out.items():
        warn(f"{name} is left out of {path.name}: {reason}.")
    return path


def _content(description: Description, path: Path, binary: bool, signals: Signals) -> bytes:
    name = identifier(path.stem)
    match path.suffix.lower():
        case ".py":
            return python.source(description).encode()
        case ".c":
            return c.source(description, name).encode()
        case ".onnx":
            return onnx_graph.serialised(description, name)
    files = fmu.files(description, name)
    if binary:
        place, library = compiler.shared_library(files[f"sources/{name}.c"], name, signals)
        files[place] = library
    return fmu.zipped(files)


def _checked(description: Description) -> Description:
    """`description` with a tolerance that it meets when run as NumPy code, or an error.

    A model that interpolates a very smooth function is so sensitive to rounding that no two ways of
    working it out agree to the usual tolerance.
    """
    module = dict[str, Any]()
    exec(compile(python.source(description), "export", "exec"), module)
    checks = description.checks
    worst = 0.0
    for quantity, each in checks.expected.items():
        found = module["predict" if quantity == "mean" else "predict_std"](checks.x).values()
        for ours, theirs, tolerance in zip(found, each, checks.tolerances, strict=True):
            ours = ours.reshape(theirs.shape)
            gaps = np.where(np.isnan(ours) & np.isnan(theirs), 0, abs(ours - theirs))
            worst = max(worst, np.nan_to_num(gaps / tolerance, nan=math.inf).max().item())
    if worst <= 1:
        return description
    error = worst * description.tolerance
    if error > _MOST_ERROR:
        raise InputError(
            f"The export would differ from the model by {error:.2g} of an output's range; fit it "
            "with a larger nugget, which leaves it less sensitive to rounding."
        )
    return replace(description, tolerance=10 * error)
