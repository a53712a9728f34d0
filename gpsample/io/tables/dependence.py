"""Columns that follow from the other inputs, such as area = w · h, and so cannot be chosen."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpsample.io.tables.relations import Array, relation_among, rounding_of
from gpsample.space.formulas import quoted

_FEWEST_VALUES, _MOST_INPUTS, _MOST_ROWS = 5, 30, 2000
_SPARE_ROWS = 5  # beyond the number of coefficients, or chance would give formulas too
_MOST_ERROR = 0.01  # of the column's std


class Dependent(NamedTuple):
    """A column, its formula in words, and that as a function of a frame of the inputs."""

    name: str
    words: str
    compute: Callable[[pd.DataFrame], Array]


def dependents(x: pd.DataFrame, kept: list[str]) -> list[Dependent]:
    """The columns of `x` that are a product of powers or a quadratic of the others, to rounding.

    A linear relation is no such thing, as a rule can keep to it.
    """
    x = x.dropna().drop_duplicates().iloc[:_MOST_ROWS]
    x, found = x.loc[:, x.nunique() > 1], list[Dependent]()
    while 1 < x.shape[1] <= _MOST_INPUTS:
        open_ = [str(n) for n in reversed(x.columns) if n not in kept]
        open_ = [name for name in open_ if x[name].nunique() >= _FEWEST_VALUES]
        fits = (_product(x, name) or _quadratic(x, name) for name in open_)
        if not (formulas := [formula for formula in fits if formula is not None]):
            break
        found.insert(0, _computed(x, formulas))
        x = x.drop(columns=found[0].name)
    return found


def _computed(x: pd.DataFrame, formulas: list[Dependent]) -> Dependent:
    """Which of several ways to write one relation gives the column that was worked out.

    If no digit was cut off, that column has the most of them. Otherwise it is the one without which
    the others are least correlated.
    """
    values = x[[own.name for own in formulas]].to_numpy(float)
    digits = np.log10(np.abs(values).max(0) / np.median(rounding_of(values), 0))
    longest = formulas[digits.argmax()]
    exact = np.allclose(longest.compute(x), x[longest.name], rtol=1e-9, atol=0)
    if exact and (digits > digits.max() - 1).sum() == 1:
        return longest
    return max(formulas, key=lambda own: _independence(x.drop(columns=own.name)))


def _independence(x: pd.DataFrame) -> float:
    """ln det of the columns' rank correlations, rounded so that a tie goes to the later column."""
    return round(np.linalg.slogdet(np.atleast_2d(x.corr("spearman")))[1], 6)


def _product(x: pd.DataFrame, name: str) -> Dependent | None:
    """The column as c·Π others^p, with powers in steps of a half or a third."""
    others = [str(other) for other in x if other != name and (x[other] > 0).all()]
    if not (others and (x[name] > 0).all() and len(x) > len(others) + _SPARE_ROWS):
        return None
    values = x[[*others, name]].to_numpy(float)
    logs, errors = np.log(values), rounding_of(values) / values
    terms, weights = np.column_stack([logs[:, :-1], np.ones(len(x))]), 1 / errors.sum(1)
    fitted = np.linalg.lstsq(terms * weights[:, None], logs[:, -1] * weights)[0]
    powers = (6 * fitted[:-1]).round() / 6
    rest, slack = logs[:, -1] - logs[:, :-1] @ powers, 1.5 * errors @ np.abs([*powers, 1])
    low, high = (rest - slack).max(), (rest + slack).min()
    linear = powers.sum() == np.abs(powers).sum() == powers.max() == 1
    if linear or low > high or not rest.std() <= 3 * _MOST_ERROR * logs[:, -1].std():
        return None
    factor = 1.0 if low <= 0 <= high else float(np.exp((low + high) / 2))
    used = {other: power for other, power in zip(others, powers, strict=True) if power}
    parts = [quoted(k) + f"^{power:.3g}" * bool(power != 1) for k, power in used.items()]
    words = " * ".join([*[f"{factor:.6g}"] * (factor != 1), *parts])
    return Dependent(
        name, words, lambda at: factor * np.prod([at[k] ** p for k, p in used.items()], 0)
    )


def _quadratic(x: pd.DataFrame, name: str) -> Dependent | None:
    """The column as a polynomial of degree two in the fewest others, or as the root of one."""
    others, y = [str(other) for other in x if other != name], x[name].to_numpy(float)
    for power in (1, 2) if (y > 0).all() else (1,):
        if _polynomial(x, others, y, power) is None:
            continue
        for other in [*others]:
            fewer = [own for own in others if own != other]
            others = fewer if fewer and _polynomial(x, fewer, y, power) else others
        linear = relation_among(x[[*others, name]].to_numpy(float)) is not None
        if not linear and (compute := _polynomial(x, others, y, power)):
            return Dependent(name, f"a function of {', '.join(others)}", compute)
    return None


def _polynomial(
    x: pd.DataFrame, others: list[str], y: Array, power: int
) -> Callable[[pd.DataFrame], Array] | None:
    """y^power as a quadratic of the `others`, if that leaves no more than their rounding does."""
    centre, scale = x[others].mean().to_numpy(), x[others].std().to_numpy()

    def terms(values: Array) -> Array:
        columns = [np.ones(len(values)), *((values - centre) / scale).T]
        return np.column_stack(
            [a * b for a, b in itertools.combinations_with_replacement(columns, 2)]
        )

    def formula(values: Array) -> Array:
        fitted = terms(values) @ weights
        return fitted if power == 1 else np.sqrt(np.abs(fitted))

    values = x[others].to_numpy(float)
    rows = len(np.unique(values, axis=0))
    spare_rows = rows - (len(others) + 1) * (len(others) + 2) / 2
    if spare_rows < _SPARE_ROWS:
        return None
    weights = np.linalg.lstsq(terms(values), y**power)[0]
    # Only the spare rows test the formula, as its coefficients can take up the others' errors.
    error = np.std(formula(values) - y) * np.sqrt(rows / spare_rows)
    if error > _MOST_ERROR * y.std():
        return None
    shifts = rounding_of(values)[None] * np.eye(len(others))[:, None]
    slack = rounding_of(y) + sum(np.abs(formula(values + s) - formula(values)) for s in shifts)
    return (lambda at: formula(at[others].to_numpy(float))) if error <= np.median(slack) else None
