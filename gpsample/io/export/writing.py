"""Choosing the format, checking the description against the model, and writing the file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from gpsample.io.export.original import Original

ENDINGS = ".py", ".c", ".onnx", ".fmu"
MOST_NUMBERS = 30_000_000
_MOST_ERROR = 1e-4  # of an output's range
_MARGIN = 10  # of a widened tolerance over the error seen, as other formats round differently


@dataclass(frozen=True)
class ExportFile:
    """A file to export to, in the format that the ending of its `path` names.

    Making one checks the path and the options, which are those of `Exportable.export`.
    """

    path: Path
    std: bool
    binary: bool
    overwrite: bool

    def __post_init__(self) -> None:
        if self.path.suffix.lower() not in ENDINGS or self.path.is_dir():
            endings = ", ".join(ENDINGS)
            raise InputError(f"An export is a file that ends in {endings}, not {self.path}.")
        require_replaceable(self.path, overwrite=options.flag(self.overwrite, "overwrite"))
        options.flag(self.binary, "binary")
        options.flag(self.std, "std")

    def write(self, original: Original, names: Sequence[str] | None = None) -> None:
        """Write a copy of all the outputs of the `original`, or of those `names`."""
        description = Description.of(original, QUANTITIES if self.std else ["mean"], names)
        self._require_room_for(description)
        description = _verified(description)
        with Signals() as signals:  # so that SIGTERM too leaves no scratch file and no compiler
            content = self._content(description, signals)
            write_file(self.path, content, overwrite=self.overwrite)
        for name, reason in description.left_out.items():
            warn(f"{name} is left out of {self.path.name}: {reason}.")

    def _require_room_for(self, description: Description) -> None:
        size = Program.of(description.nodes(*description.quantities)).size
        if size <= MOST_NUMBERS:
            return
        remedies = ["export fewer outputs"]
        if self.std:
            remedies.append("do without the std")
        if any(output.skewed and not output.jumps for output in description.outputs):
            remedies.append("fit with no warp, under which a mean takes n² numbers")
        raise InputError(
            f"The file would hold {size:,} numbers, beyond the limit of {MOST_NUMBERS:,}; "
            f"{', or '.join(remedies)}."
        )

    def _content(self, description: Description, signals: Signals) -> bytes:
        name = identifier(self.path.stem)
        match self.path.suffix.lower():
            case ".py":
                return python.source(description).encode()
            case ".c":
                return c.source(description, name).encode()
            case ".onnx":
                return onnx_graph.serialised(description, name)
        files = fmu.files(description, name)
        if self.binary:
            place, library = compiler.shared_library(files[f"sources/{name}.c"], name, signals)
            files[place] = library
        return fmu.zipped(files)


def _verified(description: Description) -> Description:
    """Return `description` with a tolerance that it meets when it is run as NumPy code.

    A model that interpolates a very smooth function is so sensitive to rounding that no two ways of
    working it out agree to the usual tolerance.

    Raises:
        InputError: If it differs too much from the original.
    """
    excess = _error_over_tolerance(description)
    if excess <= 1:
        return description
    error = excess * description.tolerance
    if error > _MOST_ERROR:
        raise InputError(
            f"The export would differ from the model by {error:.2g} of an output's range; fit it "
            "with a larger nugget, which leaves it less sensitive to rounding."
        )
    return replace(description, tolerance=_MARGIN * error)


def _error_over_tolerance(description: Description) -> float:
    """Return the largest error of the NumPy code at the check points, over its tolerance."""
    module: dict[str, Any] = {}
    exec(compile(python.source(description), "export", "exec"), module)
    checks = description.checks
    worst = 0.0
    for quantity, by_output in checks.expected.items():
        predict = module["predict" if quantity == "mean" else "predict_std"]
        copies = predict(checks.x).values()
        for copy, expected, tolerance in zip(copies, by_output, checks.tolerances, strict=True):
            copy = copy.reshape(expected.shape)
            errors = np.where(np.isnan(copy) & np.isnan(expected), 0, abs(copy - expected))
            worst = max(worst, np.nan_to_num(errors / tolerance, nan=math.inf).max().item())
    return worst
