"""A `Program` as loops in C.

A vector is kept on the stack if it is read more than once. Everything else is worked out inside
the loop that reads it, so no [n, d] matrix is ever stored.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Generator, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from gpsample.io.export.graph import Program

_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "power": "pow({}, {})",
    "square": "{0} * {0}",
    "abs": "fabs({})",
    "less": "{} < {}",
    "equal": "{} == {}",
    "where": "{} != 0 ? {} : {}",
    # Unlike fmin and fmax, these pass a NaN on.
    "minimum": "{0} < {1} || isnan({0}) ? {0} : {1}",
    "maximum": "{0} > {1} || isnan({0}) ? {0} : {1}",
}
_REDUCTIONS = {
    "sum": ("0.0", "add"),
    "prod": ("1.0", "multiply"),
    "amin": ("INFINITY", "minimum"),
    "amax": ("-INFINITY", "maximum"),
}


def literal(value: float) -> str:
    """A double that C reads back exactly."""
    if math.isfinite(value):
        return repr(value) if abs(value) > 1e-300 else "0.0"  # a subnormal one may get a warning
    return "NAN" if math.isnan(value) else "-INFINITY" if value < 0 else "INFINITY"


class Loops:
    """The body of a function of `x` that fills its arrays, by name, with rows of the `program`.

    Attributes:
        tables: The places of the constants and indices that it reads, as {prefix}c{place}.
        stack: The bytes of its own arrays.
    """

    def __init__(self, program: Program, arrays: Mapping[str, list[int]], prefix: str) -> None:
        self._steps, self._prefix, self._names = program.instructions, prefix, count()
        self._stored, self._lines, self._depth = dict[int, str](), list[str](), 1
        self.tables, self.stack = set[int](), 0
        results = [place for places in arrays.values() for place in places]
        needed = program.needed_by(results)
        kept = self._worth_keeping(needed, results)
        # Each array is free for another vector of its size after the last loop that reads it.
        last = dict.fromkeys(results, math.inf)
        for place in reversed(needed):
            for operand in self._steps[place].operands:
                last[operand] = max(last.get(operand, 0), place if place in kept else last[place])
        free = defaultdict[int, list[str]](list)
        for place in filter(kept.__contains__, needed):
            size = math.prod(self._steps[place].shape)
            self._fill(name := free[size].pop() if free[size] else self._declare(size), 0, place)
            self._stored[place] = name
            for done in [other for other in self._stored if last[other] <= place]:
                free[math.prod(self._steps[done].shape)].append(self._stored.pop(done))
        for name, places in arrays.items():
            offsets = np.cumsum([0, *(self._steps[place].shape[1] for place in places)])
            for place, offset in zip(places, offsets, strict=False):
                self._fill(name, offset, place)

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def _worth_keeping(self, needed: list[int], results: list[int]) -> set[int]:
        """The joins, the solutions, and the vectors that would be worked out more than once."""
        reads, kept = Counter(results), set()
        for place in reversed(needed):
            operation, shape, operands, _ = self._steps[place]
            if operation in ("join", "whiten") or (
                operands and reads[place] > 1 and min(shape) == 1
            ):
                kept.add(place)
            times = 1 if place in kept else reads[place]
            for operand in operands:
                own = self._steps[operand].shape
                if operation in ("dot", "take"):
                    again = shape[1] > 1
                else:
                    again = operation != "join" and math.prod(own) < math.prod(shape)
                reads[operand] += times + again
        return kept

    def _declare(self, size: int) -> str:
        self._say(f"double {(name := f't{next(self._names)}')}[{size}];")
        self.stack += 8 * size
        return name

    def _fill(self, array: str, offset: int, place: int) -> None:
        """Write a vector into `array`, from this `offset` on."""
        operation, (rows, columns), operands, _ = self._steps[place]
        if operation == "join" and place not in self._stored:
            for operand in operands:
                self._fill(array, offset, operand)
                offset += self._steps[operand].shape[1]
            return
        if operation == "whiten" and place not in self._stored:
            self._substitute(array, *operands)
            return
        with self._loop(rows * columns) as index:
            value = self._value(place, *((index, "0") if rows > 1 else ("0", index)))
            self._say(f"{array}[{_sum(str(offset), index)}] = {value};")

    def _substitute(self, array: str, right: int, factor: int) -> None:
        """Solve for `array` in the packed triangular `factor`, with this `right` side."""
        with self._loop(self._steps[right].shape[1]) as i:
            self._say(f"const double *row = &{self._table(factor, f'{i} * ({i} + 1) / 2')};")
            rest = self._scalar(self._value(right, "0", i), "double")
            self._say(f"for (long k = 0; k < {i}; k++) {rest} -= row[k] * {array}[k];")
            self._say(f"{array}[{i}] = {rest} / row[{i}];")

    def _value(self, place: int, row: str, column: str) -> str:
        """An expression for one element, after any statements that it needs.

        It keeps a stack of its own, since a long formula is deeper than Python's.
        """
        waiting = [self._element(place, row, column)]
        expression: Any = None
        while waiting:
            try:
                operand = waiting[-1].send(expression)
            except StopIteration as finished:
                waiting.pop()
                expression = finished.value
            else:
                waiting.append(self._element(*operand))
                expression = None
        return expression

    def _element(
        self, place: int, row: str, column: str
    ) -> Generator[tuple[int, str, str], str, str]:
        """Yields each element of an operand that it needs, and is sent the expression for that."""
        operation, (rows, columns), operands, data = self._steps[place]
        row, column = row if rows > 1 else "0", column if columns > 1 else "0"
        flat = _sum(row if row == "0" or columns == 1 else f"{row} * {columns}", column)
        if operation == "input" or place in self._stored:
            return f"{self._stored.get(place, 'x')}[{flat}]"
        if operation == "constant":
            return literal(data.item()) if data.size == 1 else self._table(place, flat)
        if operation == "transpose":
            return (yield operands[0], column, row)
        if operation == "take":
            index = str(data.item()) if data.size == 1 else self._table(place, column)
            return (yield operands[0], row, index)
        if operation in _REDUCTIONS or operation == "dot":
            start, combine = _REDUCTIONS.get(operation, _REDUCTIONS["sum"])
            total = self._scalar(start, "double")
            with self._loop(self._steps[operands[0]].shape[1]) as index:
                term = yield operands[0], row, index
                if operation == "dot":
                    term += " * " + (yield operands[1], column, index)
                self._say(f"{total} = {_FORMS[combine].format(total, term)};")
            return total
        given = []
        for operand in operands:
            given.append((yield operand, row, column))
        return self._scalar(_FORMS.get(operation, f"{operation}({{}})").format(*given))

    def _table(self, place: int, index: str) -> str:
        self.tables.add(place)
        return f"{self._prefix}c{place}[{index}]"

    def _scalar(self, value: str, kind: str = "const double") -> str:
        self._say(f"{kind} {(name := f'v{next(self._names)}')} = {value};")
        return name

    @contextmanager
    def _loop(self, size: int) -> Iterator[str]:
        if size == 1:
            yield "0"
            return
        index = f"i{self._depth}"
        self._say(f"for (long {index} = 0; {index} < {size}; {index}++) {{")
        self._depth += 1
        yield index
        self._depth -= 1
        self._say("}")

    def _say(self, line: str) -> None:
        self._lines.append("    " * self._depth + line)


def _sum(*terms: str) -> str:
    return " + ".join(term for term in terms if term != "0") or "0"
