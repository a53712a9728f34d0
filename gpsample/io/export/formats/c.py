"""One file of C99, which needs libm alone."""

import re
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.io.export.description import CheckPoints, Description
from gpsample.io.export.formats.c_loops import Loops, literal
from gpsample.io.export.formats.text import rendered, wrapped
from gpsample.io.export.graph import Program

# The functions that predict, and the quantities that each fills an array with.
_FUNCTIONS = {
    "predict": ["mean"],
    "predict_std": ["mean", "std"],
    "interval": ["low", "high"],
    "predict_median": ["median"],
}
_NUMBERS_IN_LINE = 4


def source(description: Description, name: str, embedded: bool = False) -> str:
    """Return the text of the file, all of whose names begin with the identifier `name`.

    To be `embedded` in other code, it has only the functions that predict, and those are static.
    """
    # The keys are the names that the template gives to the arrays of results.
    groups = {quantity: description.nodes(quantity) for quantity in description.quantities}
    groups["beyond"] = [description.extrapolated]
    groups["chance"] = description.crash_nodes
    program, places = Program.of_groups(groups)

    def body_for(arrays: Iterable[str]) -> Loops:
        return Loops(program, {array: places[array] for array in arrays}, prefix=f"{name}_")

    functions = {
        function: body_for(arrays)
        for function, arrays in _FUNCTIONS.items()
        if set(arrays) <= set(description.quantities)
    }
    flag = body_for(["beyond"])
    crash = body_for(["chance"]) if description.crash_nodes else None
    bodies = [body for body in (*functions.values(), flag, crash) if body is not None]

    used = sorted({place for body in bodies for place in body.tables})
    tables = {f"c{place}": program.instructions[place].data for place in used}
    if not embedded:
        tables |= _check_tables(description.checks)

    outputs = description.outputs
    return rendered(
        "model.c.jinja",
        name=name,
        embedded=embedded,
        notes=[_comment(line) for line in wrapped(description.notes)],
        inputs=[string(input_name) for input_name in description.space.names],
        outputs=[string(output.name) for output in outputs],
        offsets=list(accumulate((output.width for output in outputs), initial=0)),
        axes={
            index: _lines_of(output.axis)
            for index, output in enumerate(outputs)
            if output.axis is not None
        },
        functions={function: (_FUNCTIONS[function], body) for function, body in functions.items()},
        flag=flag,
        crash=crash,
        kilobytes=max(body.stack for body in bodies) // 1024 + 1,
        tables={table: (_is_whole(values), _lines_of(values)) for table, values in tables.items()},
        checks=len(description.checks.x),
    )


def string(text: str) -> str:
    """Return a string literal of `text` in UTF-8, with all but harmless characters in octal."""
    encoded = text.encode(errors="replace")
    escaped = re.sub(rb"[^\w .,:()\[\]-]", lambda match: b"\\%03o" % ord(match[0]), encoded)
    return f'"{escaped.decode()}"'


def _check_tables(checks: CheckPoints) -> dict[str, NDArray[Any]]:
    """Return the arrays by which the file checks itself, by their names."""
    tables = {"check_points": checks.x}
    for quantity, by_output in checks.expected.items():
        tables[f"check_{quantity}"] = np.concatenate(by_output, -1)
    tables["tolerances"] = np.array(checks.tolerances)
    return tables


def _is_whole(values: NDArray[Any]) -> bool:
    return values.dtype.kind == "i"


def _lines_of(values: NDArray[Any]) -> list[str]:
    """Return the lines that list an array's `values` in its definition."""
    write = str if _is_whole(values) else literal
    texts = [write(value) for value in values.ravel().tolist()]
    starts = range(0, len(texts), _NUMBERS_IN_LINE)
    return [", ".join(texts[start : start + _NUMBERS_IN_LINE]) for start in starts]


def _comment(line: str) -> str:
    """Return `line` with nothing that ends a comment, opens one, is a trigraph or joins lines."""
    line = re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line)
    return f"{line}." if line.endswith("\\") else line
