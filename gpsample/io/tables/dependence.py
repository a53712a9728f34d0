"""Columns that follow from the other inputs, such as area = w · h, and so cannot be chosen."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpsample.io.tables.relations import Array, relation_among, rounding_of
from gpsample.space.formulas import quoted

_FEWEST_VALUES = 5  # that a column must take to be called dependent
_MOST_INPUTS = 30
_MOST_ROWS = 2000
_SPARE_ROWS = 5  # beyond the number of coefficients, or chance would give formulas too
_MOST_ERROR = 0.01  # of the column's std

Formula = Callable[[pd.DataFrame], Array]
"""Computes a column [n] from a frame of the inputs."""


class Dependent(NamedTuple):
    """A column, its formula in words, and that as a function of a frame of the inputs."""

    name: str
    words: str
    compute: Formula


def dependents(x: pd.DataFrame, exempt: list[str]) -> list[Dependent]:
    """Return the columns of `x` that are a product of powers or a quadratic of the others.

    A formula must hold to the rounding of the cells. A linear relation does not count, as a rule
    can keep to it, and nor does a column that is `exempt`. Each comes after those that it needs.
    """
    x = x.dropna().drop_duplicates().iloc[:_MOST_ROWS]
    x = x.loc[:, x.nunique() > 1]
    columns: list[Dependent] = []
    while 1 < x.shape[1] <= _MOST_INPUTS:
        candidates = [
            str(name)
            for name in reversed(x.columns)
            if name not in exempt and x[name].nunique() >= _FEWEST_VALUES
        ]
        fits = (_as_product(x, name) or _as_quadratic(x, name) for name in candidates)
        formulas = [formula for formula in fits if formula is not None]
        if not formulas:
            break
        column = _worked_out(x, formulas)
        columns.insert(0, column)
        x = x.drop(columns=column.name)
    return columns


def _worked_out(x: pd.DataFrame, formulas: list[Dependent]) -> Dependent:
    """Return which of several ways to write one relation gives the column that was worked out.

    If no digit was cut off, that column has the most of them. Otherwise it is the one without which
    the others are least correlated.
    """
    values = x[[formula.name for formula in formulas]].to_numpy(float)
    digits = np.log10(np.abs(values).max(0) / np.median(rounding_of(values), 0))
    longest = formulas[digits.argmax()]
    is_exact = np.allclose(longest.compute(x), x[longest.name], rtol=1e-9, atol=0)
    stands_out = (digits > digits.max() - 1).sum() == 1
    if is_exact and stands_out:
        return longest
    return max(formulas, key=lambda formula: _independence(x.drop(columns=formula.name)))


def _independence(x: pd.DataFrame) -> float:
    """Return ln det of the rank correlations, rounded so that a tie goes to the later column."""
    correlations = np.atleast_2d(x.corr("spearman"))
    return round(np.linalg.slogdet(correlations)[1], 6)


def _as_product(x: pd.DataFrame, name: str) -> Dependent | None:
    """Return the column as c·Π others^p, with powers in steps of a sixth, if it is that."""
    others = [str(other) for other in x if other != name and (x[other] > 0).all()]
    if not (others and (x[name] > 0).all() and len(x) > len(others) + _SPARE_ROWS):
        return None
    values = x[[*others, name]].to_numpy(float)
    logs = np.log(values)
    log_errors = rounding_of(values) / values
    powers = _fit_powers(logs, log_errors)
    is_linear = powers.sum() == np.abs(powers).sum() == powers.max() == 1

    # Each row confines ln c to an interval, and all the intervals must overlap.
    log_factors = logs[:, -1] - logs[:, :-1] @ powers
    tolerances = 1.5 * log_errors @ np.abs([*powers, 1])
    low = (log_factors - tolerances).max()
    high = (log_factors + tolerances).min()
    is_close = log_factors.std() <= 3 * _MOST_ERROR * logs[:, -1].std()
    if is_linear or low > high or not is_close:
        return None
    factor = 1.0 if low <= 0 <= high else float(np.exp((low + high) / 2))
    power_of = {other: power for other, power in zip(others, powers, strict=True) if power}

    def compute(frame: pd.DataFrame) -> Array:
        return factor * np.prod([frame[other] ** power for other, power in power_of.items()], 0)

    return Dependent(name, _product_in_words(factor, power_of), compute)


def _fit_powers(logs: Array, errors: Array) -> Array:
    """Return the powers [d] of the first columns of `logs` [n, d + 1] that best give the last.

    A row counts for less if its `errors` are large. Rounding to sixths allows halves and thirds.
    """
    terms = np.column_stack([logs[:, :-1], np.ones(len(logs))])
    weights = 1 / errors.sum(1)
    coefficients = np.linalg.lstsq(terms * weights[:, None], logs[:, -1] * weights)[0]
    return (6 * coefficients[:-1]).round() / 6


def _product_in_words(factor: float, power_of: dict[str, float]) -> str:
    parts = [] if factor == 1 else [f"{factor:.6g}"]
    for name, power in power_of.items():
        parts.append(quoted(name) if power == 1 else f"{quoted(name)}^{power:.3g}")
    return " * ".join(parts)


def _as_quadratic(x: pd.DataFrame, name: str) -> Dependent | None:
    """Return the column as a quadratic of the fewest others, or the root of one, if it is that."""
    others = [str(other) for other in x if other != name]
    y = x[name].to_numpy(float)
    powers = (1, 2) if (y > 0).all() else (1,)
    for power in powers:
        if _fit_quadratic(x[others], y, power) is None:
            continue
        for dropped in others.copy():
            fewer = [other for other in others if other != dropped]
            if fewer and _fit_quadratic(x[fewer], y, power):
                others = fewer
        is_linear = relation_among(x[[*others, name]].to_numpy(float)) is not None
        compute = None if is_linear else _fit_quadratic(x[others], y, power)
        if compute:
            return Dependent(name, f"a function of {', '.join(others)}", compute)
    return None


def _fit_quadratic(x: pd.DataFrame, y: Array, power: int) -> Formula | None:
    """Fit y^power by a quadratic of `x`, and return y's formula if only rounding is left over."""
    values = x.to_numpy(float)
    columns = list(x.columns)
    distinct_rows = len(np.unique(values, axis=0))
    spare_rows = distinct_rows - (len(columns) + 1) * (len(columns) + 2) / 2
    if spare_rows < _SPARE_ROWS:
        return None
    centre = x.mean().to_numpy()
    scale = x.std().to_numpy()

    def terms(points: Array) -> Array:
        factors = [np.ones(len(points)), *((points - centre) / scale).T]
        pairs = itertools.combinations_with_replacement(factors, 2)
        return np.column_stack([left * right for left, right in pairs])

    coefficients = np.linalg.lstsq(terms(values), y**power)[0]

    def predict(points: Array) -> Array:
        quadratic = terms(points) @ coefficients
        return quadratic if power == 1 else np.sqrt(np.abs(quadratic))

    fitted = predict(values)
    # Only the spare rows test the formula, as its coefficients can take up the others' errors.
    error = np.std(fitted - y) * np.sqrt(distinct_rows / spare_rows)
    if error > _MOST_ERROR * y.std():
        return None
    shifts = rounding_of(values)[None] * np.eye(len(columns))[:, None]  # of one column each
    tolerances = rounding_of(y) + sum(np.abs(predict(values + shift) - fitted) for shift in shifts)
    if error <= np.median(tolerances):
        return lambda frame: predict(frame[columns].to_numpy(float))
    return None
