"""A Python module that needs NumPy alone."""

import base64
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.io.export.description import Description
from gpsample.io.export.formats.text import rendered, wrapped
from gpsample.io.export.graph import REDUCTIONS, Instruction, Program
from gpsample.space.inputs import Choice

_FORMS = {
    "input": "x[:, None, :]",
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "less": "1.0 * ({} < {})",
    "equal": "1.0 * ({} == {})",
    "dot": "np.tensordot({}, {}, (-1, -1))",
    "whiten": "_whiten({}, {}[0])",
    "transpose": "{}.swapaxes(-1, -2)",
} | {name: f"{{}}.{name.removeprefix('a')}(-1, keepdims=True)" for name in REDUCTIONS}
_NUMBERS = 2**20  # in the largest array of one chunk of points


def source(description: Description) -> str:
    """The text of the module."""
    groups = {"mean": description.nodes("mean"), "extrapolated": [description.extrapolated]}
    if "std" in description.quantities:
        groups |= {"std": description.nodes("std"), "interval": description.nodes("low", "high")}
        groups["median"] = description.nodes("median")
    if description.crash_nodes:
        groups["crash_probability"] = description.crash_nodes
    program = Program.of([node for nodes in groups.values() for node in nodes])
    places, steps = iter(program.results), program.instructions
    functions = {k: [*_body(program, [next(places) for _ in nodes])] for k, nodes in groups.items()}
    space, checks, outputs = description.space, description.checks, description.outputs
    names = [output.name for output in outputs]
    choices = {k: e for k, e in space.inputs.items() if isinstance(e, Choice)}
    return rendered(
        "module.py.jinja",
        notes=[
            line.replace("\\", "\\\\").replace('"', '\\"') for line in wrapped(description.notes)
        ],
        inputs=ascii(space.names),
        shapes=ascii({output.name: output.shape for output in outputs}),
        units=ascii(
            {k: u for k, u in description.original.units.items() if k in (*space.names, *names)}
        ),
        options=ascii({name: entry.options for name, entry in choices.items()}),
        codes=ascii({name: entry.codes[: entry.count] for name, entry in choices.items()}),
        conditional=ascii([space.names[column] for column in space.conditions.rests]),
        axes={ascii(own.name): _array(own.axis) for own in outputs if own.axis is not None},
        functions=functions,
        constants={f"_c{i}": _array(s.data) for i, s in enumerate(steps) if _is_array(s)},
        chunk=max(1, _NUMBERS // max(np.prod(s.shape) for s in steps if s.operation != "constant")),
        points=_array(checks.x),
        expected={k: [*map(_array, own)] for k, own in checks.expected.items()},
        tolerances=ascii(checks.tolerances),
    )


def _body(program: Program, results: list[int]) -> Iterator[str]:
    """The lines of a function that returns these `results`, and lets go of matrices once used."""
    steps, needed = program.instructions, program.needed_by(results)
    last = {operand: place for place in needed for operand in steps[place].operands}

    def name(place: int) -> str:
        if steps[place].operation != "constant":
            return f"t{place}"
        return f"_c{place}" if _is_array(steps[place]) else repr(steps[place].data.item())

    for place in needed:
        operation, _, operands, data = steps[place]
        if operation == "constant":
            continue
        given = [*map(name, operands)]
        if operation == "take":
            value = f"{given[0]}[..., {f'_c{place}' if data.size > 1 else data.tolist()}]"
        elif operation == "join":
            value = f"np.concatenate([{', '.join(given)}], -1)"
        elif operation == "dot" and not _is_array(steps[operands[1]]):
            value = " * ".join(given)
        else:
            form = _FORMS.get(operation, f"np.{operation}({', '.join(['{}'] * len(given))})")
            value = form.format(*given)
        yield f"t{place} = {value}"
        done = (i for i in {*operands} - {*results} if last[i] == place and min(steps[i].shape) > 1)
        yield from (f"del t{i}" for i in done if steps[i].operation != "constant")
    yield f"return [{', '.join(map(name, results))}]"


def _is_array(step: Instruction) -> bool:
    return step.data is not None and step.data.size > 1


def _array(values: NDArray[Any]) -> str:
    kind = "<i8" if values.dtype.kind == "i" else "<f8"
    text = base64.b64encode(values.astype(kind).tobytes()).decode()
    return f'_array("{text}", "{kind}", {values.shape})'
