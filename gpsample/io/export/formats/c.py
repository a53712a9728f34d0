"""One file of C99, which needs libm alone."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpsample.io.export.description import Description
from gpsample.io.export.formats.c_loops import Loops, literal
from gpsample.io.export.formats.text import rendered, wrapped
from gpsample.io.export.graph import Program

_FUNCTIONS = {
    "predict": ["mean"],
    "predict_std": ["mean", "std"],
    "interval": ["low", "high"],
    "predict_median": ["median"],
}


def source(description: Description, name: str, embedded: bool = False) -> str:
    """The text of the file, all of whose names begin with the identifier `name`.

    To be `embedded` in other code, it has only the functions that predict, and those are static.
    """
    quantities, outputs, checks = description.quantities, description.outputs, description.checks
    results = [*description.nodes(*quantities), description.extrapolated, *description.crash_nodes]
    program = Program.of(results)
    places = iter(program.results)
    arrays = {quantity: [next(places) for _ in outputs] for quantity in quantities}
    functions = {
        function: Loops(program, {k: arrays[k] for k in wanted}, f"{name}_")
        for function, wanted in _FUNCTIONS.items()
        if {*wanted} <= {*quantities}
    }
    flag = Loops(program, {"beyond": [next(places)]}, f"{name}_")
    bodies = [*functions.values(), flag]
    crash = None
    if description.crash_nodes:
        crash = Loops(program, {"chance": [next(places)]}, f"{name}_")
        bodies.append(crash)
    used = sorted({place for loops in bodies for place in loops.tables})
    tables = {f"c{place}": program.instructions[place].data for place in used}
    if not embedded:
        tables["check_points"] = checks.x
        tables |= {f"check_{k}": np.concatenate(own, -1) for k, own in checks.expected.items()}
        tables["tolerances"] = np.array(checks.tolerances)
    offsets = np.cumsum([0, *(output.width for output in outputs)]).tolist()
    return rendered(
        "model.c.jinja",
        name=name,
        embedded=embedded,
        notes=[*map(_comment, wrapped(description.notes))],
        inputs=[*map(string, description.space.names)],
        outputs=[string(output.name) for output in outputs],
        offsets=offsets,
        axes={i: [*_rows(own.axis)] for i, own in enumerate(outputs) if own.axis is not None},
        functions={k: (_FUNCTIONS[k], loops) for k, loops in functions.items()},
        flag=flag,
        crash=crash,
        kilobytes=max(loops.stack for loops in bodies) // 1024 + 1,
        tables={k: (own.dtype.kind == "i", [*_rows(own)]) for k, own in tables.items()},
        checks=len(checks.x),
    )


def _rows(values: NDArray[Any]) -> Iterator[str]:
    texts = [*map(str if values.dtype.kind == "i" else literal, values.ravel().tolist())]
    return (", ".join(texts[start : start + 4]) for start in range(0, len(texts), 4))


def _comment(line: str) -> str:
    """`line` with nothing that ends a comment, opens one, joins two lines or is a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", line) + "." * line.endswith("\\")


def string(text: str) -> str:
    """A string literal of `text` in UTF-8."""
    escaped = re.sub(
        rb"[^\w .,:()\[\]-]", lambda c: b"\\%03o" % c[0][0], text.encode(errors="replace")
    )
    return f'"{escaped.decode()}"'
