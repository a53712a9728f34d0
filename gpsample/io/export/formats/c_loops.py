"""A `Program` as loops in C.

A vector is kept on the stack if it is read more than once. Everything else is worked out inside
the loop that reads it, so no [n, d] matrix is ever stored.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Generator, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any, TypeAlias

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
# The value that each starts from, and the form that takes in a term.
_REDUCTIONS = {
    "sum": ("0.0", "add"),
    "prod": ("1.0", "multiply"),
    "amin": ("INFINITY", "minimum"),
    "amax": ("-INFINITY", "maximum"),
    "dot": ("0.0", "add"),
}
_SMALLEST = 1e-300  # a compiler may warn of a subnormal literal
_BYTES_IN_DOUBLE = 8

_Expression: TypeAlias = Generator[tuple[int, str, str], str, str]
"""Writes the code for one element of a matrix, and returns an expression for that element.

It yields the place, row and column of each element that it needs, and is sent the expression.
"""


def literal(value: float) -> str:
    """Return a double as text that C reads back exactly."""
    if math.isnan(value):
        return "NAN"
    if math.isinf(value):
        return "-INFINITY" if value < 0 else "INFINITY"
    return repr(value) if abs(value) > _SMALLEST else "0.0"


class Loops:
    """The body of a C function of `x` that fills some arrays with results of a `program`.

    Args:
        arrays: By the name of each array, the places of the rows that go into it, side by side.

    Attributes:
        tables: The places of the constants and indices that it reads, as {prefix}c{place}.
        stack: The bytes of the arrays that it declares.
    """

    def __init__(self, program: Program, arrays: Mapping[str, list[int]], prefix: str) -> None:
        self.tables: set[int] = set()
        self.stack = 0
        self._steps = program.instructions
        self._prefix = prefix
        self._serial_numbers = count()
        self._stored: dict[int, str] = {}  # by place, the array that now holds that vector
        self._lines: list[str] = []
        self._depth = 1

        results = [place for places in arrays.values() for place in places]
        self._store_vectors(program.needed_by(results), results)
        for array, places in arrays.items():
            self._fill_side_by_side(array, places, offset=0)

    def __str__(self) -> str:
        return "\n".join(self._lines)

    def _store_vectors(self, needed: list[int], results: list[int]) -> None:
        """Write the loops that fill the stack. An array is used again once nothing reads it."""
        to_store = self._worth_storing(needed, results)
        last_read = self._last_reads(needed, results, to_store)
        free_by_size: defaultdict[int, list[str]] = defaultdict(list)
        for place in sorted(to_store):
            size = self._size(place)
            array = free_by_size[size].pop() if free_by_size[size] else self._declare(size)
            self._fill(array, place, offset=0)
            self._stored[place] = array
            finished = [stored for stored in self._stored if last_read[stored] <= place]
            for stored in finished:
                free_by_size[self._size(stored)].append(self._stored.pop(stored))

    def _worth_storing(self, needed: list[int], results: list[int]) -> set[int]:
        """Return the joins, the solutions, and the vectors that would be worked out repeatedly."""
        reads = Counter(results)
        to_store = set()
        for place in reversed(needed):
            step = self._steps[place]
            is_computed_vector = bool(step.operands) and min(step.shape) == 1
            if step.operation in ("join", "whiten") or (is_computed_vector and reads[place] > 1):
                to_store.add(place)
            evaluations = 1 if place in to_store else reads[place]
            for operand in step.operands:
                reads[operand] += evaluations
                if self._rereads(place, operand):
                    reads[operand] += 1
        return to_store

    def _rereads(self, place: int, operand: int) -> bool:
        """Return whether one pass over a matrix may read an element of its `operand` again."""
        step = self._steps[place]
        if step.operation in ("dot", "take"):
            return step.shape[1] > 1
        is_broadcast = self._size(operand) < self._size(place)
        return is_broadcast and step.operation != "join"

    def _last_reads(
        self, needed: list[int], results: list[int], to_store: set[int]
    ) -> dict[int, float]:
        """Return for each place the last stored vector whose loop reads it; ∞ if a result does."""
        last_read = dict.fromkeys(results, math.inf)
        for place in reversed(needed):
            reader = place if place in to_store else last_read[place]
            for operand in self._steps[place].operands:
                last_read[operand] = max(last_read.get(operand, 0), reader)
        return last_read

    def _fill_side_by_side(self, array: str, places: Iterable[int], offset: int) -> None:
        for place in places:
            self._fill(array, place, offset)
            offset += self._steps[place].shape[1]

    def _fill(self, array: str, place: int, offset: int) -> None:
        """Write the vector at `place` into `array`, from this `offset` on."""
        step = self._steps[place]
        if step.operation == "join" and place not in self._stored:
            self._fill_side_by_side(array, step.operands, offset)
            return
        if step.operation == "whiten" and place not in self._stored:
            right_side, factor = step.operands
            self._substitute(array, right_side, factor)
            return
        with self._loop(self._size(place)) as index:
            if step.shape[0] > 1:
                value = self._value(place, row=index, column="0")
            else:
                value = self._value(place, row="0", column=index)
            self._emit(f"{array}[{_sum(str(offset), index)}] = {value};")

    def _substitute(self, array: str, right_side: int, factor: int) -> None:
        """Solve for `array` by forward substitution, in the packed triangular `factor`."""
        with self._loop(self._steps[right_side].shape[1]) as i:
            self._emit(f"const double *row = &{self._table(factor, f'{i} * ({i} + 1) / 2')};")
            rest = self._scalar(self._value(right_side, row="0", column=i), kind="double")
            self._emit(f"for (long k = 0; k < {i}; k++) {rest} -= row[k] * {array}[k];")
            self._emit(f"{array}[{i}] = {rest} / row[{i}];")

    def _value(self, place: int, row: str, column: str) -> str:
        """Return an expression for one element, after writing any statements that it needs.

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

    def _element(self, place: int, row: str, column: str) -> _Expression:
        operation, (rows, columns), operands, data = self._steps[place]
        # A single row or column is broadcast.
        row = row if rows > 1 else "0"
        column = column if columns > 1 else "0"
        row_start = row if row == "0" or columns == 1 else f"{row} * {columns}"
        flat_index = _sum(row_start, column)
        if place in self._stored:
            return f"{self._stored[place]}[{flat_index}]"
        if operation == "input":
            return f"x[{flat_index}]"
        if operation == "constant":
            return literal(data.item()) if data.size == 1 else self._table(place, flat_index)
        if operation == "transpose":
            return (yield operands[0], column, row)
        if operation == "take":
            index = str(data.item()) if data.size == 1 else self._table(place, column)
            return (yield operands[0], row, index)
        if operation in _REDUCTIONS:
            return (yield from self._reduction(place, row, column))
        arguments = []
        for operand in operands:
            arguments.append((yield operand, row, column))
        form = _FORMS.get(operation, operation + "({})")  # the others have their names in libm
        return self._scalar(form.format(*arguments))

    def _reduction(self, place: int, row: str, column: str) -> _Expression:
        operation, _, operands, _ = self._steps[place]
        start, combination = _REDUCTIONS[operation]
        total = self._scalar(start, kind="double")
        with self._loop(self._steps[operands[0]].shape[1]) as index:
            term = yield operands[0], row, index
            if operation == "dot":
                weight = yield operands[1], column, index
                term = f"{term} * {weight}"
            self._emit(f"{total} = {_FORMS[combination].format(total, term)};")
        return total

    def _size(self, place: int) -> int:
        return math.prod(self._steps[place].shape)

    def _table(self, place: int, index: str) -> str:
        """Return an expression for one element of the data at `place`."""
        self.tables.add(place)
        return f"{self._prefix}c{place}[{index}]"

    def _declare(self, size: int) -> str:
        """Declare an array on the stack, and return its name."""
        name = f"t{next(self._serial_numbers)}"
        self._emit(f"double {name}[{size}];")
        self.stack += _BYTES_IN_DOUBLE * size
        return name

    def _scalar(self, value: str, kind: str = "const double") -> str:
        """Declare a number with this `value`, and return its name."""
        name = f"v{next(self._serial_numbers)}"
        self._emit(f"{kind} {name} = {value};")
        return name

    @contextmanager
    def _loop(self, size: int) -> Iterator[str]:
        """Put a loop around the lines that are written meanwhile, and yield its index."""
        if size == 1:
            yield "0"
            return
        index = f"i{self._depth}"
        self._emit(f"for (long {index} = 0; {index} < {size}; {index}++) {{")
        self._depth += 1
        yield index
        self._depth -= 1
        self._emit("}")

    def _emit(self, line: str) -> None:
        self._lines.append("    " * self._depth + line)


def _sum(*terms: str) -> str:
    """Return the sum of these expressions, without those that are 0."""
    return " + ".join(term for term in terms if term != "0") or "0"
