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
from gpsample.export.graph import Node, node
from gpsample.export.predictor.inputs import Query
from gpsample.models.curves.reduction import Reduction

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


def of_scores(reduction: Reduction, name: str, scores: Node, query: Query) -> Node:
    """The derived number `name` [s, 1] with its remainder, from the components' `scores` [s, r]."""
    starts = accumulate((basis.rank for basis in reduction.bases), initial=0)
    known = {key: _Drawn(value) for key, value in query.named.items()}
    for basis, start in zip(reduction.bases, starts, strict=False):
        for output, form in basis.forms.items():
            own = basis.only(output)
            values = scores[range(start, start + basis.rank)].dot(own.vectors[0].mT)
            known[output] = _Drawn(values + own.centre[0], form.axis)

    def value(step: float | str) -> _Drawn:
        if not isinstance(step, str):
            return _Drawn(node(step), literal=step)
        if step not in known:
            if (function := reduction.rules.derived.functions.get(step)) is None:
                raise InputError(f"its formula reads the complex output {step!r}")
            if (formula := getattr(function, "formula", None)) is None:
                raise InputError("it is a Python function, not a formula")
            known[step] = formula.fold(value, _applied)
        return known[step]

    return value(name).values + scores[reduction.components.names.index(f"{name} (remainder)")]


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
