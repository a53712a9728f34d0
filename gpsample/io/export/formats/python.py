"""A Python module that needs NumPy alone."""

import base64
import math
from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

from gpsample.io.export.description import Description
from gpsample.io.export.formats.text import rendered, wrapped
from gpsample.io.export.graph import Instruction, Node, Program

# Any other operation is the NumPy function of its name.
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
    "sum": "{}.sum(-1, keepdims=True)",
    "prod": "{}.prod(-1, keepdims=True)",
    "amin": "{}.min(-1, keepdims=True)",
    "amax": "{}.max(-1, keepdims=True)",
}
_NUMBERS_IN_CHUNK = 2**20  # in the largest array of one chunk of points


def source(description: Description) -> str:
    """Return the text of the module."""
    program, places = Program.of_groups(_results_by_function(description))
    space = description.space
    outputs = description.outputs
    choices = description.choices
    checks = description.checks
    names = {*space.names, *(output.name for output in outputs)}
    units = {name: unit for name, unit in description.original.units.items() if name in names}
    return rendered(
        "module.py.jinja",
        notes=[_in_docstring(line) for line in wrapped(description.notes)],
        inputs=ascii(space.names),
        shapes=ascii({output.name: output.shape for output in outputs}),
        units=ascii(units),
        options=ascii({name: entry.options for name, entry in choices.items()}),
        codes=ascii({name: entry.codes[: entry.count] for name, entry in choices.items()}),
        conditional=ascii([space.names[column] for column in space.conditions.rests]),
        axes={
            ascii(output.name): _array(output.axis) for output in outputs if output.axis is not None
        },
        functions={name: list(_body(program, results)) for name, results in places.items()},
        constants={
            f"_c{place}": _array(step.data)
            for place, step in enumerate(program.instructions)
            if _has_array(step)
        },
        chunk=_points_in_chunk(program),
        points=_array(checks.x),
        expected={
            quantity: [_array(values) for values in by_output]
            for quantity, by_output in checks.expected.items()
        },
        tolerances=ascii(checks.tolerances),
    )


def _results_by_function(description: Description) -> dict[str, list[Node]]:
    """Return what each of the module's private functions returns, by its name in the template."""
    results = {"mean": description.nodes("mean"), "extrapolated": [description.extrapolated]}
    if "std" in description.quantities:
        results["std"] = description.nodes("std")
        results["interval"] = description.nodes("low", "high")
        results["median"] = description.nodes("median")
    if description.crash_nodes:
        results["crash_probability"] = description.crash_nodes
    return results


def _points_in_chunk(program: Program) -> int:
    computed = [step for step in program.instructions if step.operation != "constant"]
    largest = max(math.prod(step.shape) for step in computed)
    return max(1, _NUMBERS_IN_CHUNK // largest)


def _body(program: Program, results: list[int]) -> Iterator[str]:
    """Yield the lines of a function that returns these `results`, and frees matrices once used."""
    steps = program.instructions
    needed = program.needed_by(results)
    last_reader = {operand: place for place in needed for operand in steps[place].operands}
    returned = set(results)
    for place in needed:
        if steps[place].operation == "constant":
            continue
        yield f"t{place} = {_expression(steps, place)}"
        for operand in set(steps[place].operands) - returned:
            is_matrix = steps[operand].operation != "constant" and min(steps[operand].shape) > 1
            if is_matrix and last_reader[operand] == place:
                yield f"del t{operand}"
    yield f"return [{', '.join(_name(steps, place) for place in results)}]"


def _expression(steps: list[Instruction], place: int) -> str:
    """Return the code that works out the step at `place` from its operands."""
    step = steps[place]
    arguments = [_name(steps, operand) for operand in step.operands]
    if step.operation == "take":
        columns = f"_c{place}" if _has_array(step) else step.data.tolist()
        return f"{arguments[0]}[..., {columns}]"
    if step.operation == "join":
        return f"np.concatenate([{', '.join(arguments)}], -1)"
    if step.operation == "dot" and not _has_array(steps[step.operands[1]]):
        return " * ".join(arguments)
    if step.operation in _FORMS:
        return _FORMS[step.operation].format(*arguments)
    return f"np.{step.operation}({', '.join(arguments)})"


def _name(steps: list[Instruction], place: int) -> str:
    """Return the variable that holds the value at `place`, or a constant number itself."""
    step = steps[place]
    if step.operation != "constant":
        return f"t{place}"
    return f"_c{place}" if _has_array(step) else repr(step.data.item())


def _has_array(step: Instruction) -> bool:
    return step.data is not None and step.data.size > 1


def _array(values: NDArray[Any]) -> str:
    """Return code that makes this array, with every digit."""
    kind = "<i8" if values.dtype.kind == "i" else "<f8"
    text = base64.b64encode(values.astype(kind).tobytes()).decode()
    return f'_array("{text}", "{kind}", {values.shape})'


def _in_docstring(line: str) -> str:
    """Return `line` with nothing that ends a docstring or is read as an escape."""
    return line.replace("\\", "\\\\").replace('"', '\\"')
