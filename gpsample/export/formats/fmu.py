"""A Functional Mock-up Unit of FMI 2.0, for co-simulation and model exchange, around the C file."""

import hashlib
import io
import os
import shlex
import struct
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gpsample import __version__
from gpsample.core import warn
from gpsample.export.description import Description
from gpsample.export.formats import c
from gpsample.export.formats.text import Labels, printable, rendered
from gpsample.question import Choice

_PLATFORMS = {"win32": ("win", ".dll"), "darwin": ("darwin", ".dylib")}


def archive(description: Description, name: str) -> bytes:
    """The file, with its sources and, if there is a C compiler, a binary for this platform."""
    model = c.source(description, name)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])}}}"
    labels = Labels((), ())
    inputs = [*_inputs(description, labels)]
    labels = Labels([own.name for own in description.outputs], description.quantities, labels.taken)
    outputs = [*_outputs(description, labels)]
    shared = {"name": name, "guid": guid, "inputs": inputs, "std": "std" in description.quantities}
    source = model + rendered("fmi2.c.jinja", **shared)
    notes = [*map(printable, description.notes)]
    files = {
        "modelDescription.xml": rendered(
            "modelDescription.xml.jinja",
            **shared,
            outputs=outputs,
            flag=labels.extrapolated,
            units=[*dict.fromkeys(own["unit"] for own in (*inputs, *outputs) if own["unit"])],
            summary=" ".join(" ".join(notes).split()),
            version=__version__,
        ).encode(),
        f"sources/{name}.c": source.encode(),
        "documentation/index.html": rendered(
            "documentation.xml.jinja",
            name=name,
            notes=notes,
            checks=_checks(description, inputs, labels),
        ).encode(),
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for path, content in (files | _binary(source, name)).items():
            file.writestr(path, content)
    return packed.getvalue()


def _inputs(description: Description, labels: Labels) -> Iterator[dict[str, Any]]:
    """Each starts at the first check point. A choice is an enumeration, which counts from 1."""
    starts = description.checks.x[0].tolist()
    for (name, entry), start in zip(description.space.inputs.items(), starts, strict=True):
        items = Labels((), ())
        options = [items.unused(str(o)) for o in entry.options] if isinstance(entry, Choice) else []
        unit = printable(description.original.units.get(name, ""))
        start = int(start) + 1 if options else start
        yield {"name": labels.unused(name), "unit": unit, "start": start, "options": options}


def _outputs(description: Description, labels: Labels) -> Iterator[dict[str, Any]]:
    """A variable for each value, in the order of the C file's arrays. Indices count from 1."""
    for quantity in description.quantities:
        for label, output in zip(labels.outputs[quantity], description.outputs, strict=True):
            for index in np.ndindex(output.shape):
                place = ",".join(str(i + 1) for i in index)
                about = "" if output.axis is None else f"at {output.axis[index[0]]:.12g}"
                name = labels.unused(f"{label}[{place}]") if index else label
                yield {"name": name, "unit": printable(output.unit), "about": about}


def _checks(description: Description, inputs: list[dict[str, Any]], labels: Labels) -> list[Any]:
    """A row for each input and output, with its value at each check point; a curve's first."""
    checks, rows = description.checks, []
    for own, values in zip(inputs, checks.x.T.tolist(), strict=True):
        rows.append(
            (own["name"], [own["options"][int(v)] if own["options"] else v for v in values])
        )
    for label, output, y in zip(
        labels.outputs["mean"], description.outputs, checks.expected["mean"], strict=True
    ):
        rows.append((label + ", first value" * bool(output.shape), y[:, 0].tolist()))
    return rows


def _binary(source: str, name: str) -> dict[str, bytes]:
    """The shared library by its path in the FMU; or none, with a warning."""
    system, ending = _PLATFORMS.get(sys.platform, ("linux", ".so"))
    compiler = shlex.split(os.environ.get("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "unit.c").write_text(source, "utf-8")
        flags = "-std=c99", "-O2", "-shared", "-fPIC", "-fvisibility=hidden"
        command = [*compiler, *flags, "unit.c", "-o", f"unit{ending}", "-lm"]
        try:
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            warn(
                f"{compiler[0]} could not compile the FMU, so it has only its sources, which the "
                "importing tool must compile; or name a C compiler in the variable CC."
            )
            return {}
        path = f"binaries/{system}{8 * struct.calcsize('P')}/{name}{ending}"
        return {path: Path(folder, f"unit{ending}").read_bytes()}
