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


class _InputVariable(NamedTuple):
    """An input variable. A choice with no number among its options is an enumeration.

    Attributes:
        start: As the C file takes it, which for an enumeration is one less than its value.
        codes: The numbers that the C file takes for a choice.
        enumerated: The names of an enumeration's items.
        about: Its description, if it needs one.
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


class _OutputVariable(NamedTuple):
    """A real output variable, with a description in `about` if it needs one."""

    name: str
    unit: str = ""
    about: str = ""


def files(description: Description, name: str) -> dict[str, bytes]:
    """Return all the files of the FMU but its binary, by their paths in it."""
    model = c.source(description, name, embedded=True)
    guid = _guid_of(model)
    inputs = _input_variables(description)
    labels = Labels(
        [output.name for output in description.outputs],
        description.quantities,
        reserved=[variable.name for variable in inputs],
    )
    outputs = list(_output_variables(description, labels))
    units = [variable.unit for variable in inputs] + [variable.unit for variable in outputs]
    notes = [printable(note) for note in description.notes]
    has_crashes = description.crash_probability is not None

    model_description = rendered(
        "modelDescription.xml.jinja",
        name=name,
        guid=guid,
        inputs=inputs,
        outputs=outputs,
        flag=labels.extrapolated,
        crash=has_crashes,
        units=[unit for unit in dict.fromkeys(units) if unit],
        summary=" ".join(word for note in notes for word in note.split()),
        version=__version__,
    )
    interface = rendered(
        "fmi2.c.jinja",
        name=name,
        guid=guid,
        inputs=inputs,
        codes=[code for variable in inputs for code in variable.codes],
        first_options=list(accumulate((len(variable.codes) for variable in inputs), initial=0)),
        std="std" in description.quantities,
        crash=has_crashes,
    )
    documentation = rendered(
        "documentation.xml.jinja",
        name=name,
        notes=notes,
        checks=_check_rows(description, inputs, labels),
    )
    return {
        "modelDescription.xml": model_description.encode(),
        f"sources/{name}.c": (model + interface).encode(),
        "documentation/index.html": documentation.encode(),
    }


def zipped(contents: Mapping[str, bytes]) -> bytes:
    """Return the FMU that holds these `contents`, which are by path."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in contents.items():
            archive.writestr(path, content)
    return packed.getvalue()


def _guid_of(source: str) -> str:
    """Return the identifier, in braces, by which a tool sees that the XML is of this `source`."""
    digest = hashlib.sha256(source.encode()).digest()
    return "{" + str(uuid.UUID(bytes=digest[:16])) + "}"


def _input_variables(description: Description) -> list[_InputVariable]:
    """Return a variable for each input, which starts at the first check point."""
    names = Names()
    starts = description.checks.x[0].tolist()
    variables = []
    for (name, entry), start in zip(description.space.inputs.items(), starts, strict=True):
        unit = printable(description.original.units.get(name, ""))
        variable = _InputVariable(name=names.unused(name), unit=unit, start=start)
        variables.append(_with_options(variable, entry) if isinstance(entry, Choice) else variable)
    return variables


def _with_options(variable: _InputVariable, entry: Choice) -> _InputVariable:
    codes = entry.codes[: entry.count]
    if any(isinstance(option, numbers.Real) for option in entry.options + entry.former):
        return variable._replace(codes=codes, about=printable(f"One of {codes_in_words(entry)}"))
    names = Names()
    items = tuple(names.unused(str(option)) for option in entry.options)
    return variable._replace(codes=codes, enumerated=items)


def _output_variables(description: Description, labels: Labels) -> Iterator[_OutputVariable]:
    """Yield a variable for each value, in the order of the C file's arrays."""
    for quantity in description.quantities:
        for label, output in zip(labels.outputs[quantity], description.outputs, strict=True):
            unit = printable(output.unit)
            if not output.shape:
                yield _OutputVariable(label, unit)
                continue
            for index in np.ndindex(output.shape):
                from_one = ",".join(str(i + 1) for i in index)
                about = "" if output.axis is None else f"at {output.axis[index[0]]:.12g}"
                yield _OutputVariable(labels.unused(f"{label}[{from_one}]"), unit, about)
    if description.crash_probability is not None:
        name = labels.unused("crash_probability")
        yield _OutputVariable(name, about="The chance that the simulator crashes")


def _check_rows(
    description: Description, inputs: list[_InputVariable], labels: Labels
) -> list[tuple[str, list[Any]]]:
    """Return the label of each input and output, with its value at each check point."""
    checks = description.checks
    rows = []
    for variable, values in zip(inputs, checks.x.T.tolist(), strict=True):
        if variable.enumerated:
            values = [variable.enumerated[int(value)] for value in values]
        rows.append((variable.name, values))
    outputs = zip(labels.outputs["mean"], description.outputs, checks.expected["mean"], strict=True)
    for label, output, means in outputs:
        heading = f"{label}, first value" if output.shape else label
        rows.append((heading, means[:, 0].tolist()))
    return rows
