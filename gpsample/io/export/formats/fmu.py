"""A Functional Mock-up Unit of FMI 2.0, for co-simulation and model exchange, around the C file."""

import hashlib
import io
import numbers
import uuid
import zipfile
from collections.abc import Iterator, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from gpsample import __version__
from gpsample.io.export.description import Description, codes_in_words
from gpsample.io.export.formats import c
from gpsample.io.export.formats.text import Labels, Names, printable, rendered
from gpsample.space.inputs import Choice


class _Input(NamedTuple):
    """An input variable. A choice with no number among its options is an enumeration.

    Attributes:
        start: As the C file takes it, which for an enumeration is one less than its value.
        codes: The numbers that the C file takes for a choice.
        enumerated: The names of an enumeration's items.
    """

    name: str
    unit: str
    start: float
    codes: tuple[float, ...] = ()
    enumerated: tuple[str, ...] = ()
    about: str = ""

    @property
    def logged_name(self) -> str:
        """Its name as a C string for the logger, to which a single # begins a reference."""
        return c.string(self.name.replace("#", "##"))


def files(description: Description, name: str) -> dict[str, bytes]:
    """All but the binary, by their paths in the FMU."""
    model = c.source(description, name, embedded=True)
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(model.encode()).digest()[:16])}}}"
    inputs = [*_inputs(description)]
    labels = Labels(
        [output.name for output in description.outputs],
        description.quantities,
        reserved=[variable.name for variable in inputs],
    )
    outputs = [*_outputs(description, labels)]
    units = [variable.unit for variable in inputs] + [variable["unit"] for variable in outputs]
    notes = [*map(printable, description.notes)]
    texts = {
        "modelDescription.xml": rendered(
            "modelDescription.xml.jinja",
            name=name,
            guid=guid,
            inputs=inputs,
            outputs=outputs,
            flag=labels.extrapolated,
            crash=bool(description.crash_nodes),
            units=[*dict.fromkeys(filter(None, units))],
            summary=" ".join(" ".join(notes).split()),
            version=__version__,
        ),
        f"sources/{name}.c": model
        + rendered(
            "fmi2.c.jinja",
            name=name,
            guid=guid,
            inputs=inputs,
            codes=[code for variable in inputs for code in variable.codes],
            first_options=[*accumulate((len(variable.codes) for variable in inputs), initial=0)],
            std="std" in description.quantities,
            crash=bool(description.crash_nodes),
        ),
        "documentation/index.html": rendered(
            "documentation.xml.jinja",
            name=name,
            notes=notes,
            checks=_checks(description, inputs, labels),
        ),
    }
    return {path: text.encode() for path, text in texts.items()}


def zipped(contents: Mapping[str, bytes]) -> bytes:
    """The FMU that holds these `contents` by path."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in contents.items():
            archive.writestr(path, content)
    return packed.getvalue()


def _inputs(description: Description) -> Iterator[_Input]:
    """Each starts at the first check point."""
    names = Names()
    starts = description.checks.x[0].tolist()
    for (name, entry), start in zip(description.space.inputs.items(), starts, strict=True):
        unit = printable(description.original.units.get(name, ""))
        variable = _Input(names.unused(name), unit, start)
        if not isinstance(entry, Choice):
            yield variable
            continue
        variable = variable._replace(codes=entry.codes[: entry.count])
        if any(isinstance(option, numbers.Real) for option in entry.options + entry.former):
            yield variable._replace(about=printable(f"One of {codes_in_words(entry)}"))
        else:
            items = Names()
            yield variable._replace(enumerated=tuple(items.unused(str(o)) for o in entry.options))


def _outputs(description: Description, labels: Labels) -> Iterator[dict[str, Any]]:
    """A variable for each value, in the order of the C file's arrays. Indices count from 1."""
    for quantity in description.quantities:
        for label, output in zip(labels.outputs[quantity], description.outputs, strict=True):
            for index in np.ndindex(output.shape):
                place = ",".join(str(i + 1) for i in index)
                about = "" if output.axis is None else f"at {output.axis[index[0]]:.12g}"
                name = labels.unused(f"{label}[{place}]") if index else label
                yield {"name": name, "unit": printable(output.unit), "about": about}
    if description.crash_nodes:
        about = "The chance that the simulator crashes"
        yield {"name": labels.unused("crash_probability"), "unit": "", "about": about}


def _checks(description: Description, inputs: list[_Input], labels: Labels) -> list[Any]:
    """A row for each input and output, with its value at each check point; a curve's first."""
    checks, rows = description.checks, []
    for variable, values in zip(inputs, checks.x.T.tolist(), strict=True):
        items = variable.enumerated
        rows.append((variable.name, [items[int(value)] for value in values] if items else values))
    for label, output, y in zip(
        labels.outputs["mean"], description.outputs, checks.expected["mean"], strict=True
    ):
        rows.append((label + ", first value" * bool(output.shape), y[:, 0].tolist()))
    return rows
