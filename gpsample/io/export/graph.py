"""A function of one point as a graph of operations on matrices, from which formats are written.

A number is a matrix [1, 1], and a truth value is 0 or 1. Operations go element by element and
broadcast as in NumPy, except for these:

    sum, prod, amin, amax   [r, c] → [r, 1]
    dot                     [r, k] and [c, k] → [r, c], with a constant on the right
    whiten                  v [1, n] with Lv = r, for a constant triangular L, packed by rows
    transpose               [r, 1] → [1, r], or back
    take                    some columns, by their indices
    join                    the columns of several matrices, side by side
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Matrix: TypeAlias = NDArray[np.float64]
Operand: TypeAlias = "Node | Tensor | NDArray[Any] | float"
_NEGLIGIBLE_EXPONENT = -50  # below it eˣ − 1 is −1 to rounding, and eˣ might become 0


def _operator(operation: str, *, reflected: bool = False) -> Callable[["Node", Operand], "Node"]:
    """Return a method of `Node` for a binary `operation`. If `reflected`, the node is its right."""

    def method(self: "Node", other: Operand) -> "Node":
        return apply(operation, other, self) if reflected else apply(operation, self, other)

    return method


@dataclass(frozen=True, eq=False)
class Node:
    """An `operation` on other nodes. Arithmetic on nodes makes new ones, and computes nothing.

    Attributes:
        data: A constant's values, or the indices of a take.

    Example:
        >>> x = point(3)
        >>> (x - 0.5).square().reduce().shape
        (1, 1)
    """

    operation: str
    shape: tuple[int, int]
    operands: tuple["Node", ...] = ()
    data: Any = None

    __array_ufunc__ = None  # so that an array on the left leaves the operation to the node

    __add__ = _operator("add")
    __sub__ = _operator("subtract")
    __mul__ = _operator("multiply")
    __truediv__ = _operator("divide")
    __pow__ = _operator("power")
    __lt__ = _operator("less")
    __gt__ = _operator("less", reflected=True)
    __radd__ = _operator("add", reflected=True)
    __rsub__ = _operator("subtract", reflected=True)
    __rmul__ = _operator("multiply", reflected=True)
    __rtruediv__ = _operator("divide", reflected=True)
    equals = _operator("equal")
    minimum = _operator("minimum")
    maximum = _operator("maximum")

    def __neg__(self) -> "Node":
        return self * -1

    def __getitem__(self, columns: int | Iterable[int]) -> "Node":
        """Return some of its `columns`. One column is still a matrix."""
        indices = [columns] if isinstance(columns, int) else list(columns)
        if indices == list(range(self.shape[1])):
            return self
        shape = self.shape[0], len(indices)
        return Node("take", shape, operands=(self,), data=np.array(indices, np.int64))

    def abs(self) -> "Node":
        return apply("abs", self)

    def square(self) -> "Node":
        return apply("square", self)

    def sqrt(self) -> "Node":
        return apply("sqrt", self)

    def exp(self) -> "Node":
        return apply("exp", self)

    def expm1(self) -> "Node":
        """Return eˣ − 1 with all its digits, by Kahan's method, as ONNX has no such operation."""
        exponent = self.maximum(_NEGLIGIBLE_EXPONENT)
        grown = exponent.exp()
        return where(grown.equals(1), self, (grown - 1) * exponent / grown.log())

    def log(self) -> "Node":
        return apply("log", self)

    def sin(self) -> "Node":
        return apply("sin", self)

    def cos(self) -> "Node":
        return (self + math.pi / 2).sin()

    def isfinite(self) -> "Node":
        return self.abs() < math.inf

    def reduce(self, operation: str = "sum") -> "Node":
        """Return each row as one number [r, 1], by the `operation` sum, prod, amin or amax."""
        rows, columns = self.shape
        return self if columns == 1 else Node(operation, (rows, 1), operands=(self,))

    def dot(self, rows: "Tensor | NDArray[Any]") -> "Node":
        """Return the inner products [r, c] of its rows with the constant `rows` [c, k]."""
        other = node(rows)
        assert other.shape[1] == self.shape[1]
        return Node("dot", (self.shape[0], other.shape[0]), operands=(self, other))

    def whiten(self, factor: Tensor) -> "Node":
        """Return L⁻¹ times this row [1, n], where the `factor` L [n, n] is lower triangular."""
        packed = node(factor).data[np.tril_indices(len(factor))]
        if len(factor) == 1:
            return self / packed
        return Node("whiten", self.shape, operands=(self, node(packed)))

    def transpose(self) -> "Node":
        """Return this row as a column, or this column as a row."""
        assert min(self.shape) == 1
        if self.shape == (1, 1):
            return self
        return Node("transpose", self.shape[::-1], operands=(self,))


def point(dim: int) -> Node:
    """Return the argument [1, d] of the function."""
    return Node("input", (1, dim))


def node(value: Operand) -> Node:
    """Return `value`, with a number or an array as a constant. A vector becomes a row."""
    if isinstance(value, Node):
        return value
    values = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
    matrix = np.array(values, np.float64, order="C", ndmin=2)
    rows, columns = matrix.shape
    return Node("constant", (rows, columns), data=matrix)


def constant_at(x: Node, value: Operand) -> Node:
    """Return a constant row that formally depends on the point `x`.

    A format that takes many points at once then has a copy of it for each, as `join` needs.
    """
    return 0 * x[0] + value


def apply(operation: str, *operands: Operand) -> Node:
    """Return the NumPy function of this name, applied element by element."""
    nodes = tuple(node(operand) for operand in operands)
    rows, columns = np.broadcast_shapes(*(operand.shape for operand in nodes))
    return Node(operation, (rows, columns), operands=nodes)


def where(condition: Node, then: Operand, otherwise: Operand) -> Node:
    """Return `then` where the `condition` is not 0, and elsewhere `otherwise`."""
    return apply("where", condition, then, otherwise)


def join(parts: Sequence[Node]) -> Node:
    """Return the columns of `parts`, which must all depend on the point, side by side."""
    if len(parts) == 1:
        return parts[0]
    shape = parts[0].shape[0], sum(part.shape[1] for part in parts)
    return Node("join", shape, operands=tuple(parts))


def squared_distances(x: Node, samples: Tensor) -> Node:
    """Return the squared distances [1, n] from the point `x` [1, d] to the `samples` [n, d]."""
    return (x - samples).square().reduce().transpose()


class Instruction(NamedTuple):
    """A node in a `Program`, whose operands are the places of earlier instructions."""

    operation: str
    shape: tuple[int, int]
    operands: tuple[int, ...]
    data: Any


class Program(NamedTuple):
    """Nodes in an order in which they can be worked out, and the places of the `results`."""

    instructions: list[Instruction]
    results: list[int]

    @classmethod
    def of(cls, results: Sequence[Node]) -> "Program":
        """Return the program for these `results`, in which equal nodes are one instruction."""
        instructions: list[Instruction] = []
        place_of_node: dict[Node, int] = {}
        place_of_content: dict[Hashable, int] = {}
        for current in _operands_first(results):
            operands = tuple(place_of_node[operand] for operand in current.operands)
            data = None if current.data is None else current.data.tobytes()
            content = current.operation, current.shape, operands, data
            if content not in place_of_content:
                place_of_content[content] = len(instructions)
                instructions.append(
                    Instruction(current.operation, current.shape, operands, current.data)
                )
            place_of_node[current] = place_of_content[content]
        return cls(instructions, [place_of_node[result] for result in results])

    @classmethod
    def of_groups(
        cls, groups: Mapping[str, Sequence[Node]]
    ) -> tuple["Program", dict[str, list[int]]]:
        """Return one program for all the `groups` of results, and the places of each group's."""
        program = cls.of([result for group in groups.values() for result in group])
        remaining = iter(program.results)
        places = {name: list(islice(remaining, len(group))) for name, group in groups.items()}
        return program, places

    @property
    def size(self) -> int:
        """How many numbers its constants hold."""
        return sum(step.data.size for step in self.instructions if step.data is not None)

    def needed_by(self, results: Iterable[int]) -> list[int]:
        """Return the places, in order, of the instructions that lead to some of the `results`."""
        needed = set(results)
        for place in reversed(range(len(self.instructions))):
            if place in needed:
                needed.update(self.instructions[place].operands)
        return sorted(needed)


def _operands_first(results: Sequence[Node]) -> Iterator[Node]:
    """Yield each node that the `results` need once, and after all its operands.

    It keeps a stack of its own, since a long formula is deeper than Python's.
    """
    visited: set[Node] = set()
    waiting = list(reversed(results))
    while waiting:
        missing = [operand for operand in waiting[-1].operands if operand not in visited]
        if missing:
            waiting += reversed(missing)
            continue
        current = waiting.pop()
        if current not in visited:
            visited.add(current)
            yield current
