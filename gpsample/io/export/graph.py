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
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partialmethod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

Matrix: TypeAlias = NDArray[np.float64]
Operand: TypeAlias = "Node | Tensor | NDArray[Any] | float"
REDUCTIONS = "sum", "prod", "amin", "amax"


def _applied(left: "Node", operation: str, right: Operand, swap: bool = False) -> "Node":
    return apply(operation, *((right, left) if swap else (left, right)))


@dataclass(frozen=True, eq=False)
class Node:
    """An `operation` on other nodes. `data` is a constant's values, or take's indices."""

    operation: str
    shape: tuple[int, int]
    operands: tuple["Node", ...] = ()
    data: Any = None

    __array_ufunc__ = None  # so that an array on the left leaves the operation to the node

    __add__ = partialmethod(_applied, "add")
    __sub__ = partialmethod(_applied, "subtract")
    __mul__ = partialmethod(_applied, "multiply")
    __truediv__ = partialmethod(_applied, "divide")
    __pow__ = partialmethod(_applied, "power")
    __lt__ = partialmethod(_applied, "less")
    __gt__ = partialmethod(_applied, "less", swap=True)
    __radd__ = partialmethod(_applied, "add", swap=True)
    __rsub__ = partialmethod(_applied, "subtract", swap=True)
    __rmul__ = partialmethod(_applied, "multiply", swap=True)
    __rtruediv__ = partialmethod(_applied, "divide", swap=True)
    equals = partialmethod(_applied, "equal")
    minimum = partialmethod(_applied, "minimum")
    maximum = partialmethod(_applied, "maximum")

    def __neg__(self) -> "Node":
        return self * -1

    def __getitem__(self, columns: int | Iterable[int]) -> "Node":
        listed = [columns] if isinstance(columns, int) else [*columns]
        if listed == [*range(self.shape[1])]:
            return self
        return Node("take", (self.shape[0], len(listed)), (self,), np.array(listed, np.int64))

    def abs(self) -> "Node":
        return apply("abs", self)

    def square(self) -> "Node":
        return apply("square", self)

    def sqrt(self) -> "Node":
        return apply("sqrt", self)

    def exp(self) -> "Node":
        return apply("exp", self)

    def expm1(self) -> "Node":
        """eˣ − 1 with all its digits, by Kahan's method, since ONNX has no such operation."""
        exponent = self.maximum(-50)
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
        """Each row as one number, by one of the `REDUCTIONS`."""
        return self if self.shape[1] == 1 else Node(operation, (self.shape[0], 1), (self,))

    def dot(self, rows: "Tensor | NDArray[Any]") -> "Node":
        """The inner products [r, c] of its rows with the constant `rows` [c, k]."""
        other = node(rows)
        assert other.shape[1] == self.shape[1]
        return Node("dot", (self.shape[0], other.shape[0]), (self, other))

    def whiten(self, factor: Tensor) -> "Node":
        """L⁻¹ times this row [1, n], by forward substitution with the lower triangular `factor`."""
        packed = node(factor).data[np.tril_indices(len(factor))]
        return (
            self / packed if len(factor) == 1 else Node("whiten", self.shape, (self, node(packed)))
        )

    def transpose(self) -> "Node":
        assert min(self.shape) == 1
        return self if self.shape == (1, 1) else Node("transpose", self.shape[::-1], (self,))


def point(dim: int) -> Node:
    """The argument [1, d] of the function."""
    return Node("input", (1, dim))


def node(value: Operand) -> Node:
    """`value`, with a number or an array as a constant. A vector is a row."""
    if isinstance(value, Node):
        return value
    values = value.detach().cpu().numpy() if isinstance(value, Tensor) else value
    rows, columns = (matrix := np.array(values, np.float64, order="C", ndmin=2)).shape
    return Node("constant", (rows, columns), data=matrix)


def apply(operation: str, *operands: Operand) -> Node:
    """The NumPy function of this name, element by element."""
    nodes = (*map(node, operands),)
    rows, columns = np.broadcast_shapes(*(own.shape for own in nodes))
    return Node(operation, (rows, columns), nodes)


def where(condition: Node, then: Operand, otherwise: Operand) -> Node:
    return apply("where", condition, then, otherwise)


def join(parts: Sequence[Node]) -> Node:
    """The columns of `parts`, which all depend on the point, side by side."""
    shape = parts[0].shape[0], sum(part.shape[1] for part in parts)
    return parts[0] if len(parts) == 1 else Node("join", shape, (*parts,))


class Instruction(NamedTuple):
    """A node in a `Program`, whose operands are the places of earlier ones."""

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
        """All that the `results` need. What two nodes have in common is there once."""
        instructions, places, seen = list[Instruction](), dict[Node, int](), dict[Any, int]()
        waiting = [*reversed(results)]
        while waiting:
            if missing := [own for own in waiting[-1].operands if own not in places]:
                waiting += reversed(missing)
            elif (own := waiting.pop()) not in places:
                operands = (*(places[operand] for operand in own.operands),)
                key = own.operation, own.shape, operands, own.data is None or own.data.tobytes()
                places[own] = seen.setdefault(key, len(instructions))
                if places[own] == len(instructions):
                    instructions.append(Instruction(own.operation, own.shape, operands, own.data))
        return cls(instructions, [places[own] for own in results])

    @property
    def size(self) -> int:
        """How many numbers its constants hold."""
        return sum(own.data.size for own in self.instructions if own.data is not None)

    def needed_by(self, results: Iterable[int]) -> list[int]:
        """The places, in order, of the instructions that lead to some of the `results`."""
        needed = {*results}
        for place in reversed(range(len(self.instructions))):
            needed.update(self.instructions[place].operands if place in needed else ())
        return sorted(needed)
