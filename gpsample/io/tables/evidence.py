"""What the rows of a table show of whether one column follows from others.

A result follows from the inputs, and an input that was set freely does not. Each question here is
answered with yes only if the rows show it, so with too few rows every answer is no.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from gpsample.io.tables.relations import Array

_MOST_ROWS = 1000
_MOST_TERMS = 200
_SPARE_ROWS = 3  # beyond the number of coefficients


class _Regression(NamedTuple):
    """A regression's adjusted R² and the p-value of its F-test.

    One row far from the rest can make both look good. It cannot raise `ranked`, the rank
    correlation of the values with their leave-one-out predictions.
    """

    explained: float
    ranked: float
    p_value: float


def is_predicted(column: pd.Series, others: pd.DataFrame) -> bool:
    """Return whether the `others` explain nine tenths of the `column`'s variance, beyond chance."""
    fits = _fits_to_distinct_values(column, others)
    return any(fit.explained > 0.9 and fit.ranked > 0.8 and fit.p_value < 1e-4 for fit in fits)


def is_partly_predicted(column: pd.Series, others: pd.DataFrame) -> bool:
    """Return whether the `others` explain most of the `column`'s variance, as is seldom chance."""
    fits = _fits_to_distinct_values(column, others)
    return any(fit.explained > 0.7 and fit.ranked > 0.6 and fit.p_value < 5e-3 for fit in fits)


def is_related(column: pd.Series, others: pd.DataFrame) -> bool:
    """Return whether the `column` varies with the `others`, beyond any chance."""
    return any(fit.p_value < 1e-4 for fit in _fits(column, others))


def is_unrelated(column: pd.Series, others: pd.DataFrame) -> bool:
    """Return whether the rows show no relation of `column` to the `others`, and are enough to.

    Enough rows are four for each other column, and five more.
    """
    rows = len(others.join(column).drop_duplicates())
    if rows < 4 * others.shape[1] + 5 or others.shape[1] >= _MOST_TERMS:
        return False
    return not any(
        fit.p_value < 1e-3 or (fit.explained > 0.3 and fit.p_value < 0.05)
        for fit in _fits(column, others)
    )


def _fits_to_distinct_values(column: pd.Series, others: pd.DataFrame) -> Iterator[_Regression]:
    # Rows that share a value, such as the points of one curve, are one piece of evidence.
    is_first = ~column.duplicated()
    return _fits(column[is_first], others[is_first])


def _fits(column: pd.Series, others: pd.DataFrame) -> Iterator[_Regression]:
    """Yield fits of polynomials of the `others` and of their logarithms, as the rows allow.

    A column of labels stands for whether a row has the commonest of them.
    """
    frame = others.join(column).dropna(subset=[column.name]).drop_duplicates().iloc[:_MOST_ROWS]
    frame = frame.loc[:, frame.nunique() > 1]
    if column.name not in frame or frame.shape[1] < 2:
        return
    target = frame.pop(str(column.name))
    if not pd.api.types.is_numeric_dtype(target):
        target = target == target.mode()[0]
    predictors = pd.get_dummies(frame, drop_first=True).astype(float)
    values = np.column_stack([predictors.fillna(predictors.mean()), target.to_numpy(float)])
    logarithms = np.log(values, out=values.copy(), where=(values > 0).all(0))
    for scaled in values, logarithms:
        standard = (scaled - scaled.mean(0)) / scaled.std(0).clip(1e-300)
        for terms in _polynomials(standard[:, :-1]):
            yield _regression(terms, standard[:, -1])


def _polynomials(x: Array) -> Iterator[Array]:
    """Yield the terms [n, k] of a plane in `x` [n, d], of its powers, and of a full quadratic."""
    rows, count = x.shape
    most_terms = min(rows - 1 - _SPARE_ROWS, _MOST_TERMS)
    for degree in 1, 2, 4:
        if degree * count <= most_terms:
            yield np.column_stack([x**power for power in range(1, degree + 1)])
    if count > 1 and count * (count + 3) / 2 <= most_terms:
        pairs = itertools.combinations_with_replacement(x.T, 2)
        yield np.column_stack([x, *(left * right for left, right in pairs)])


def _regression(terms: Array, y: Array) -> _Regression:
    """Fit `y` [n], of mean 0 and variance 1, by least squares on the `terms` and an intercept."""
    vectors, singular_values, _ = np.linalg.svd(terms - terms.mean(0), full_matrices=False)
    basis = vectors[:, singular_values > 1e-10 * singular_values[0]]
    rows, rank = basis.shape
    residuals = y - basis @ (basis.T @ y)
    leverages = 1 / rows + (basis**2).sum(1)
    held_out = y - residuals / (1 - leverages).clip(1e-9)
    ranks = np.argsort(np.argsort([y, held_out]))
    unexplained = min(float(np.mean(residuals**2)), 1.0)
    degrees_of_freedom = rows - 1 - rank
    return _Regression(
        explained=1 - unexplained * (rows - 1) / degrees_of_freedom,
        ranked=float(np.corrcoef(ranks).min()),
        p_value=float(special.betainc(degrees_of_freedom / 2, rank / 2, unexplained)),
    )
