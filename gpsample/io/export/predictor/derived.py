"""Formulas as text: a known mean, and the numbers derived from s draws of the outputs."""

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpsample.core import InputError
from gpsample.core.curve import neighbours
from gpsample.io.export.graph import Node, node
from gpsample.io.export.predictor.inputs import Query
from gpsample.outputs.reduction import Reduction

_PLAIN: dict[str, Callable[..., Node]] = {
    **{name: getattr(Node, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos")},
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
    "negative": operator.neg,
    "log10": lambda x: x.log() / math.log(10),
    "tan": lambda x: x.sin() / x.cos(),
    "min": lambda *terms: reduce(Node.minimum, terms),
    "max": lambda *terms: reduce(Node.maximum, terms),
    "nonzero": lambda *terms: reduce(operator.add, (1 - term.equals(0) for term in terms)),
}


class _Drawn(NamedTuple):
    """Values [s, p], with the `axis` of a curve; or a number of the formula, which is `literal`."""

    values: Node
    axis: NDArray[Any] | None = None
    literal: float | None = None


def plain(operation: str, parts: list[Node]) -> Node:
    """An operation of a formula that goes place by place."""
    if operation not in _PLAIN:
        raise InputError(f"its formula uses {operation}, which cannot be written out")
    return _PLAIN[operation](*parts)


class Draws:
    """The derived numbers of a `reduction`, from s draws of its components' `scores` [s, r]."""

    def __init__(self, reduction: Reduction, scores: Node, query: Query) -> None:
        self._components, self._scores = reduction.components.names, scores
        self._known = {name: _Drawn(value) for name, value in query.named.items()}
        self._faults = dict[str, str]()
        starts = accumulate((basis.rank for basis in reduction.bases), initial=0)
        for basis, start in zip(reduction.bases, starts, strict=False):
            for output, form in basis.forms.items():
                part = basis.only(output)
                values = scores[range(start, start + basis.rank)].dot(part.vectors[0].mT)
                self._known[output] = _Drawn(values + part.centre[0], form.axis)
        for name, function in reduction.derived.functions.items():
            if (formula := getattr(function, "formula", None)) is None:
                self._faults[name] = "it is a Python function, not a formula"
                continue
            try:
                self._known[name] = formula.fold(self._leaf, _applied)
            except InputError as fault:
                self._faults[name] = str(fault)

    def of(self, name: str) -> Node:
        """The draws [s, 1] of a derived number with its remainder, or an `InputError`."""
        if name in self._faults:
            raise InputError(self._faults[name])
        remainder = self._scores[self._components.index(f"{name} (remainder)")]
        return self._known[name].values + remainder

    def _leaf(self, step: float | str) -> _Drawn:
        if not isinstance(step, str):
            return _Drawn(node(step), literal=step)
        if step in self._faults:
            raise InputError(f"its formula uses {step}, which cannot be written out")
        if step not in self._known:
            raise InputError(f"its formula reads the complex output {step!r}")
        return self._known[step]


def _applied(operation: str, parts: list[_Drawn]) -> _Drawn:
    (y, axis, literal), count = parts[0], parts[0].values.shape[1]
    if operation == "negative" and literal is not None:
        return _Drawn(node(-literal), literal=-literal)
    if operation == "at":
        own = np.arange(float(count)) if axis is None else axis
        left, right, share = neighbours(own, np.array([parts[1].literal]), "The curve")
        return _Drawn(y[left] + share * (y[right] - y[left]) if share.any() else y[left])
    reductions: dict[str, Callable[[], Node]] = {
        "max": partial(y.reduce, "amax"),
        "min": partial(y.reduce, "amin"),
        "sum": y.reduce,
        "last": lambda: y[count - 1],
        "integral": lambda: y.dot(_trapezoid(axis)),
        "mean": lambda: _average(y, axis),
        "rms": lambda: _average(y.square(), axis).sqrt(),
    }
    if operation in reductions and len(parts) == 1:
        return _Drawn(reductions[operation]())
    axis = next((part.axis for part in parts if part.axis is not None), None)
    return _Drawn(plain(operation, [part.values for part in parts]), axis)


def _trapezoid(axis: Any) -> NDArray[Any]:
    """The weights [p] of the trapezoidal rule."""
    return np.convolve(np.diff(axis), [0.5, 0.5])


def _average(y: Node, axis: NDArray[Any] | None) -> Node:
    if axis is None or axis[0] == axis[-1]:
        return y.reduce() / y.shape[1]
    return y.dot(_trapezoid(axis) / (axis[-1] - axis[0]))
