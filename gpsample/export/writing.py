"""Choosing the format, checking the description against the model, and writing the file."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from gpsample.core import InputError, options, warn
from gpsample.core.files import require_replaceable, write_file
from gpsample.export.description import Description
from gpsample.export.formats import c, fmu, onnx_graph, python
from gpsample.export.formats.text import identifier
from gpsample.export.graph import Program
from gpsample.export.source import Original
from gpsample_kernels import threads_for

FORMATS: dict[str, Callable[[Description, str], bytes]] = {
    ".py": lambda description, _: python.source(description).encode(),
    ".c": lambda description, name: c.source(description, name).encode(),
    ".onnx": onnx_graph.serialised,
    ".fmu": fmu.archive,
}
MOST_NUMBERS = 30_000_000


@threads_for()
def write(
    subject: Any,
    path: str | os.PathLike[str],
    std: bool,
    outputs: str | Sequence[str] | None,
    overwrite: bool,
) -> Path:
    """Export a study, an emulator or a model, in the format that the ending of `path` names."""
    if (suffix := (path := Path(path)).suffix.lower()) not in FORMATS or path.is_dir():
        raise InputError(f"An export is a file that ends in {', '.join(FORMATS)}, not {path}.")
    require_replaceable(path, overwrite=options.flag(overwrite, "overwrite"))
    names = [outputs] if isinstance(outputs, str) else outputs
    description = Description.of(Original.of(subject), options.flag(std, "std"), names)
    if (size := Program.of(description.nodes(*description.quantities)).size) > MOST_NUMBERS:
        raise InputError(
            f"The file would hold {size:,} numbers, beyond the limit of {MOST_NUMBERS:,}; export "
            f"fewer outputs{', or do without the std' * std}."
        )
    _check(description)
    content = FORMATS[suffix](description, identifier(path.stem))
    write_file(path, content, overwrite=overwrite)
    for name, reason in description.left_out.items():
        warn(f"{name} is left out of {path.name}: {reason}. Work it out from the other outputs.")
    return path


def _check(description: Description) -> None:
    """Warn if the description, run as NumPy code, does not give what the model does."""
    exec(compile(python.source(description), "export", "exec"), module := dict[str, Any]())
    try:
        module["check"]()
    except ValueError as fault:
        warn(
            f"At its check points the export differs from the model by over a millionth of the "
            f"output's range: {fault} A larger nugget leaves a model less sensitive to rounding."
        )
