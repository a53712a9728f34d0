"""Formulas as text: a known mean, and the numbers derived from s draws of the outputs."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError
from gpsample.core.curve import neighbours
from gpsample.io.export.graph import Node, node
from gpsample.io.export.predictor.inputs import Query
from gpsample.outputs.reduction import Reduction

_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "abs": Node.abs,
    "sqrt": Node.sqrt,
    "exp": Node.exp,
    "log": Node.log,
    "log10": lambda x: x.log() / math.log(10),
    "sin": Node.sin,
    "cos": Node.cos,
    "tan": lambda x: x.sin() / x.cos(),
    "min": lambda *terms: reduce(Node.minimum, terms),
    "max": lambda *terms: reduce(Node.maximum, terms),
    "nonzero": lambda *terms: reduce(operator.add, (1 - term.equals(0) for term in terms)),
}

# Each turns the values [s, p] of a curve, and its axis, into a number [s, 1].
_OF_CURVE: dict[str, Callable[[Node, Any], Node]] = {
    "max": lambda y, axis: y.reduce("amax"),
    "min": lambda y, axis: y.reduce("amin"),
    "sum": lambda y, axis: y.reduce(),
    "last": lambda y, axis: y[y.shape[1] - 1],
    "integral": lambda y, axis: y.dot(_trapezoid_weights(axis)),
    "mean": lambda y, axis: _average(y, axis),
    "rms": lambda y, axis: _average(y.square(), axis).sqrt(),
}


class _DrawnTerm(NamedTuple):
    """A part of a formula.

    Attributes:
        values: Its draws [s, p], or one row if it is the same in all draws.
        axis: The places [p], if it is a curve.
        literal: Its value, if it is a number that is written in the formula.
    """

    values: Node
    axis: NDArray[Any] | None = None
    literal: float | None = None


def elementwise(operation: str, operands: list[Node]) -> Node:
    """Return an operation of a formula that goes place by place, or raise an `InputError`."""
    if operation not in _ELEMENTWISE:
        raise InputError(f"its formula uses {operation}, which cannot be written out")
    return _ELEMENTWISE[operation](*operands)


class Draws:
    """The derived numbers of a `reduction`, from s draws of its components' `scores` [s, r]."""

    def __init__(self, reduction: Reduction, scores: Node, query: Query) -> None:
        self._components = reduction.components.names
        self._scores = scores
        self._terms = {name: _DrawnTerm(value) for name, value in query.named.items()}
        self._terms |= _outputs_from(scores, reduction)
        self._faults: dict[str, str] = {}
        for name, function in reduction.derived.functions.items():  # each may use earlier ones
            try:
                self._terms[name] = self._evaluated(function)
            except InputError as fault:
                self._faults[name] = str(fault)

    def of(self, name: str) -> Node:
        """Return the draws [s, 1] of a derived number, or raise an `InputError` that says why not.

        They include its remainder, which is what the reduced basis misses of it.
        """
        if name in self._faults:
            raise InputError(self._faults[name])
        remainder = self._scores[self._components.index(f"{name} (remainder)")]
        return self._terms[name].values + remainder

    def _evaluated(self, function: Any) -> _DrawnTerm:
        formula = getattr(function, "formula", None)
        if formula is None:
            raise InputError("it is a Python function, not a formula")
        return formula.fold(self._leaf, _applied)

    def _leaf(self, word: float | str) -> _DrawnTerm:
        """Return the term that a number or a name in a formula stands for."""
        if not isinstance(word, str):
            return _literal(word)
        if word in self._faults:
            raise InputError(f"its formula uses {word}, which cannot be written out")
        if word not in self._terms:
            raise InputError(f"its formula reads the complex output {word!r}")
        return self._terms[word]


def _outputs_from(scores: Node, reduction: Reduction) -> dict[str, _DrawnTerm]:
    """Return the draws of each output by name, from those of all the components [s, r]."""
    outputs = {}
    start = 0
    for basis in reduction.bases:
        basis_scores = scores[range(start, start + basis.rank)]
        for name, form in basis.forms.items():
            part = basis.only(name)
            values = basis_scores.dot(part.vectors[0].mT) + part.centre[0]
            outputs[name] = _DrawnTerm(values, form.axis)
        start += basis.rank
    return outputs


def _literal(value: float) -> _DrawnTerm:
    return _DrawnTerm(node(value), literal=value)


def _applied(operation: str, terms: list[_DrawnTerm]) -> _DrawnTerm:
    first = terms[0]
    if operation == "negative" and first.literal is not None:
        return _literal(-first.literal)
    if operation == "at":
        return _DrawnTerm(_interpolated(first, place=terms[1].literal))
    if operation in _OF_CURVE and len(terms) == 1:
        return _DrawnTerm(_OF_CURVE[operation](first.values, first.axis))
    axis = next((term.axis for term in terms if term.axis is not None), None)
    return _DrawnTerm(elementwise(operation, [term.values for term in terms]), axis)


def _interpolated(curve: _DrawnTerm, place: float | None) -> Node:
    """Return the values [s, 1] of a `curve` at a `place` of its axis, or else at an index."""
    y = curve.values
    axis = np.arange(float(y.shape[1])) if curve.axis is None else curve.axis
    left, right, share = neighbours(axis, np.array([place]), "The curve")
    if not share.any():
        return y[left]
    return y[left] + share * (y[right] - y[left])


def _trapezoid_weights(axis: NDArray[Any]) -> NDArray[Any]:
    """Return the weights [p] of the trapezoidal rule on an `axis` [p]."""
    return np.convolve(np.diff(axis), [0.5, 0.5])


def _average(y: Node, axis: NDArray[Any] | None) -> Node:
    """Return the mean [s, 1] of `y` [s, p] along its axis, if that has a length."""
    if axis is None or axis[0] == axis[-1]:
        return y.reduce() / y.shape[1]
    return y.dot(_trapezoid_weights(axis) / (axis[-1] - axis[0]))
